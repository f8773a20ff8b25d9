"""Find out whether an engine failed because the model is infeasible or unbounded.

This module only gathers hints: rough rays, multipliers and feasible points. The prover turns a good hint into a
proof, and then raises `Infeasible` or `Unbounded`. A bad hint has no effect.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.solvers.conic.auxiliary import feasibility_program, recession_program
from hpmodel.backend.solvers.conic.form import ConeForm
from hpmodel.backend.solvers.conic.program import ConeProgram, Engine, EngineAnswer, EngineClaim
from hpmodel.backend.solvers.general.newton_step import Candidate, CompositeTerms

# The auxiliary programs are solved to this accuracy, since their answers are to become proofs.
_AUXILIARY_TOLERANCE = 1e-9

# A point counts as feasible if the feasibility program leaves no larger a violation than this.
_FEASIBLE_VIOLATION = 1e-8

# The recession program's optimum is either -1 or 0, so a value below the midpoint shows a ray of descent.
_DESCENT_THRESHOLD = -0.5

# The homogeneous program's multipliers add up to one at most. If all are below this fraction of an even split, they
# only approximate zero, and no others cancel.
_LEAST_CENTRE = 1e-2


class Diagnosis:
    """The search for a proof during one solve. Each of the two auxiliary programs is solved once at most."""

    def __init__(self, composite: CompositeTerms, engine: Engine) -> None:
        self.composite = composite
        self.prover = composite.prover
        self.engine = engine
        self.has_diagnosed = False
        self.has_sought_point = False

    def diagnose(self, model: QuadraticModel, form: ConeForm, candidates: list[Candidate]) -> None:
        """Raise `Infeasible` or `Unbounded` if that is why the engine failed."""
        is_first_time = not self.has_diagnosed
        self.has_diagnosed = True
        self._seek_feasible_point(model, form)

        # A logarithm falls without bound along rays that have no linear descent, so only the iterates can show them.
        for candidate in candidates:
            self.prover.try_recent_move(model.point, candidate.x - model.x, self.composite.units, model.budget)

        if is_first_time and form.program.linear.any():
            program = recession_program(form.program)
            for answer in self.engine(program, _AUXILIARY_TOLERANCE, model.budget):
                if answer.claim is not EngineClaim.CUT_SHORT and program.linear @ answer.x < _DESCENT_THRESHOLD:
                    self.try_ray(model, form, answer)

    def try_ray(self, model: QuadraticModel, form: ConeForm, answer: EngineAnswer) -> None:
        """Raise `Unbounded` if the answer's x leads to a proof, which needs a feasible point as well."""
        self._seek_feasible_point(model, form)
        self.prover.try_ray(model.point, form.direction(answer), self.composite.units, model.budget)

    def try_multipliers(self, model: QuadraticModel, form: ConeForm, z: Array) -> None:
        """Raise `Infeasible` if z leads to a proof. It should nearly satisfy G'z = 0 and h'z < 0."""
        program = form.program
        hints = [z]
        if program.offset @ z < 0 and any(block.cone.kind is ConeKind.SEMIDEFINITE for block in program.blocks):
            centred = self._centred(model, program, z)
            if centred is not None:
                hints = [centred, z]
        for hint in hints:
            self.prover.try_multipliers(form.multipliers(hint, is_ray=True), self.composite.units, model.budget)

    def _centred(self, model: QuadraticModel, program: ConeProgram, z: Array) -> Array | None:
        """Return z moved towards the centre of all multipliers with G'z = 0, so that its matrices have a clear rank.

        An interior method finds that centre as the multipliers of the feasibility program with h = 0.
        """
        homogeneous, original_rows = feasibility_program(replace(program, offset=np.zeros(len(z))))
        answers = self.engine(homogeneous, _AUXILIARY_TOLERANCE, model.budget)
        answer = next((answer for answer in answers if answer.claim is not EngineClaim.CUT_SHORT), None)
        if answer is None or answer.claim is not EngineClaim.SOLVED:
            return None
        centre = answer.z[original_rows]
        if not max_abs(centre) > _LEAST_CENTRE / len(z):
            return None

        # The move is no larger than z itself, and gives up at most half of the margin -h'z.
        margin = -(program.offset @ z)
        margin_loss = max(float(program.offset @ centre), 0.0)
        length = min(max_abs(z) / max_abs(centre), np.divide(margin, 2 * margin_loss))
        return z + centre * length

    def _seek_feasible_point(self, model: QuadraticModel, form: ConeForm) -> None:
        """Solve the feasibility program, which gives the prover a feasible point or a hint that there is none."""
        if self.has_sought_point or not form.program.blocks:
            return
        self.has_sought_point = True
        program, original_rows = feasibility_program(form.program)
        for answer in self.engine(program, _AUXILIARY_TOLERANCE, model.budget):
            if answer.claim is EngineClaim.SOLVED and answer.is_finite:
                self.try_multipliers(model, form, answer.z[original_rows])
                violation = program.linear @ answer.x
                if violation <= _FEASIBLE_VIOLATION:
                    self.prover.offer_point(form.point(answer))
                    return
