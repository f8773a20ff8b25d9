"""The dual of a sum over single variables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_agrees, seeds, solved_by_both

SEPARABLE = {
    "entropy": lambda lib, x, c: c @ x - 0.1 * lib.sum(lib.entr(x)),
    "logarithms": lambda lib, x, c: -c @ lib.log(2 * x + 0.1),
    "powers": lambda lib, x, c: c @ lib.inv_pos(x),
    "roots": lambda lib, x, c: -c @ lib.sqrt(x),
    "squares": lambda lib, x, c: lib.sum_squares(x - c) + 0.1 * lib.norm1(x - 0.3),
    "mixed": lambda lib, x, c: lib.sum(lib.exp(-x[:7])) + lib.sum_squares(x[7:] - c[7:]),
}


@pytest.mark.parametrize("name", SEPARABLE)
@settings(max_examples=4)
@given(seed=seeds, is_bounded=st.booleans())
def test_the_separable_dual_gives_the_answer_and_the_duals(name, seed, is_bounded):
    rng = np.random.default_rng(seed)
    A, c = rng.random((6, 20)), rng.uniform(0.2, 1, 20)
    levels = A @ rng.uniform(0.1, 0.3, 20)

    def build(lib):
        x = lib.Variable(20)
        rows = [A[:2] @ x == levels[:2], A[2:] @ x <= levels[2:], A[5] @ x >= 0.99 * levels[5]]
        return lib.Problem(lib.Minimize(SEPARABLE[name](lib, x, c)), rows + [x <= 0.35] * is_bounded)

    ours, theirs = solved_by_both(build, solver="separable-dual")
    assert_agrees(ours, theirs)
    for own, twin in zip(ours.constraints, theirs.constraints):
        np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=2e-3, rtol=2e-3)
