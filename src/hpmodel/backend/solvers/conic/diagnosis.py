"""Hints for the prover, from an engine that has claimed or failed to solve a cone program."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, largest
from hpmodel.backend.solvers.conic.auxiliary import feasibility, recession
from hpmodel.backend.solvers.conic.form import ConeForm
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram, Engine
from hpmodel.backend.solvers.general.newton_step import Candidate, CompositeTerms

_PROOF, _FEASIBLE = 1e-9, 1e-8  # the accuracy that is asked of an auxiliary program, and that its point must have
_DESCENT = 0.5  # the optimum of the program of rays is either minus one or zero
_PRESENT = 1e-2  # of their total, which is at most one: smaller multipliers show that none cancel


class Diagnosis:
    def __init__(self, composite: CompositeTerms, engine: Engine) -> None:
        self.composite, self.prover, self.engine = composite, composite.prover, engine
        self.is_diagnosed = self.has_sought_point = False

    def diagnose(self, model: QuadraticModel, form: ConeForm, found: list[Candidate]) -> None:
        """Raise `Infeasible` or `Unbounded` if that is why the engine failed."""
        is_first, self.is_diagnosed = not self.is_diagnosed, True
        self._seek_feasible_point(model, form)
        for candidate in found:  # A logarithm's fall shows only in where the iterates went.
            self.prover.try_descent(model.point, candidate.x - model.x, self.composite.units, model.budget)
        if is_first and form.program.linear.any():
            program = recession(form.program)
            for answer in self.engine(program, _PROOF, model.budget):
                if program.linear @ answer.x < -_DESCENT:
                    self.try_ray(model, form, answer)

    def try_ray(self, model: QuadraticModel, form: ConeForm, answer: Answer) -> None:
        self._seek_feasible_point(model, form)
        self.prover.try_ray(model.point, form.direction(answer), self.composite.units, model.budget)

    def try_multipliers(self, model: QuadraticModel, form: ConeForm, z: Array) -> None:
        hints, program = [z], form.program
        if program.offset @ z < 0 and any(block.cone.kind is ConeKind.SEMIDEFINITE for block in program.blocks):
            hints = [*self._centred(model, program, z), z]
        for hint in hints:
            self.prover.try_multipliers(form.multipliers(hint, is_ray=True), self.composite.units, model.budget)

    def _centred(self, model: QuadraticModel, program: ConeProgram, z: Array) -> Iterator[Array]:
        """The multipliers, moved towards the centre of all that cancel. Their matrices then have a clear rank."""
        homogeneous, rows = feasibility(replace(program, offset=np.zeros(len(z))))
        for answer in islice(self.engine(homogeneous, _PROOF, model.budget), 1):
            centre, margin = answer.z[rows], -(program.offset @ z)
            if answer.claim is Claim.SOLVED and largest(centre) > _PRESENT / len(z):
                loss = max(float(program.offset @ centre), 0.0)
                yield z + centre * min(largest(z) / largest(centre), np.divide(margin, 2 * loss))

    def _seek_feasible_point(self, model: QuadraticModel, form: ConeForm) -> None:
        if self.has_sought_point or not form.program.blocks:
            return
        self.has_sought_point = True
        program, rows = feasibility(form.program)
        for answer in self.engine(program, _PROOF, model.budget):
            if answer.claim is Claim.SOLVED and np.isfinite(answer.x).all() and np.isfinite(answer.z).all():
                self.try_multipliers(model, form, answer.z[rows])
                if program.linear @ answer.x <= _FEASIBLE:
                    self.prover.offer_point(form.point(answer))
                    return
