"""Solutions along a range of values of one parameter."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from hpmodel.backend.background import imported
from hpmodel.backend.budget import Budget
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.terminal import has_terminal
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.formulation import Formulation
from hpmodel.errors import SolverWarning
from hpmodel.expressions.data import as_numbers
from hpmodel.expressions.leaves import Parameter, Variable, substituted
from hpmodel.solving.driver import OPTIMAL, Outcome
from hpmodel.solving.options import Options
from hpmodel.solving.paths.first_weight import zeroing_weight
from hpmodel.solving.paths.sweep import Sweep
from hpmodel.solving.plots import plot_coefficients

_DEFAULT_SHARES = np.geomspace(1, 1e-2, 100)  # of the zeroing weight, as in glmnet


@dataclass(frozen=True, repr=False)
class Path:
    """Each array has one row for each value. `path[w]` is `path.solutions[w]`; what is unknown is NaN."""

    parameter: Parameter
    values: Array
    solutions: dict[Variable, Array]
    objectives: Array
    gaps: Array
    statuses: tuple[str, ...]

    def __getitem__(self, variable: Variable) -> Array:
        return self.solutions[variable]

    def plot(self, ax: Any = None, variable: Variable | None = None, labels: Sequence[str] | None = None) -> Any:
        """Draw the entries of a variable, by default the largest one, against the parameter. Returns the axes."""
        variable = max(self.solutions, key=lambda v: v.size) if variable is None else variable
        values = self.values if self.values.ndim == 1 else np.arange(len(self.values))
        return plot_coefficients(values, self[variable].reshape(len(values), -1), self.parameter.name(), labels, ax)

    def __repr__(self) -> str:
        return f"Path({len(self.values)} values of {self.parameter}, {self.statuses.count(OPTIMAL)} optimal)"


def follow(
    formulation: Formulation,
    solve: Callable[[Options, Budget], Outcome],
    parameter: Parameter,
    values: Any,
    options: Options,
) -> Path:
    """`solve` is an ordinary solve at the parameter's present value."""
    if not any(parameter is own for own in formulation.parameters):
        raise ValueError(f"{parameter} is not a Parameter of this problem.")
    form_at = partial(_form_at, formulation, parameter)
    values = _checked_values(parameter, values, form_at)
    solutions = {variable: np.full((len(values), *variable.shape), np.nan) for variable in formulation.variables}
    objectives, gaps = np.full((2, len(values)), np.nan)
    statuses: list[str] = []
    complaints = []
    sweep = Sweep.of(parameter, formulation, form_at, options)
    for row, value in enumerate(_with_progress(values, f"path in {parameter}")):
        # The first point sets the start, and the last leaves the problem with a result of its own.
        is_inner = 0 < row < len(values) - 1 and statuses[-1] == OPTIMAL
        with substituted([parameter], [np.asarray(value)]):
            predicted = sweep.solve(float(value)) if sweep and is_inner else None
            outcome = predicted or solve(options, Budget(options.time_limit))
        statuses.append(outcome.status)
        complaints += [outcome.message] * (outcome.status != OPTIMAL)
        objectives[row] = np.nan if outcome.value is None else outcome.value
        if outcome.certificate is not None:
            gaps[row] = np.nan if outcome.certificate.gap is None else outcome.certificate.gap
            for variable, found in solutions.items():
                found[row] = dense(variable.value)
    parameter.value = values[-1].copy()
    if complaints:
        message = f"{len(complaints)} of {len(values)} points of the path are not optimal. The first: {complaints[0]}"
        warnings.warn(message, SolverWarning, stacklevel=3)
    return Path(parameter, values, solutions, objectives, gaps, tuple(statuses))


def _with_progress(values: Array, title: str) -> Iterable[Any]:
    """A bar where a person can see it. Elsewhere tqdm would still start a thread, and make a lock between processes."""
    if "ipykernel" in sys.modules:
        # tqdm's own choice warns if the notebook has no widgets.
        module = "tqdm.notebook" if find_spec("ipywidgets") else "tqdm"
    elif has_terminal():
        module = "tqdm"
    else:
        return values
    return imported(module).tqdm(values, desc=title, delay=1, leave=False)


def _checked_values(parameter: Parameter, values: Any, form_at: Callable[[float], CanonicalForm]) -> Array:
    if values is None and parameter.shape:
        raise ValueError(f"{parameter} is not a weight of a norm penalty, so solve_path needs its values.")
    if values is None:
        values = zeroing_weight(form_at, str(parameter)) * _DEFAULT_SHARES
    values = np.array(as_numbers(values, "The path's list of values"))
    if values.shape[1:] != parameter.shape or not values.ndim or not len(values):
        raise ValueError(f"The values must be a list of values of shape {parameter.shape}, not {values.shape}.")
    for value in values if parameter.shape else (values.min(), values.max()):
        parameter.checked(value)
    return values


def _form_at(formulation: Formulation, parameter: Parameter, weight: float) -> CanonicalForm:
    with substituted([parameter], [np.array(weight)]):
        return formulation.canonical_form()
