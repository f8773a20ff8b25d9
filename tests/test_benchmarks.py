"""A benchmark is fair to its peers."""

import os

import general
import numpy as np
import pytest
import scoreboard
from general import Run


def test_a_race_counts_the_fastest_peer_that_agrees():
    ratio, _ = general.verdict(Run(1.0, 5.0), [Run(4.0, 5.0), Run(3.0, 5.0), Run(0.1, 6.0), None], limit=20)
    assert ratio == 3


@pytest.mark.parametrize(("rival", "cause"), [(None, "no answer"), (Run(9.0, 5.1), "the values are 5 and 5.1")])
def test_a_peer_that_crashes_or_disagrees_is_no_win(rival, cause):
    ratio, words = general.verdict(Run(1.0, 5.0), [rival], limit=20)
    assert ratio is None and cause in words


def test_our_own_failure_is_a_loss():
    ratio, _ = general.verdict(None, [Run(2.0, 5.0)], limit=20)
    assert ratio == 0.1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="The races run in forked processes.")
@pytest.mark.parametrize("solve", [lambda: os._exit(1), lambda: np.nan])
def test_a_run_that_dies_or_finds_nothing_has_no_time(solve):
    assert general.best_run(solve, limit=20) is None


def test_a_headline_has_the_median_and_the_worst_and_counts_what_it_left_out(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(scoreboard, "SCORES", tmp_path / "races.json")
    scoreboard.record("Group", {"a": 0.5, "b": 1.0, "c": 16.0, "d": None})
    assert capsys.readouterr().out == "Group: geometric mean 2.00, median 1.00, worst 0.50, over 3 of 4 races\n"
    assert scoreboard.scores() == {"Group": {"a": 0.5, "b": 1.0, "c": 16.0}}
