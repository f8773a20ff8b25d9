"""The exceptions and the warning that hpmodel raises on its own account, and helpers that word and place messages."""

import sys
import warnings


class DCPError(Exception):
    """The rules of disciplined convex programming (DCP) do not show that the model is convex.

    The message names the rule that is broken, and the subexpression that breaks it. A convex function can often be
    written in another way that the rules accept, as `hp.norm(x)` for `hp.sqrt(hp.sum_squares(x))`.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> try:
    ...     hp.Problem(hp.Maximize(hp.norm(x))).solve()
    ... except hp.DCPError:
    ...     print("A norm cannot be maximised.")
    A norm cannot be maximised.
    """


class DGPError(Exception):
    """A solve was given `gp=True`, and the model breaks the rules of disciplined geometric programming (DGP).

    The message names the rule that is broken, and the subexpression that breaks it.

    Examples
    --------
    >>> x = hp.Variable(pos=True)
    >>> try:
    ...     hp.Problem(hp.Maximize(x + 1 / x)).solve(gp=True)
    ... except hp.DGPError:
    ...     print("A sum of monomials cannot be maximised.")
    A sum of monomials cannot be maximised.
    """


class SolverError(Exception):
    """The model cannot be solved in the way that was asked for, as when a chosen solver does not fit it.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> problem = hp.Problem(hp.Minimize(hp.sum(x)), [hp.norm(x) <= 1])
    >>> try:
    ...     problem.solve(solver="coordinate-descent")
    ... except hp.SolverError:
    ...     print("That solver does not fit.")
    That solver does not fit.
    """


class SolverWarning(UserWarning):
    """A solve ended without a certificate of optimality, or found that no minimiser exists.

    Examples
    --------
    A filter turns the warning into an exception.

    >>> import warnings
    >>> x = hp.Variable()
    >>> problem = hp.Problem(hp.Minimize(x), [x >= 1, x <= 0])
    >>> with warnings.catch_warnings(action="error", category=hp.SolverWarning):
    ...     try:
    ...         problem.solve()
    ...     except hp.SolverWarning:
    ...         print("There is no solution.")
    There is no solution.
    """


class DPPError(Exception):
    """A solve was given `enforce_dpp=True`, and the model breaks the rules of disciplined parametrised programming.

    Those rules are CVXPY's. Without that option, hpmodel solves such a model like any other.

    Examples
    --------
    >>> x = hp.Variable()
    >>> price = hp.Parameter(value=2.0)
    >>> problem = hp.Problem(hp.Minimize(price * price * x), [x >= 1])
    >>> try:
    ...     problem.solve(enforce_dpp=True)
    ... except hp.DPPError:
    ...     print("A product of parameters is not DPP.")
    A product of parameters is not DPP.
    """


class ParameterError(ValueError):
    """A model was solved while one of its parameters had no value.

    Examples
    --------
    >>> x = hp.Variable()
    >>> target = hp.Parameter(name="target")
    >>> try:
    ...     hp.Problem(hp.Minimize(hp.square(x - target))).solve()
    ... except hp.error.ParameterError as error:
    ...     print(error)
    The parameter target has no value.
    """


def bridge_advice(options: str = "") -> str:
    """Return advice on how to solve, through CVXPY, a model that hpmodel's own language leaves out.

    `options` holds further arguments of the solve as they would be typed, such as "gp=True".
    """
    arguments = 'method="hpmodel"'
    if options:
        arguments += f", {options}"
    return f"Write the model with CVXPY, and call hpmodel.register_with_cvxpy() and then problem.solve({arguments})."


def warn_at_users_line(message: str) -> None:
    """Issue a UserWarning that points at the line which called into hpmodel, however many calls lie between."""
    frame = sys._getframe()  # noqa: SLF001 (It is documented, in spite of the underscore.)
    stacklevel = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("hpmodel."):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, stacklevel=stacklevel)
