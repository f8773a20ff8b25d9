"""Derivatives of the solution in the parameters, from the optimality conditions of the list of terms.

A derivative takes two linear steps:

1. `Perturbation` turns a change in the parameters into a `Disturbance` of the optimality conditions.
2. `Sensitivity` solves the linearised conditions for the change in the solution.

A gradient takes the transposes of the same steps, in reverse order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.subgradients import all_subgradients
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.solvers.sensitivity.analysis import Sensitivity
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain import wording
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.rewrites.links import checked_derivative
from hpmodel.canon.terms import LoweredTerm, TermList
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Parameter, Variable, substituted
from hpmodel.lazy import cached_property
from hpmodel.solving import driver
from hpmodel.solving.derivatives.perturbation import Disturbance, Perturbation
from hpmodel.solving.options import Options

_NOT_DIFFERENTIABLE = "The answer is not differentiable here"


@dataclass(eq=False)
class Derivatives:
    """The derivatives of one solution. Nothing is worked out until it is asked for.

    Attributes
    ----------
    variables
        The user's variables, without those that compound constraints add.
    parameter_values, terms, form
        The parameters' values at the time of the solve, and the model at those values.
    certificate
        The solution and its multipliers.
    """

    formulation: Formulation
    variables: Sequence[Variable]
    parameter_values: Sequence[Any]
    terms: TermList
    form: CanonicalForm
    certificate: Certificate

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        form = self.form
        subgradients = all_subgradients(form, self.certificate)
        multipliers = form.multipliers(subgradients)
        # NaN asks `Sensitivity` to use the term's gradient, except where the solver has given a multiplier.
        for term in form.smooth.terms:
            multipliers[term.multiplier_indices] = np.nan
        for term, (_, multiplier) in zip(self.certificate.absorbed_terms, subgradients[len(form.nonsmooth) :]):
            multipliers[term.multiplier_indices] = multiplier
        # The terms are taken before they are simplified, since that algebra depends on the parameters' values.
        backend_terms = [term.backend_term(self.terms.placement) for term in self.terms.stacked()]
        return Sensitivity(backend_terms, self.terms.linear, self.certificate.x, multipliers)

    @cached_property
    def perturbation(self) -> Perturbation:
        return Perturbation(self.terms, self.formulation.objective, self.certificate.x, self._sensitivity.multipliers)

    @np.errstate(all="ignore")
    def backward(self) -> str:
        """Set each parameter's `gradient` from the variables' `gradient`. Returns a warning, or an empty string."""
        parameters = self.formulation.parameters
        variable_gradients = [checked_derivative(variable, "gradient", default=1.0) for variable in self.variables]
        weights = self._on_unknowns(variable_gradients)
        with substituted(parameters, self.parameter_values):
            gradients = self.perturbation.backward(*self._sensitivity.adjoint(weights))
            # A kink that some direction meets is met by almost every direction, so one random direction finds it.
            generator = np.random.default_rng(0)
            probe = {id(parameter): _random_change(parameter, generator) for parameter in parameters}
            warning = self._warning(self.perturbation.forward(probe), is_watched=weights != 0)
        for parameter in parameters:
            gradient = gradients.get(id(parameter), np.zeros(parameter.shape))
            parameter.gradient = gradient[()] + 0.0
        return warning

    @np.errstate(all="ignore")
    def forward(self) -> str:
        """Set each variable's `delta` from the parameters' `delta`. Returns a warning, or an empty string."""
        parameters = self.formulation.parameters
        deltas = {}
        for parameter in parameters:
            delta = checked_derivative(parameter, "delta", default=0.0)
            if delta.any():
                deltas[id(parameter)] = delta
        with substituted(parameters, self.parameter_values):
            disturbance = self.perturbation.forward(deltas)
        x_change = self._sensitivity.solution_change(disturbance.gradient_change, disturbance.shifts)
        for variable in self.variables:
            variable.delta = self.form.value_of(variable, x_change)[()] + 0.0
        is_watched = self._on_unknowns([np.ones(variable.shape) for variable in self.variables]) != 0
        return self._warning(disturbance, is_watched)

    def _on_unknowns(self, variable_gradients: list[Array]) -> Array:
        """Turn a gradient in the variables into one in the unknowns. Entries that share an unknown add up."""
        total = np.zeros(self.form.size)
        for variable, gradient in zip(self.variables, variable_gradients):
            if variable.pattern is not None:
                gradient = gradient * variable.pattern
            np.add.at(total, self.form.columns[variable], gradient.ravel())
        return total

    def _warning(self, disturbance: Disturbance, is_watched: Array) -> str:
        """Say why the watched unknowns have no derivative along this disturbance, or return an empty string."""
        if not self._sensitivity.is_unique(is_watched):
            return f"{_NOT_DIFFERENTIABLE}: it is not unique. A ridge term would make it so."
        is_at_kink = self._sensitivity.kinked_entries(disturbance.gradient_change, disturbance.shifts, is_watched)
        names = [f"the kink of {atom}" for atom in disturbance.kinked_atoms]
        names += [_name_of_kink(term) for term in self.terms.terms if _has_marked_entry(term, is_at_kink)]
        if not names:
            return ""
        cause = f"it is on the verge of meeting or leaving {wording.listed(names, joint='; ')}"
        return f"{_NOT_DIFFERENTIABLE}: {cause}. The derivative is that of one side."


@np.errstate(all="ignore")
def gradient_of_optimum(formulation: Formulation, parameter: Parameter) -> Array:
    """Solve the model, and return the gradient of its optimal value in a parameter, or NaN if there is no solution.

    By the envelope theorem, that is the gradient of the Lagrangian in the parameter. No variable is changed.
    """
    values = formulation.parameter_values()
    terms = formulation.terms(values)
    form = formulation.canonical_form(terms)
    certificate = driver.run(Choice(form), Options(warm_start=False), Budget()).certificate
    if certificate is None:
        return np.full(parameter.shape, np.nan)
    gradients = Derivatives(formulation, (), values, terms, form, certificate).perturbation.lagrangian_gradients
    return formulation.objective.sense * gradients.get(id(parameter), np.zeros(parameter.shape))


def _has_marked_entry(term: LoweredTerm, marks: Array) -> bool:
    if marks[term.entry_numbers].any():
        return True
    return term.epigraph_numbers is not None and bool(marks[term.epigraph_numbers].any())


def _name_of_kink(term: LoweredTerm) -> str:
    source = term.sources[0]
    if isinstance(source, Expression) and term.function.is_polyhedral:
        return f"the kink of {source.args[0]}"
    return str(source)


def _random_change(parameter: Parameter, generator: np.random.Generator) -> Array:
    """Return a random change of about the size of the parameter's finite entries, or of size one if they are zero."""
    magnitudes = np.abs(dense(parameter.value))
    size = np.max(magnitudes, initial=0.0, where=np.isfinite(magnitudes))
    if size == 0:
        size = 1.0
    return np.asarray(size * generator.standard_normal(parameter.shape))
