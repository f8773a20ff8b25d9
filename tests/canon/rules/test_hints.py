"""A DCP error names the atom to use, where there is one."""

import numpy as np
import pytest

import hpmodel as hp

x, t = hp.Variable(3, name="x"), hp.Variable(name="t")
P = np.eye(3) + 1


def error_for(expression):
    with pytest.raises(hp.DCPError) as raised:
        hp.Problem(hp.Minimize(hp.sum(expression))).solve()
    return str(raised.value)


@pytest.mark.parametrize(
    ("expression", "atom"),
    [
        (hp.sqrt(hp.sum(hp.square(x))), "norm"),
        (hp.sum_squares(P @ x - 1) ** 0.5, "norm"),
        (hp.sqrt(x[0] ** 2 + 2 * x[1] ** 2 + 1), "norm"),
        (hp.log(1 + hp.exp(x)), "logistic"),
        (hp.log1p(hp.exp(-P @ x)), "logistic"),
        (hp.log(hp.sum(hp.exp(x))), "log_sum_exp"),
        (hp.log(hp.exp(t) + hp.exp(x[0])), "log_sum_exp"),
        (t * t, "square"),
        (x[0] * x[0], "square"),
        (hp.multiply(x, x), "square"),
        ((x + 1) @ P @ x, "quad_form"),
        (hp.multiply(hp.log(x), x), "-entr"),
        (t * hp.exp(t), "xexp"),
        (1 / t, "inv_pos"),
        (2 / (x + 1), "inv_pos"),
        (hp.sum_squares(x) / t, "quad_over_lin"),
    ],
    ids=str,
)
def test_the_atom_to_use_is_named(expression, atom):
    assert f"write {atom}(" in error_for(expression).splitlines()[-1]


def test_a_vector_times_itself_is_told_both_meanings():
    with pytest.warns(UserWarning, match="matrix product"):
        message = error_for(x * x)
    assert "sum_squares(x)" in message and "square(x)" in message


@pytest.mark.parametrize(
    "expression", [hp.sqrt(hp.norm1(x)), hp.log(hp.norm(x)), x[0] * x[1], x[0] / t, hp.square(t) - hp.exp(t)], ids=str
)
def test_no_atom_is_named_where_none_would_do(expression):
    assert "Hint" not in error_for(expression)


def test_a_constraint_gets_the_hint_too_and_shows_the_atom_as_it_was_written():
    with pytest.raises(hp.DCPError, match=r"(?s)Subexpression: sqrt\(sum_squares\(x\)\).*write norm"):
        hp.Problem(hp.Minimize(t), [hp.sqrt(hp.sum_squares(x)) <= t]).solve()
