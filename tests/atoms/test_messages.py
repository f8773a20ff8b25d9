"""The second argument of max and min is an axis. A user who passes a value there is told which atom to use."""

import numpy as np
import pytest
from numpy.exceptions import AxisError

import hpmodel as hp

max_and_min = pytest.mark.parametrize(("name", "elementwise_name"), [("max", "maximum"), ("min", "minimum")])

VALUES = {
    "float": 0.5,
    "whole float": 0.0,
    "array": np.ones(3),
    "list": [0.5, 1, 2],
    "vector variable": hp.Variable(3),
    "scalar variable": hp.Variable(),
    "parameter": hp.Parameter(),
}


@max_and_min
@pytest.mark.parametrize("value", VALUES.values(), ids=VALUES)
def test_a_value_in_place_of_the_axis_points_to_the_elementwise_atom(name, elementwise_name, value):
    with pytest.raises(TypeError, match=rf"second argument of {name} is the axis.*use hp\.{elementwise_name}\."):
        getattr(hp, name)(hp.Variable(3), value)


def test_the_message_shows_what_was_passed():
    with pytest.raises(TypeError, match="must be an integer, not y"):
        hp.max(0, hp.Variable(3, name="y"))


@max_and_min
@pytest.mark.parametrize(
    ("shape", "axis", "missing_axis"), [((3,), 1, 1), ((3,), -2, -2), ((), 0, 0), ((2, 3), (0, 2), 2)]
)
def test_an_axis_out_of_range_points_to_the_elementwise_atom(name, elementwise_name, shape, axis, missing_axis):
    with pytest.raises(AxisError, match=rf"x of shape .* has no axis {missing_axis}\..*use hp\.{elementwise_name}\."):
        getattr(hp, name)(hp.Variable(shape, name="x"), axis)


@max_and_min
def test_the_methods_give_the_same_advice(name, elementwise_name):
    with pytest.raises(TypeError, match=rf"use hp\.{elementwise_name}\."):
        getattr(hp.Variable(3), name)(0.5)


@pytest.mark.parametrize("name", ["max", "min"])
@pytest.mark.parametrize("axis", [None, 0, -1, np.int64(1), (0, 1)])
def test_a_valid_axis_is_accepted(name, axis):
    matrix = np.array([[1.0, 5.0, 3.0], [4.0, 2.0, 6.0]])
    np.testing.assert_array_equal(getattr(hp, name)(matrix, axis).value, getattr(np, name)(matrix, axis))


@pytest.mark.parametrize("atom", [hp.ptp, hp.norm_inf])
def test_atoms_that_are_built_on_max_do_not_give_its_advice(atom):
    with pytest.raises(AxisError) as raised:
        atom(hp.Variable(3), 1)
    assert "maximum" not in str(raised.value)
