"""The latest result of every race, and its chart: python benchmarks/scoreboard.py [picture]"""

import json
import sys
from pathlib import Path
from statistics import geometric_mean, median

SCORES = Path(__file__).parent.parent / "build" / "races.json"


def scores():
    return json.loads(SCORES.read_text()) if SCORES.exists() else {}


def summary(ratios):
    return f"geometric mean {geometric_mean(ratios):.2f}, median {median(ratios):.2f}, worst {min(ratios):.2f}"


def record(group, races):
    """Print and keep a group's results. A race has the peer's time over hpmodel's, or None if it does not count."""
    ratios = {name: ratio for name, ratio in races.items() if ratio is not None}
    if not ratios:
        return
    print(f"{group}: {summary(ratios.values())}, over {len(ratios)} of {len(races)} races")
    SCORES.parent.mkdir(exist_ok=True)
    SCORES.write_text(json.dumps(scores() | {group: ratios}, indent=1))


def draw(groups, path):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(10, 5.8), layout="constrained")
    for row, ratios in enumerate(groups.values()):
        wins = [ratio for ratio in ratios.values() if ratio >= 1]
        losses = sorted((ratio, name) for name, ratio in ratios.items() if ratio < 1)
        ax.scatter(wins, [row] * len(wins), color="tab:blue", alpha=0.6)
        for rank, (ratio, name) in enumerate(losses):
            height = row + 0.2 * (rank - (len(losses) - 1) / 2)  # fanned out, so that the names stay apart
            ax.scatter(ratio, height, color="tab:red")
            label = name.replace("_", " ") + "  "
            ax.annotate(label, (ratio, height), ha="right", va="center", fontsize=8, color="tab:red")
        mean = geometric_mean(ratios.values())
        ax.scatter(mean, row, marker="|", s=250, color="black")
        ax.annotate(f"{mean:.1f}×", (mean, row - 0.25), ha="center", fontsize=8)
    ax.axvline(1, color="grey", linewidth=1, zorder=0)
    ax.set(xscale="log", xlabel="fastest peer's time / hpmodel's time (bars mark the geometric mean)")
    ax.set_xlim(left=ax.get_xlim()[0] / 15)  # room for the names
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(range(len(groups)), list(groups))
    ax.set_ylim(len(groups) - 0.5, -0.7)
    figure.savefig(path, dpi=100)


if __name__ == "__main__" and scores():
    draw(scores(), sys.argv[1] if sys.argv[1:] else SCORES.with_suffix(".png"))
