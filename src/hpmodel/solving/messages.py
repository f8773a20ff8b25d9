"""How a solve ended, in words that say what to do next."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array, largest
from hpmodel.canon.explain import wording
from hpmodel.canon.form import CanonicalForm
from hpmodel.constraints import Constraint

PASSED = "A gap or KKT test passed."
_MOVING = 1e-6  # the share of a direction's largest entry below which a variable stands still


def accuracy(error: float | None) -> str:
    return "before any point was found" if error is None else f"at a relative error of {error:.1e}"


def no_progress(error: float | None) -> str:
    return f"Progress stopped {accuracy(error)}. Rescaling the data or loosening tol may help."


def time_limit(seconds: float) -> str:
    return f"The time limit of {seconds:g} s was reached"


def stopped(cause: str, error: float | None) -> str:
    return f"{cause} {accuracy(error)}." + " The variables hold the best point." * (error is not None)


def clash(sources: list[object]) -> str:
    named = [source if isinstance(source, Constraint) else f"the domain or level of {source}" for source in sources]
    return f"The model is infeasible. These cannot all hold: {wording.listed(named, 8, '; ')}."


def _moving(form: CanonicalForm, direction: Array) -> str:
    return wording.listed(wording.variables_at(form, np.abs(direction) > _MOVING * largest(direction)), joint=" and ")


def unbounded(form: CanonicalForm, direction: Array) -> str:
    cause = "Add a bound or a penalty on it."
    if any(term.function.name == "-log_det" for term in form.smooth.terms):
        cause = "A covariance that is singular or has a negative variance does this, if the penalty is too weak."
    return f"The objective improves without bound as {_moving(form, direction)} moves off to infinity. {cause}"


def no_minimiser(form: CanonicalForm, direction: Array) -> str:
    names = {term.function.name for term in form.smooth.terms}
    cause = ", because the classes can be separated" if names & {"logistic", "log_sum_exp"} else ""
    cause = cause or ", because some group of rows has only zero counts" * ("exp" in names and form.smooth.has_linear)
    return (
        f"There is no minimiser: the objective keeps falling as {_moving(form, direction)} grows{cause}. "
        "The value is close to the infimum, but the variables are arbitrary. Add a penalty to get a finite answer."
    )
