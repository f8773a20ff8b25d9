"""Solve a problem for each of a list of values of one parameter, each time starting from the last solution."""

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
from hpmodel.expressions.data import as_numbers, as_real_or_complex
from hpmodel.expressions.leaves import Parameter, Variable, substituted
from hpmodel.solving.answers import gap_on_path
from hpmodel.solving.driver import OPTIMAL, Outcome
from hpmodel.solving.options import Options
from hpmodel.solving.paths.first_weight import zeroing_weight
from hpmodel.solving.paths.sweep import sweep_for
from hpmodel.solving.plots import plot_coefficients
from hpmodel.solving.runner import Runner

# A default path takes these fractions of the weight that zeroes the solution, as glmnet does.
_DEFAULT_FRACTIONS = np.geomspace(1, 1e-2, 100)


@dataclass(frozen=True, repr=False)
class Path:
    """The solutions of a problem along a list of values of one parameter, as `Problem.solve_path` returns them.

    Every array has one row for each value, and holds NaN for what is unknown. For a variable `w`, `path[w]` is short
    for `path.solutions[w]`.

    Attributes
    ----------
    parameter : Parameter
        The parameter that was varied.
    values : numpy.ndarray
        Its values, in the order in which they were solved.
    solutions : dict of Variable to numpy.ndarray
        The values of each variable, with shape `(len(values), *variable.shape)`.
    objectives : numpy.ndarray
        The objective's value at each point.
    gaps : numpy.ndarray
        The duality gap at each point, or NaN where the solver gave none.
    statuses : tuple of str
        The status of each solve, such as "optimal".

    Examples
    --------
    An l1 penalty shrinks each entry towards zero by its weight.

    >>> w = hp.Variable(3)
    >>> weight = hp.Parameter(nonneg=True, name="weight")
    >>> loss = hp.sum_squares(w - np.array([3.0, -2.0, 1.0])) / 2
    >>> problem = hp.Problem(hp.Minimize(loss + weight * hp.norm1(w)))
    >>> path = problem.solve_path(weight, [2.5, 1.5, 0.5])
    >>> path
    Path(3 values of weight, 3 optimal)
    >>> path[w].round(3).tolist()
    [[0.5, 0.0, 0.0], [1.5, -0.5, 0.0], [2.5, -1.5, 0.5]]
    >>> path.objectives.round(3).tolist()
    [6.875, 5.75, 2.625]
    """

    parameter: Parameter
    values: Array
    solutions: dict[Variable, Array]
    objectives: Array
    gaps: Array
    statuses: tuple[str, ...]

    def __getitem__(self, variable: Variable) -> Array:
        return self.solutions[variable]

    def plot(self, ax: Any = None, variable: Variable | None = None, labels: Sequence[str] | None = None) -> Any:
        """Draw the entries of a variable against the parameter. This needs Matplotlib.

        Each entry that is nonzero somewhere on the path gets a line. The horizontal axis is logarithmic if all values
        are positive. If the parameter is not a scalar, that axis shows the number of each point.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        variable : Variable, optional
            The variable to draw. By default, the one with the most entries.
        labels : sequence of str, optional
            A name for each entry of the variable, flattened by rows. If they are given, a legend shows them.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> w = hp.Variable(3)
        >>> weight = hp.Parameter(nonneg=True, name="weight")
        >>> loss = hp.sum_squares(w - np.array([3.0, -2.0, 1.0])) / 2
        >>> path = hp.Problem(hp.Minimize(loss + weight * hp.norm1(w))).solve_path(weight)
        >>> ax = path.plot(labels=["age", "dose", "height"])
        >>> ax.get_xlabel(), ax.get_xscale()
        ('weight', 'log')
        """
        if variable is None:
            variable = max(self.solutions, key=lambda candidate: candidate.size)
        positions = self.values if self.values.ndim == 1 else np.arange(len(self.values))
        coefficients = self[variable].reshape(len(positions), -1)
        return plot_coefficients(positions, coefficients, self.parameter.name(), labels, ax)

    def __repr__(self) -> str:
        return f"Path({len(self.values)} values of {self.parameter}, {self.statuses.count(OPTIMAL)} optimal)"


class _PathRecorder:
    """Collects the outcome of each point, and the messages of those that are not optimal."""

    def __init__(self, variables: Sequence[Variable], point_count: int) -> None:
        self.solutions = {
            variable: np.full((point_count, *variable.shape), np.nan, complex if variable.is_complex() else float)
            for variable in variables
        }
        self.objectives = np.full(point_count, np.nan)
        self.gaps = np.full(point_count, np.nan)
        self.statuses: list[str] = []
        self.failure_messages: list[str] = []

    def record(self, outcome: Outcome, gap: float | None) -> None:
        """Add the next point. Its solution is read from the variables."""
        index = len(self.statuses)
        self.statuses.append(outcome.status)
        if outcome.status != OPTIMAL:
            self.failure_messages.append(outcome.message)
        if outcome.value is not None:
            self.objectives[index] = outcome.value
        if not outcome.has_point:
            return
        if gap is not None:
            self.gaps[index] = gap
        for variable, solutions in self.solutions.items():
            solutions[index] = dense(variable.value)


def follow_parameter(
    runner: Runner,
    variables: Sequence[Variable],
    parameter: Parameter,
    values: Any,
    options: Options,
) -> Path:
    """Solve at each of the values, or at the default weights if they are None. The parameter keeps the last value.

    `variables` are the user's, whose values the path records.
    """
    formulation = runner.formulation
    form_at = partial(_form_at, formulation, parameter)
    if values is None:
        values = _default_values(parameter, form_at)
    values = _checked_values(parameter, values)

    recorder = _PathRecorder(variables, len(values))
    # A sweep writes to the model's own variables, which after a rewrite are not the user's.
    sweep = None if runner.model.links else sweep_for(parameter, formulation, form_at, options)
    for index, value in enumerate(_with_progress(values, f"path in {parameter}")):
        # The sweep needs an optimal point to start from. The last point is an ordinary solve too, so that it leaves the
        # problem with a result of its own.
        may_sweep = 0 < index < len(values) - 1 and recorder.statuses[-1] == OPTIMAL
        with substituted([parameter], [np.asarray(value)]):
            outcome = sweep.solve(float(value)) if sweep is not None and may_sweep else None
            if outcome is None:
                outcome = runner.solve_afresh(options, Budget(options.time_limit))
        recorder.record(outcome, gap_on_path(outcome, runner.model))
    parameter.value = values[-1].copy()

    failures = recorder.failure_messages
    if failures:
        message = f"{len(failures)} of {len(values)} points of the path are not optimal. The first: {failures[0]}"
        warnings.warn(message, SolverWarning, stacklevel=3)
    return Path(parameter, values, recorder.solutions, recorder.objectives, recorder.gaps, tuple(recorder.statuses))


def _with_progress(values: Array, title: str) -> Iterable[Any]:
    """Wrap the values in a progress bar, but only where a person can see it.

    Elsewhere even a disabled tqdm would start a thread, and make a lock between processes.
    """
    if "ipykernel" in sys.modules:
        # `tqdm.auto` would make this choice too, but it warns if the notebook has no widgets.
        module = "tqdm.notebook" if find_spec("ipywidgets") else "tqdm"
    elif has_terminal():
        module = "tqdm"
    else:
        return values
    return imported(module).tqdm(values, desc=title, delay=1, leave=False)


def _default_values(parameter: Parameter, form_at: Callable[[float], CanonicalForm]) -> Array:
    if parameter.shape:
        raise ValueError(f"{parameter} is not a weight of a norm penalty, so solve_path needs its values.")
    return zeroing_weight(form_at, str(parameter)) * _DEFAULT_FRACTIONS


def _checked_values(parameter: Parameter, values: Any) -> Array:
    """Return a copy of the values as an array, after checking that the parameter can take each of them."""
    what = "The path's list of values"
    values = np.array(as_real_or_complex(values, what)[0] if parameter.is_complex() else as_numbers(values, what))
    if values.shape[1:] != parameter.shape or not values.ndim or not len(values):
        raise ValueError(f"The values must be a list of values of shape {parameter.shape}, not {values.shape}.")
    # The values that a real scalar can take form an interval, so its two extremes suffice.
    is_interval = not parameter.shape and parameter.is_real() and parameter.is_integer is None
    to_check = (values.min(), values.max()) if is_interval else values
    for value in to_check:
        parameter.checked(value)
    return values


def _form_at(formulation: Formulation, parameter: Parameter, weight: float) -> CanonicalForm:
    with substituted([parameter], [np.array(weight)]):
        return formulation.canonical_form()
