"""Integer models are checked by trying every point, and each way in which their solves can end is reached."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from support import seeds

import hpmodel as hp
from hpmodel.backend.budget import CLOCK

ignore_endings = pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")


@settings(max_examples=15)
@given(seeds)
def test_a_knapsack_has_the_best_value_of_all_choices(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.uniform(1, 10, (2, 8))
    taken = hp.Variable(8, boolean=True)
    problem = hp.Problem(hp.Maximize(values @ taken), [weights @ taken <= 20])
    best = max(values @ choice for choice in product((0, 1), repeat=8) if weights @ choice <= 20)
    assert problem.solve() == pytest.approx(best)
    assert set(taken.value) <= {0, 1}
    assert (problem.status, problem.result.solver) == ("optimal", "highs")
    assert problem.result.gap <= 1e-6 * best
    assert problem.constraints[0].dual_value is None


@pytest.mark.parametrize("entries", [[(0,), (2,)], [(0, 2)], ([0, 2],)])
def test_only_the_listed_entries_are_whole(entries):
    x = hp.Variable(3, integer=entries)
    hp.Problem(hp.Minimize(hp.norm1(x - [0.4, 0.4, 1.7]))).solve()
    np.testing.assert_allclose(x.value, [0, 0.4, 2])


def test_solving_again_follows_a_parameter():
    shares, budget = hp.Variable(integer=True), hp.Parameter()
    problem = hp.Problem(hp.Maximize(shares), [7 * shares <= budget])
    for budget.value in (30, 6.9, 70):
        assert problem.solve() == budget.value // 7


@pytest.mark.parametrize("big", [1e3, 1e7, 1e9])
@ignore_endings
def test_a_big_m_never_buys_a_wrong_optimum(big):
    amount, is_open = hp.Variable(nonneg=True), hp.Variable(boolean=True)
    problem = hp.Problem(hp.Minimize(100 * is_open + 5 * hp.pos(30 - amount)), [amount <= big * is_open])
    assert problem.solve() == pytest.approx(100)
    assert (problem.status, is_open.value) == ("optimal", 1)


@ignore_endings
@pytest.mark.parametrize(
    ("constraints", "status"),
    [
        (lambda n, x: [n >= 1, n <= 0], "infeasible"),
        (lambda n, x: [2 * n == 1], "infeasible"),
        (lambda n, x: [n + x >= 0.2, n + x <= 0.8, x == 0], "infeasible"),
        (lambda n, x: [n <= x], "unbounded"),
    ],
)
def test_a_model_without_an_optimum_says_which_kind_it_is(constraints, status):
    n, x = hp.Variable(integer=True), hp.Variable()
    problem = hp.Problem(hp.Minimize(n + x), constraints(n, x))
    problem.solve()
    assert problem.status == status
    assert n.value is None


def market_split():
    """Points are easy to find for this model of Cornuéjols and Dawande, and a proof of optimality takes hours."""
    demands = np.random.default_rng(0).integers(0, 100, (6, 50))
    share = hp.Variable(50, boolean=True)
    return share, hp.Problem(hp.Minimize(hp.norm1(demands @ share - demands.sum(axis=1) // 2)))


def assert_holds_its_best_point(share, problem):
    assert problem.status == "user_limit"
    assert set(share.value) <= {0, 1}
    assert problem.value == pytest.approx(problem.objective.value)
    assert 0 < problem.result.gap <= problem.value + 1e-6


def test_a_time_limit_leaves_the_best_point_and_its_gap():
    share, problem = market_split()
    with pytest.warns(hp.SolverWarning, match="time limit"):
        problem.solve(time_limit=2)
    assert_holds_its_best_point(share, problem)


def test_ctrl_c_leaves_the_best_point_and_its_gap():
    def interrupt(step):
        if step.gap is not None:
            raise KeyboardInterrupt

    share, problem = market_split()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt)
    assert_holds_its_best_point(share, problem)


def test_a_callback_can_stop_the_search():
    share, problem = market_split()
    with pytest.warns(hp.SolverWarning, match="callback"):
        problem.solve(callback=lambda step: step.gap is not None)
    assert_holds_its_best_point(share, problem)


@pytest.mark.parametrize("atom", [hp.sum_squares, hp.norm, hp.log_sum_exp, lambda n: hp.matrix_frac(n, hp.diag(n))])
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_a_curved_term_is_refused_by_name(atom, place):
    n = hp.Variable(2, integer=True, name="n")
    term = atom(n)
    problem = hp.Problem(hp.Minimize(term)) if place == "objective" else hp.Problem(hp.Minimize(n[0]), [term <= 9])
    with pytest.raises(hp.SolverError, match="must be linear") as refusal:
        problem.solve()
    assert str(term) in str(refusal.value)


@pytest.mark.parametrize(
    ("gate", "truth"),
    [
        (lambda a, b: a & b, lambda a, b: a and b),
        (lambda a, b: a | b, lambda a, b: a or b),
        (lambda a, b: a ^ b, lambda a, b: a != b),
        (lambda a, b: ~a, lambda a, b: not a),
        (hp.logic.implies, lambda a, b: b or not a),
        (hp.logic.iff, lambda a, b: a == b),
    ],
)
def test_a_logic_gate_has_its_truth_table(gate, truth):
    a, b = hp.Variable(4, boolean=True), hp.Variable(4, boolean=True)
    left, right = zip(*product((0, 1), repeat=2))
    expected = sum(map(truth, left, right))
    for objective in (hp.Minimize, hp.Maximize):
        assert hp.Problem(objective(hp.sum(gate(a, b))), [a == left, b == right]).solve() == expected


def test_a_finite_set_gives_the_nearest_member():
    x = hp.Variable(2)
    hp.Problem(hp.Minimize(hp.norm1(x - [0.4, 5])), [hp.FiniteSet(x, [-1, 0.5, 3.3, 10])]).solve()
    np.testing.assert_allclose(x.value, [0.5, 3.3])


def test_time_that_was_spent_on_compiling_earlier_does_not_end_a_search(monkeypatch):
    monkeypatch.setattr(CLOCK, "stopped_seconds", 1e4)
    count = hp.Variable(2, integer=True)
    problem = hp.Problem(hp.Maximize(hp.sum(count)), [np.array([[3, 5], [7, 2]]) @ count <= 30])
    assert problem.solve(time_limit=1000) == 7
