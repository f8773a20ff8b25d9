"""How one seed can end."""

from __future__ import annotations

import traceback

ENDINGS = "right", "wrong", "crashed", "unsolved", "skipped"
TIME_LIMIT = 10  # seconds


class Skip(Exception):
    """CVXPY cannot serve as the reference for this model."""


class Wrong(Exception):
    """A status, value, dual, gap or derivative is false."""


class Unsolved(Exception):
    """No answer was found, and none was claimed."""


def outcome(trial):
    """The kind of ending, and its description."""
    try:
        trial()
    except (Skip, Wrong, Unsolved) as ending:
        return {Skip: "skipped", Wrong: "wrong", Unsolved: "unsolved"}[type(ending)], str(ending)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if "/hpmodel/" in frame.filename]
        frame, is_theirs = (own or frames)[-1], not own and any("/cvxpy/" in each.filename for each in frames)
        return (
            "skipped" if is_theirs else "crashed",
            f"{error!r:.300} in {frame.filename.split('/')[-1]}:{frame.lineno} {frame.name}",
        )
    return "right", ""
