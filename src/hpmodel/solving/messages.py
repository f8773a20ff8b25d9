"""How a solve ended, in words that say what to do next."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.canon.explain import wording
from hpmodel.canon.form import CanonicalForm
from hpmodel.constraints import Constraint

PASSED = "A gap or KKT test passed."
# An entry of a direction that is below this fraction of the largest is noise, and its variable is not named.
_LEAST_MOVE = 1e-6
# A longer list of constraints than this would be too long to read.
_MOST_CLASHING = 8


def accuracy(error: float | None) -> str:
    """A phrase for how far a solve got."""
    return "before any point was found" if error is None else f"at a relative error of {error:.1e}"


def no_progress(error: float | None) -> str:
    return f"Progress stopped {accuracy(error)}. Rescaling the data or loosening tol may help."


def time_limit(seconds: float) -> str:
    return f"The time limit of {seconds:g} s was reached"


def stopped(cause: str, error: float | None) -> str:
    """The message for a solve that a limit ended. The cause is a sentence without its full stop."""
    message = f"{cause} {accuracy(error)}."
    return message if error is None else f"{message} The variables hold the best point."


def clash(sources: list[object]) -> str:
    """The message for an infeasible model. The sources are the constraints and atoms that the proof uses."""
    named = [source if isinstance(source, Constraint) else f"the domain or level of {source}" for source in sources]
    return f"The model is infeasible. These cannot all hold: {wording.listed(named, _MOST_CLASHING, '; ')}."


def unbounded(form: CanonicalForm, direction: Array) -> str:
    if "-log_det" in _smooth_functions(form):
        advice = "A covariance that is singular or has a negative variance does this, if the penalty is too weak."
    else:
        advice = "Add a bound or a penalty on it."
    variables = _moving_variables(form, direction)
    return f"The objective improves without bound as {variables} moves off to infinity. {advice}"


def no_minimiser(form: CanonicalForm, direction: Array) -> str:
    functions = _smooth_functions(form)
    if functions & {"logistic", "log_sum_exp"}:
        cause = ", because the classes can be separated"
    elif "exp" in functions and form.smooth.has_linear:
        cause = ", because some group of rows has only zero counts"
    else:
        cause = ""
    return (
        f"There is no minimiser: the objective keeps falling as {_moving_variables(form, direction)} grows{cause}. "
        "The value is close to the infimum, but the variables are arbitrary. Add a penalty to get a finite answer."
    )


def _smooth_functions(form: CanonicalForm) -> set[str]:
    return {term.function.name for term in form.smooth.terms}


def _moving_variables(form: CanonicalForm, direction: Array) -> str:
    is_moving = np.abs(direction) > _LEAST_MOVE * max_abs(direction)
    return wording.listed(wording.variables_at(form, is_moving), joint=" and ")
