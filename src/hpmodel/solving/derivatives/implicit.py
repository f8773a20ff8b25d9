"""Derivatives of the answer in the parameters, from the optimality conditions of the list of terms.

`Perturbation` turns a change in the parameters into a disturbance of those conditions, and `Sensitivity` turns that
into a move of the answer. The gradient takes the same two steps backwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.judge.certificates import Certificate
from hpmodel.backend.judge.subgradients import all_subgradients
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.solvers.sensitivity.analysis import Sensitivity
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain import wording
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.terms import LoweredTerm, TermList
from hpmodel.expressions.data import as_numbers
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Parameter, Variable, substituted
from hpmodel.lazy import cached_property
from hpmodel.solving import driver
from hpmodel.solving.derivatives.perturbation import Perturbation
from hpmodel.solving.options import Options

_NOT_DIFFERENTIABLE = "The answer is not differentiable here"


@dataclass(eq=False)
class Derivatives:
    """Of one answer. Nothing is worked out until it is asked for."""

    formulation: Formulation
    variables: Sequence[Variable]  # the user's own
    values: Sequence[Any]  # of the parameters, at the time of the solve
    terms: TermList
    form: CanonicalForm
    certificate: Certificate

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        form, certificate = self.form, self.certificate
        subgradients = all_subgradients(form, certificate)
        multipliers = form.multipliers(subgradients)
        for term in form.smooth.terms:
            multipliers[term.numbers] = np.nan
        for term, (_, multiplier) in zip(certificate.absorbed, subgradients[len(form.nonsmooth) :]):
            multipliers[term.numbers] = multiplier
        placed = [term.placed(self.terms.placement) for term in self.terms.stacked()]
        return Sensitivity(placed, self.terms.linear, certificate.x, multipliers)

    @cached_property
    def perturbation(self) -> Perturbation:
        return Perturbation(self.terms, self.formulation.objective, self.certificate.x, self._sensitivity.multipliers)

    @np.errstate(all="ignore")
    def backward(self) -> str:
        """Set each parameter's `gradient`. Returns a complaint, or nothing."""
        parameters, generator = self.formulation.parameters, np.random.default_rng(0)
        weights = self._on_unknowns([_given(variable, "gradient", 1.0) for variable in self.variables])
        with substituted(parameters, self.values):
            gradients = self.perturbation.backward(*self._sensitivity.adjoint(weights))
            # A kink that some direction meets is met by almost every direction.
            probe = {id(each): _random_change(each, generator) for each in parameters}
            complaint = self._complaint(*self.perturbation.forward(probe), weights != 0)
        for parameter in parameters:
            parameter.gradient = gradients.get(id(parameter), np.zeros(parameter.shape))[()] + 0.0
        return complaint

    @np.errstate(all="ignore")
    def forward(self) -> str:
        """Set each variable's `delta`. Returns a complaint, or nothing."""
        parameters = self.formulation.parameters
        deltas = {id(parameter): _given(parameter, "delta", 0.0) for parameter in parameters}
        with substituted(parameters, self.values):
            force, shifts, kinked = self.perturbation.forward({key: d for key, d in deltas.items() if d.any()})
        move = self._sensitivity.move(force, shifts)
        for variable in self.variables:
            own = move[self.form.columns[variable]].reshape(variable.shape)
            variable.delta = (own if variable.pattern is None else own * variable.pattern)[()] + 0.0
        watched = self._on_unknowns([np.ones(variable.shape) for variable in self.variables]) != 0
        return self._complaint(force, shifts, kinked, watched)

    def _on_unknowns(self, weights: list[Array]) -> Array:
        total = np.zeros(self.form.size)
        for variable, own in zip(self.variables, weights):
            inside = own if variable.pattern is None else own * variable.pattern
            np.add.at(total, self.form.columns[variable], inside.ravel())
        return total

    def _complaint(self, force: Array, shifts: Array, kinked: list[Expression], watched: Array) -> str:
        if not self._sensitivity.is_unique(watched):
            return f"{_NOT_DIFFERENTIABLE}: it is not unique. A ridge term would make it so."
        marks = self._sensitivity.kinks(force, shifts, watched)
        names = [f"the kink of {atom}" for atom in kinked]
        names += [_name(term) for term in self.terms.terms if _is_marked(term, marks)]
        if not names:
            return ""
        cause = f"it is on the verge of meeting or leaving {wording.listed(names, joint='; ')}"
        return f"{_NOT_DIFFERENTIABLE}: {cause}. The derivative is that of one side."


@np.errstate(all="ignore")
def gradient_of_optimum(formulation: Formulation, parameter: Parameter) -> Array:
    """By the envelope theorem it is the parameter's price. No variable is changed."""
    values = formulation.snapshot()
    terms = formulation.terms(values)
    form = formulation.canonical_form(terms)
    certificate = driver.run(Choice(form), Options(warm_start=False), Budget()).certificate
    if certificate is None:
        return np.full(parameter.shape, np.nan)
    prices = Derivatives(formulation, (), values, terms, form, certificate).perturbation.prices
    return formulation.objective.sense * prices.get(id(parameter), np.zeros(parameter.shape))


def _is_marked(term: LoweredTerm, marks: Array) -> bool:
    return bool(marks[term.numbers].any() or (term.epigraph_numbers is not None and marks[term.epigraph_numbers].any()))


def _name(term: LoweredTerm) -> str:
    source = term.sources[0]
    if isinstance(source, Expression) and term.function.is_polyhedral:
        return f"the kink of {source.args[0]}"
    return str(source)


def _random_change(parameter: Parameter, generator: np.random.Generator) -> Array:
    """Of about the size of the parameter's own entries, whatever its units."""
    sizes = np.abs(dense(parameter.value))
    size = np.max(sizes, initial=0.0, where=np.isfinite(sizes)) or 1.0
    return np.asarray(size * generator.standard_normal(parameter.shape))


def _given(leaf: Parameter | Variable, name: str, default: float) -> Array:
    value = getattr(leaf, name)
    numbers = dense(as_numbers(default if value is None else value, f"The {name} of {leaf}"))
    if numbers.shape not in ((), leaf.shape):
        raise ValueError(f"The {name} of {leaf} must have shape {leaf.shape}, not {numbers.shape}.")
    return np.broadcast_to(numbers, leaf.shape)
