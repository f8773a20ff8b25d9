"""Derivatives of the answer in the parameters, from the optimality conditions.

With S the system of `Sensitivity`, a change in the parameters moves x by -S^-1 times the change in the conditions.
For the gradient, one solve gives the weights of those conditions, and `pulled_back` takes them to the parameters.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.judge.certificates import Certificate, Subgradients
from hpmodel.backend.judge.residuals import CompositeCertificate
from hpmodel.backend.linear.arrays import Array, dense, largest
from hpmodel.backend.solvers.sensitivity import Sensitivity, all_subgradients, kinks
from hpmodel.canon import wording
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.plain import Plain
from hpmodel.canon.pullback import pulled_back
from hpmodel.expressions.data import as_numbers
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Parameter, Variable, holding
from hpmodel.lazy import cached_property

_NUDGE = 1e-5  # of a parameter, in a central difference of the conditions; it is exact where they are affine in it
_EXACT_BLUR, _INTERIOR_BLUR = 1e-7, 3e-5  # how near a kink counts as on it, after each kind of solver


class Derivatives:
    """Of one answer. Nothing is worked out until it is asked for."""

    def __init__(
        self,
        formulation: Formulation,
        lowered: tuple[Lowering, Affine],
        form: CanonicalForm,
        certificate: Certificate,
    ) -> None:
        self.formulation, self.lowered, self.form, self.certificate = formulation, lowered, form, certificate
        self.parameters, self.blur = (
            formulation.parameters,
            _INTERIOR_BLUR if isinstance(certificate, CompositeCertificate) else _EXACT_BLUR,
        )
        self.values = [np.array(dense(parameter.value)) for parameter in self.parameters]

    @cached_property
    def _pairs(self) -> Subgradients:
        return all_subgradients(self.form, self.certificate)

    @cached_property
    def _plain(self) -> Plain:
        return Plain(*self.lowered)

    @cached_property
    def _system(self) -> Sensitivity:
        known = self.form.by_source(self._pairs)
        return Sensitivity(
            self._plain.smooth, self._plain.terms, self.certificate.x, self._plain.multipliers(known), self.blur
        )

    @cached_property
    def _kinks(self) -> list[str]:
        form, found = self.form, []
        for number, rows in enumerate(kinks(form, self._system.point, self._pairs, self.blur)):
            if not rows.any():
                continue
            if number >= 1 + bool(form.rows):
                found.append(wording.title(form.nonsmooth[number]))
                continue
            keys = form.size + form.polyhedron.live_rows[rows] if number else np.flatnonzero(rows)
            named = [
                str(c.source) for c in form.polyhedron.claims if c.source is not None and np.isin(c.keys, keys).any()
            ]
            sources = wording.listed(form.polyhedron.row_sources) if number else wording.names_at(form, rows)
            found += named or [f"the kink of {sources}"]
        return found

    def complaint(self, is_unique: bool) -> str:
        if self._kinks:
            cause = f"it is on the verge of meeting or leaving {wording.listed(self._kinks, joint='; ')}"
            return f"The answer is not differentiable here: {cause}. The derivative is that of one side."
        return (
            ""
            if is_unique
            else "The answer is not differentiable here: it is not unique. A ridge term would make it so."
        )

    @np.errstate(all="ignore")
    def backward(self) -> str:
        """Set each parameter's `gradient`. Returns a complaint, or nothing."""
        seed = np.zeros(self.form.size)
        for variable in self.form.variables:
            weights = np.ravel(_given(variable, "gradient", 1.0))
            np.add.at(
                seed,
                self.form.columns[variable],
                weights if variable.pattern is None else weights * variable.pattern.ravel(),
            )
        with holding(self.parameters, self.values):
            move, is_unique = self._system.solve(-seed)
            gradients = pulled_back(self.formulation, self._plain, self._system, move)
            complaint = self.complaint(is_unique)
        for parameter in self.parameters:
            parameter.gradient = gradients.get(id(parameter), np.zeros(parameter.shape))[()] + 0.0
        return complaint

    @np.errstate(all="ignore")
    def forward(self) -> str:
        """Set each variable's `delta`. Returns a complaint, or nothing."""
        deltas = [_given(parameter, "delta", 0.0) for parameter in self.parameters]
        sizes = [(largest(value) or 1.0) / largest(delta) for value, delta in zip(self.values, deltas) if delta.any()]
        nudge, ends = _NUDGE * min(sizes, default=1.0), []
        with holding(self.parameters, self.values):
            system = self._system
        for side in (nudge, -nudge):
            with holding(self.parameters, [value + side * delta for value, delta in zip(self.values, deltas)]):
                nudged = Plain(*self.formulation.lowered(), like=self._plain)
                ends.append(system.conditions(nudged.smooth, nudged.terms))
        move, is_unique = system.respond([(above - below) / (2 * nudge) for above, below in zip(*ends)])
        for variable in self.form.variables:
            own = move[self.form.columns[variable]].reshape(variable.shape)
            variable.delta = (own if variable.pattern is None else own * variable.pattern)[()]
        return self.complaint(is_unique)


def _given(leaf: Parameter | Variable, name: str, default: float) -> Array:
    value = getattr(leaf, name)
    numbers = dense(as_numbers(default if value is None else value, f"The {name} of {leaf}"))
    if numbers.shape not in ((), leaf.shape):
        raise ValueError(f"The {name} of {leaf} must have shape {leaf.shape}, not {numbers.shape}.")
    return np.broadcast_to(numbers, leaf.shape)
