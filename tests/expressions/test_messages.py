"""A newcomer's mistakes get a message that says what to write instead, and the advice costs nothing that works."""

import math
import operator
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.special
import sympy

import hpmodel as hp
from hpmodel.expressions.numpy_protocols import _COUNTERPARTS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VECTOR = np.array([1.0, 2.0])
MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])


@pytest.fixture
def x():
    return hp.Variable(2, name="x", value=[3, 4])


@pytest.mark.parametrize(
    ("mistake", "error", "advice"),
    [
        ("np.exp(x)", TypeError, "Write hp.exp instead"),
        ("np.abs(x)", TypeError, "Write hp.abs instead"),
        ("np.sqrt(x)", TypeError, "Write hp.sqrt instead"),
        ("np.maximum(x, 0)", TypeError, "Write hp.maximum instead"),
        ("np.minimum(VECTOR, x)", TypeError, "Write hp.minimum instead"),
        ("np.multiply(MATRIX, x)", TypeError, "Write hp.multiply instead"),
        ("np.add(x, 1)", TypeError, "Write the operator + instead"),
        ("np.add.reduce(x)", TypeError, "Write hp.sum instead"),
        ("scipy.special.entr(x)", TypeError, "Write hp.entr instead"),
        ("np.sin(x)", TypeError, "atoms, of which none has this name"),
        ("np.sum(x)", TypeError, "Write hp.sum instead"),
        ("np.mean(x)", TypeError, "Write hp.mean instead"),
        ("np.linalg.norm(x[0])", TypeError, "Write hp.norm instead"),
        ("np.diag(x)", ValueError, "Write hp.diag instead"),
        ("np.swapaxes(x, 0, 1)", np.exceptions.AxisError, "Write hp.swapaxes instead"),
        ("math.exp(x[0])", TypeError, "write an atom such as hp.exp(x)"),
        ("float(x[0])", TypeError, "x.value is the number"),
        ("abs(x - 1)", TypeError, "Write hp.abs(x - 1)"),
        ("max(x[0], x[1])", NotImplementedError, "hp.maximum(a, b)"),
        ("min(x[0], x[1])", NotImplementedError, "hp.minimum(a, b)"),
        ("max(x)", NotImplementedError, "hp.max(x)"),
        ("x < 1", NotImplementedError, "Strict inequalities are not allowed. Use <= or >="),
        ("x != 0", TypeError, '"not equal" is not a convex constraint'),
        ("VECTOR != x", TypeError, '"not equal" is not a convex constraint'),
    ],
)
def test_a_mistake_says_what_to_write(x, mistake, error, advice):
    names = {"np": np, "scipy": scipy, "math": math, "VECTOR": VECTOR, "MATRIX": MATRIX, "x": x}
    with pytest.raises(error, match=re.escape(advice)):
        eval(mistake, names)


def test_the_advice_names_only_atoms_that_exist():
    named = re.findall(r"hp\.(\w+)", " ".join(_COUNTERPARTS.values()))
    assert set(named) <= set(hp.__all__)


def test_a_numpy_function_that_misreads_an_expression_warns(x):
    with pytest.warns(UserWarning, match=r"dot\(\) takes a whole .* Write the operator @") as caught:
        np.dot(VECTOR, x)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="Write hp.hstack"):
        np.hstack([x, x])


def test_numpy_functions_that_give_the_right_answer_are_silent(x):
    assert (np.shape(x), np.ndim(x), np.size(x)) == ((2,), 1, 2)
    assert np.reshape(x, (2, 1)).shape == (2, 1)
    assert np.sum([x[0], x[1]]).value == 7
    assert np.hstack([x[0], x[1]]).sum().value == 7
    assert list(np.dot(2, x).value) == [6, 8]


@pytest.mark.parametrize("leaf_class", [hp.Variable, hp.Parameter])
def test_a_second_length_in_place_of_the_name_warns(leaf_class):
    with pytest.warns(UserWarning, match=r"shape is probably meant to be \(3, 4\)") as caught:
        leaf = leaf_class(3, 4)
    assert (leaf.shape, leaf.name()) == ((3,), "4")
    assert [warning.filename for warning in caught] == [__file__]
    assert leaf_class(3, "4").name() == "4"


class ArrayWithOwnUfuncs(np.ndarray):
    """An array type whose ufuncs, like those of many libraries for units, cannot cope with an expression."""

    def __array_ufunc__(self, *args, **kwargs):
        pytest.fail("the operator did not give way")


@pytest.mark.parametrize(
    "data",
    [VECTOR, np.float64(2), np.int8(2), np.ma.array(VECTOR), pd.Series(VECTOR), VECTOR.view(ArrayWithOwnUfuncs)],
    ids=lambda data: type(data).__name__,
)
def test_operators_with_data_on_the_left_give_way(x, data):
    numbers = np.asarray(data)
    np.testing.assert_array_equal((data + x).value, numbers + x.value)
    np.testing.assert_array_equal((data - x).value, numbers - x.value)
    np.testing.assert_array_equal((data * x[0]).value, numbers * 3)
    assert (data <= x).value()
    assert not (data >= x).value()
    assert not (data == x).value()


@pytest.mark.parametrize("container", [np.array, np.ma.array, sp.csr_array, sp.csr_matrix])
def test_matrices_on_the_left_give_way(x, container):
    assert list((container(MATRIX) @ x).value) == [10, 15]


@pytest.mark.parametrize("symbol", ["+", "-", "*", "/", "@", "**", "<=", ">=", "==", ">>", "<<"])
def test_an_operator_means_the_same_when_it_is_called(symbol):
    names = {"+": "add", "-": "sub", "*": "mul", "/": "truediv", "@": "matmul", "**": "pow"}
    names |= {"<=": "le", ">=": "ge", "==": "eq", ">>": "rshift", "<<": "lshift"}
    right = hp.Variable(() if symbol == "*" else (2, 2))
    called = getattr(operator, names[symbol])(MATRIX, right)
    typed = eval(f"left {symbol} right", {"left": MATRIX, "right": right})
    assert repr(called) == repr(typed)


def test_the_star_between_arrays_is_the_matrix_product_however_it_is_applied(x):
    with pytest.warns(UserWarning, match="matrix product") as caught:
        products = [MATRIX * x, operator.mul(MATRIX, x)]
    assert [list(product.value) for product in products] == [[10, 15], [10, 15]]
    assert [warning.filename for warning in caught] == [__file__, __file__]


def test_an_array_is_not_updated_in_place(x):
    total = np.zeros(2)
    with pytest.raises(TypeError):
        total += x
    with pytest.raises(TypeError):
        operator.iadd(total, x)
    assert not total.any()

    scalar = np.float64(1)
    scalar += x
    assert list(scalar.value) == [4, 5]


def test_sympys_numbers_give_way_although_float_gives_advice(x):
    assert list((sympy.Rational(1, 2) * x).value) == [1.5, 2]


@pytest.mark.parametrize("kind", [hp.Variable, hp.Parameter])
def test_a_matrix_cannot_be_declared_both_psd_and_nsd(kind):
    with pytest.raises(ValueError, match="both PSD and NSD"):
        kind((2, 2), PSD=True, NSD=True)
