"""The rules that make a geometric program convex, by taking logarithms of its variables and of its expressions.

The image of a positive expression f(x) is log f(exp(u)). Products become sums, and sums become `log_sum_exp`. An
expression is *log-log convex* if its image is convex, so the rules of disciplined geometric programming (DGP) are the
DCP rules on the images.

Source: Agrawal, Diamond and Boyd, "Disciplined geometric programming", 2019.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms import log_log
from hpmodel.atoms.atom import INCREASING, Alias, Atom, Definition
from hpmodel.atoms.exponential import Exp, Log, XExp, exp, log, log_sum_exp
from hpmodel.atoms.hinges import Hinge, Maximum
from hpmodel.atoms.means import GeoMean
from hpmodel.atoms.norms import PNorm
from hpmodel.atoms.order import SumLargest
from hpmodel.atoms.powers import ParametricPower, Power
from hpmodel.atoms.quadratic import EuclideanNorm, QuadForm, QuadOverLin, SumSquares
from hpmodel.atoms.sequences import cumsum
from hpmodel.atoms.stacking import hstack, stack
from hpmodel.atoms.tensors import broadcast_to
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.canon.rewrites.links import PositiveData, PositiveVariable
from hpmodel.canon.rewrites.model_pass import ConstraintImage, RuleSet, unchanged
from hpmodel.constraints import Constraint, Equality, Inequality
from hpmodel.errors import DGPError
from hpmodel.expressions.algebra import Add, Negation, matmul, multiply
from hpmodel.expressions.expression import ANY_SIGN, Expression
from hpmodel.expressions.leaves import Constant, Parameter, Variable
from hpmodel.expressions.products import MatMul, Multiply, Quotient
from hpmodel.expressions.rearrange import Select, Stack, Sum
from hpmodel.objectives import Objective

_NO_CURVATURE = "this operation is neither log-log convex nor log-log concave"


class LogImage(NamedTuple):
    """The logarithm of a node's size, and its sign. Negative nodes occur inside `min`, which is -max(-x)."""

    logarithm: Expression
    is_negative: bool = False


def _refuse(node: object, rule: str) -> NoReturn:
    raise DGPError(f"The model does not follow the DGP rules.\n  Subexpression: {node}\n  Rule: {rule}.")


def curvature_in_words(image: Expression) -> str:
    return f"log-log {image.curvature.lower()}"


class LogLogRules(RuleSet[LogImage]):
    is_logarithmic = True

    def _is_whole(self, node: Expression) -> bool:
        return node.is_constant()

    def _image_of_whole(self, node: Expression) -> LogImage:
        if node.has_complex:
            _refuse(node, "data must be real and positive")
        if node.has_parameters:
            return self._image_of_parameters(node)
        values = dense(node.value)
        is_negative = bool(np.all(values < 0))
        if not (is_negative or np.all(values > 0)):
            _refuse(node, "every constant must be positive")
        return LogImage(Constant(np.log(np.abs(values))), is_negative)

    def _image_of_parameters(self, node: Expression) -> LogImage:
        if isinstance(node, Negation):
            return LogImage(self.counterpart(node.args[0]), is_negative=True)
        value = node.value
        if isinstance(node, Parameter):
            is_positive = node.traits.pos
        else:
            is_positive = node.is_nonneg() if value is None else bool(np.all(dense(value) > 0))
        if not is_positive:
            _refuse(node, "data must be positive, and a parameter that is no exponent must be declared with pos=True")
        self.links.append(PositiveData(node))
        return LogImage(log(node))

    def _image_of_node(self, node: Expression) -> LogImage:
        made = _image_of(node, self)
        image = made if isinstance(made, LogImage) else LogImage(made)
        if not image.logarithm.is_dcp():
            curved = [arg for arg in node.args if not arg.is_constant()]
            facts = "; ".join(f"{arg} is {curvature_in_words(self.image(arg).logarithm)}" for arg in curved)
            _refuse(node, f"the composition is neither log-log convex nor log-log concave ({facts})")
        return image

    def counterpart(self, node: Expression) -> Expression:
        """Return the logarithm of a node that must be positive."""
        logarithm, is_negative = self.image(node)
        if is_negative:
            _refuse(node, "every expression must be positive; for a positive difference, write diff_pos(x, y)")
        return logarithm

    def objective(self, objective: Objective) -> Objective:
        new = type(objective)(self.counterpart(objective.expr))
        if not new.is_dcp():
            need = "Minimize needs a log-log convex" if objective.sense > 0 else "Maximize needs a log-log concave"
            _refuse(objective.expr, f"{need} expression, and this is {curvature_in_words(new.expr)}")
        return new

    def constraint(self, constraint: Constraint) -> ConstraintImage:
        if not isinstance(constraint, Equality | Inequality):
            _refuse(constraint, "only ==, <= and >= have a meaning in a geometric program")
        is_equality = isinstance(constraint, Equality)
        left, right = map(self.counterpart, constraint.sides)
        new = left == right if is_equality else left <= right
        if not new.is_dcp():
            rule = new.rule.replace("affine", "log-log affine").replace(" con", " log-log con")
            _refuse(constraint, f"{rule}; here they are {curvature_in_words(left)} and {curvature_in_words(right)}")
        # As in CVXPY, the dual value is that of the logarithms. It is the optimum's relative sensitivity.
        return ConstraintImage([new], unchanged)


# The rules, by the class of the node. Each returns the image, or only its logarithm if the node is positive.


@singledispatch
def _image_of(node: Expression, rules: LogLogRules) -> Expression | LogImage:
    _refuse(node, _NO_CURVATURE)


@_image_of.register
def _image_of_variable(variable: Variable, rules: LogLogRules) -> Expression:
    traits = variable.traits
    if not traits.pos:
        _refuse(variable, "every variable must be declared with pos=True")
    if traits.definiteness or variable.pattern is not None or variable.is_integer is not None:
        _refuse(variable, "beside pos, a variable may only be symmetric or have bounds")
    bounds = [_logarithm_of_bound(bound, rules) for bound in variable.bound_expressions]
    logarithm = Variable(variable.shape, f"log({variable})", symmetric=traits.symmetric, bounds=bounds)
    rules.replace(variable, [logarithm], PositiveVariable(variable, logarithm))
    return logarithm


@np.errstate(divide="ignore")
def _logarithm_of_bound(bound: Expression | None, rules: LogLogRules) -> Any:
    if bound is None:
        return None
    return rules.counterpart(bound) if bound.has_parameters else np.log(np.maximum(dense(bound.value), 0))


@_image_of.register
def _image_of_alias(node: Alias, rules: LogLogRules) -> LogImage:
    return rules.image(node.args[0])


@_image_of.register
def _image_of_negation(node: Negation, rules: LogLogRules) -> LogImage:
    logarithm, is_negative = rules.image(node.args[0])
    return LogImage(logarithm, not is_negative)


@_image_of.register
def _image_of_rearrangement(node: Select | Stack, rules: LogLogRules) -> Expression:
    return node.with_args([rules.counterpart(arg) for arg in node.args])


@_image_of.register
def _image_of_maximum(node: Maximum | SumLargest, rules: LogLogRules) -> Expression | LogImage:
    if isinstance(node, SumLargest) and node.count != 1:
        _refuse(node, _NO_CURVATURE)
    images = [rules.image(arg) for arg in node.args]
    if all(image.is_negative for image in images):
        # The largest of some negative numbers is the one of the least size.
        return LogImage(-node.with_args([-image.logarithm for image in images]), is_negative=True)
    return node.with_args([rules.counterpart(arg) for arg in node.args])


@_image_of.register
def _image_of_hinge(node: Hinge, rules: LogLogRules) -> Expression:
    if not node.is_absolute_value:
        _refuse(node, _NO_CURVATURE)
    return rules.counterpart(node.args[0])


# Products and powers


@_image_of.register
def _image_of_product(node: Multiply, rules: LogLogRules) -> Expression:
    left, right = map(rules.counterpart, node.args)
    return Add(node.shape, left, -right if isinstance(node, Quotient) else right)


@_image_of.register
def _image_of_power(node: Power, rules: LogLogRules) -> Expression:
    return node.exponent * rules.counterpart(node.args[0])


@_image_of.register
def _image_of_parametric_power(node: ParametricPower, rules: LogLogRules) -> Expression:
    base, exponent = node.args
    return multiply(exponent, rules.counterpart(base))


@_image_of.register
def _image_of_prod(node: log_log.Prod, rules: LogLogRules) -> Expression:
    return Sum(rules.counterpart(node.args[0]), node.axis, node.keepdims)


@_image_of.register
def _image_of_running_product(node: log_log.RunningProduct, rules: LogLogRules) -> Expression:
    return cumsum(rules.counterpart(node.args[0]), node.axis)


@_image_of.register
def _image_of_geometric_product(node: log_log.GeometricProduct, rules: LogLogRules) -> Expression:
    exponents, bases = node.args
    return matmul(exponents, rules.counterpart(bases))


@_image_of.register
def _image_of_geometric_mean(node: GeoMean, rules: LogLogRules) -> Expression:
    rows = node.rows_of(rules.counterpart(node.args[0]))
    return (rows[:, node.support] @ node.weights).reshape(node.shape, "C")


# Sums and norms


@_image_of.register
def _image_of_addition(node: Add, rules: LogLogRules) -> Expression:
    summands = [arg for arg in node.args if not (isinstance(arg, Constant) and arg.is_zero())]
    logarithms = [_broadcast(rules.counterpart(summand), node.shape) for summand in summands]
    return logarithms[0] if len(logarithms) == 1 else log_sum_exp(stack(logarithms), axis=0)


def _broadcast(expression: Expression, shape: tuple[int, ...]) -> Expression:
    return expression if expression.shape == shape else broadcast_to(expression, shape)


@_image_of.register
def _image_of_sum(node: Sum, rules: LogLogRules) -> Expression:
    return _log_sum_exp(rules.counterpart(node.args[0]), node.axis, node.shape)


def _log_sum_exp(logarithms: Expression, axis: Any, shape: tuple[int, ...]) -> Expression:
    """Return the logarithms of the sums along the axis, in the given shape. A sum of one monomial stays affine."""
    has_single_terms = logarithms.size == np.prod(shape)
    sums = logarithms if has_single_terms else log_sum_exp(logarithms, axis)
    return sums if sums.shape == shape else sums.reshape(shape, "C")


@_image_of.register
def _image_of_matrix_product(node: MatMul, rules: LogLogRules) -> Expression:
    left, right = map(rules.counterpart, node.args)
    return _log_matmul(left, right, node.shape)


def _log_matmul(left: Expression, right: Expression, shape: tuple[int, ...]) -> Expression:
    """Return log(exp(left) @ exp(right)). A vector counts as a row on the left, and as a column on the right."""
    inner_length = right.shape[0]
    products = left.reshape((-1, inner_length, 1), "C") + right.reshape((1, inner_length, -1), "C")
    return _log_sum_exp(products, 1, shape)


@_image_of.register
def _image_of_sum_of_squares(node: SumSquares, rules: LogLogRules) -> Expression:
    return _log_sum_exp(2 * rules.counterpart(node.args[0]), node.axis, node.shape)


@_image_of.register
def _image_of_norm(node: EuclideanNorm | PNorm, rules: LogLogRules) -> Expression:
    exponent = node.exponent if isinstance(node, PNorm) else 2.0
    return _log_sum_exp(exponent * rules.counterpart(node.args[0]), node.axis, node.shape) / exponent


@_image_of.register
def _image_of_quad_over_lin(node: QuadOverLin, rules: LogLogRules) -> Expression:
    x, y = map(rules.counterpart, node.args)
    return _log_sum_exp(2 * x, None, ()) - y.reshape(())


@_image_of.register
def _image_of_quad_form(node: QuadForm, rules: LogLogRules) -> Expression:
    x, matrix = map(rules.counterpart, node.args)
    return _log_sum_exp(x.reshape((-1, 1)) + matrix + x.reshape((1, -1)), None, ())


# Exponentials and differences


@_image_of.register
def _image_of_exp_or_log(node: Exp | Log, rules: LogLogRules) -> Expression:
    return node.with_args([rules.counterpart(node.args[0])])


@_image_of.register
def _image_of_xexp(node: XExp, rules: LogLogRules) -> Expression:
    logarithm = rules.counterpart(node.args[0])
    return logarithm + exp(logarithm)


@_image_of.register
def _image_of_one_minus(node: log_log.OneMinus, rules: LogLogRules) -> Expression:
    return log(1 - exp(rules.counterpart(node.args[0])))


# Functions of a positive matrix


@_image_of.register
def _image_of_perron_eigenvalue(node: log_log.PerronEigenvalue, rules: LogLogRules) -> Expression:
    return _DefinedImage(node, rules.counterpart(node.args[0]), _least_eigenvalue_bound)


def _least_eigenvalue_bound(matrix: Expression) -> Definition:
    """The eigenvalue is the least t with X v <= t v for a positive v. Fixing one entry of v makes it unique."""
    bound = Variable()
    vector = hstack([0.0, Variable(matrix.shape[0] - 1)])
    return bound, [_log_matmul(matrix, vector, vector.shape) <= bound + vector]


@_image_of.register
def _image_of_neumann_series(node: log_log.NeumannSeries, rules: LogLogRules) -> Expression:
    return _DefinedImage(node, rules.counterpart(node.args[0]), _least_series_bound)


def _least_series_bound(matrix: Expression) -> Definition:
    """The inverse of I - X is the least Y with Y X + I <= Y."""
    bound = Variable(matrix.shape)
    product = _log_matmul(bound, matrix, matrix.shape)
    is_diagonal = np.eye(matrix.shape[0], dtype=bool)
    diagonal = log_sum_exp(stack([product[is_diagonal], np.zeros(matrix.shape[0])]), axis=0)
    return bound, [diagonal <= bound[is_diagonal], product[~is_diagonal] <= bound[~is_diagonal]]


class _DefinedImage(Atom):
    """The image of a log-log convex and increasing atom, as the optimum of a small model in new variables."""

    _value_sign = ANY_SIGN
    _monotonicity = INCREASING

    def __init__(self, atom: Atom, logarithms: Expression, define: Callable[[Expression], Definition]) -> None:
        self._atom = atom
        self._definition_at = define
        super().__init__(atom.shape, logarithms)

    def _define(self) -> Definition:
        return self._definition_at(self.args[0])

    def evaluate(self, *values: Any) -> Any:
        return np.log(self._atom.evaluate(np.exp(values[0])))

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        x = np.exp(values[0])
        reciprocals = sp.diags_array(1 / np.ravel(self._atom.evaluate(x)))
        return reciprocals @ self._atom.jacobian([x], 0) @ sp.diags_array(x.ravel())

    def text(self, *args: Any) -> str:
        return f"log({self._atom})"
