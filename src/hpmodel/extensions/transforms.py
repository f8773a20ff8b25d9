"""Functions that are made from whole models, or from their constraints. This module is public as `hp.transforms`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hpmodel.constraints import Constraint
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import as_expression
from hpmodel.extensions.model_atoms import IndicatorAtom, PartialOptimumAtom, PerspectiveAtom, SupportAtom
from hpmodel.problem import Problem, as_constraints

__all__ = ["indicator", "partial_optimize", "perspective", "suppfunc"]


def perspective(f: Any, s: Any, f_recession: Any = None) -> Expression:
    """Return the perspective of a scalar expression.

    With x standing for all the variables of f, it is::

        s * f(x / s)

    At s = 0 it is the limit as s falls to zero.

    Parameters
    ----------
    f : Expression
        A convex or concave scalar, made of atoms that cones can describe.
    s : Expression
        A nonnegative scalar variable, or an affine scalar that is known to be nonnegative.
    f_recession : Expression, default None
        The limit at s = 0, as an expression in the variables of f. It serves only to compute the value there. Without
        it, that value is taken at s = 1e-12.

    Returns
    -------
    Expression
        A scalar with the curvature and the sign of f.

    Examples
    --------
    The perspective of x^2 is x^2 / s.

    >>> x = hp.Variable()
    >>> s = hp.Variable(nonneg=True)
    >>> problem = hp.Problem(hp.Minimize(hp.perspective(hp.square(x), s)), [x >= 3, s <= 2])
    >>> print(f"{problem.solve():.3f}")
    4.500
    """
    function = as_expression(f)
    scale = as_expression(s)
    if function.size != 1 or scale.size != 1 or not (scale.is_nonneg() and scale.is_affine()):
        raise ValueError(f"perspective needs a scalar, and then a nonnegative scalar variable; not {f} and {s}.")
    if function.is_constant():
        return function.reshape(()) * scale.reshape(())
    recession = None if f_recession is None else as_expression(f_recession)
    return PerspectiveAtom(function, scale, recession)


def suppfunc(x: Variable, constraints: Iterable[Constraint]) -> Callable[[Any], Expression]:
    """Return the support function of the set that some constraints describe.

    It is the function::

        y -> sup { <y, x> : x meets the constraints }

    Parameters
    ----------
    x : Variable
        The variable that ranges over the set. Any other variables in the constraints are maximised over too.
    constraints : iterable of Constraint
        DCP constraints, made of atoms that cones can describe.

    Returns
    -------
    callable
        A function that takes an affine expression y with as many entries as x, and returns a convex scalar. Reading
        the value of that scalar solves a problem.

    Examples
    --------
    The support function of the Euclidean unit ball is the Euclidean norm.

    >>> x = hp.Variable(2)
    >>> support = hp.suppfunc(x, [hp.norm(x) <= 1])
    >>> y = hp.Variable(2)
    >>> problem = hp.Problem(hp.Minimize(support(y)), [y >= [3, 4]])
    >>> print(f"{problem.solve():.3f}")
    5.000
    """
    constraint_list = as_constraints(constraints)
    if not isinstance(x, Variable):
        raise ValueError(f"suppfunc needs a Variable, not {x}.")

    def support(y: Any) -> Expression:
        direction = as_expression(y)
        if direction.size != x.size:
            raise ValueError(f"The support function of {x} needs {x.size} entries, not the shape {direction.shape}.")
        return SupportAtom(direction, x, constraint_list)

    return support


def partial_optimize(
    prob: Problem,
    opt_vars: Sequence[Variable] | None = None,
    dont_opt_vars: Sequence[Variable] | None = None,
    **options: Any,
) -> Expression:
    """Return a problem's optimum over some of its variables, as a function of the others.

    For a problem that minimises f(x, y), optimising over y gives::

        g(x) = inf { f(x, y) : (x, y) meets the constraints }

    Parameters
    ----------
    prob : Problem
        A DCP problem, made of atoms that cones can describe.
    opt_vars : sequence of Variable, default None
        The variables y to optimise over. It is read only if `dont_opt_vars` is None.
    dont_opt_vars : sequence of Variable, default None
        The variables x that the result depends on. All others are optimised over. One of the two lists must be given.
    **options
        These are accepted so that programs written for CVXPY run, and are ignored.

    Returns
    -------
    Expression
        A scalar, which is convex if the problem minimises and concave if it maximises. Reading its value solves a
        problem.

    Examples
    --------
    The least y with y >= x and y >= -x is |x|.

    >>> x = hp.Variable()
    >>> y = hp.Variable()
    >>> inner = hp.Problem(hp.Minimize(y), [y >= x, y >= -x])
    >>> magnitude = hp.transforms.partial_optimize(inner, opt_vars=[y])
    >>> print(f"{hp.Problem(hp.Minimize(magnitude), [x <= -2]).solve():.3f}")
    2.000
    """
    if dont_opt_vars is not None:
        return PartialOptimumAtom(prob, list(dont_opt_vars))
    if opt_vars is None:
        raise ValueError("partial_optimize needs opt_vars or dont_opt_vars.")
    # Variables are compared by identity, since == would make a constraint.
    fixed_variables = [variable for variable in prob.variables() if not any(variable is other for other in opt_vars)]
    return PartialOptimumAtom(prob, fixed_variables)


def indicator(constraints: Iterable[Constraint], err_tol: float = 1e-3) -> Expression:
    """Return the indicator function of some constraints.

    It is::

        0 where all the constraints hold, and infinity elsewhere

    Adding it to an objective that is minimised imposes the constraints.

    Parameters
    ----------
    constraints : iterable of Constraint
        The constraints.
    err_tol : float, default 1e-3
        The largest violation at which the expression's value is still zero. It does not loosen the constraints in a
        solve.

    Returns
    -------
    Expression
        A nonnegative scalar, which is convex if all the constraints are DCP.

    Examples
    --------
    >>> x = hp.Variable()
    >>> box = hp.transforms.indicator([x >= 1, x <= 2])
    >>> print(f"{hp.Problem(hp.Minimize(x + box)).solve():.3f}")
    1.000
    >>> x.value = 3
    >>> print(box.value)
    inf
    """
    return IndicatorAtom(as_constraints(constraints), err_tol)
