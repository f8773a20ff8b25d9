"""Solve a Newton subproblem in one go with an engine for cone programs, until an answer passes the judge's test."""

from __future__ import annotations

from collections.abc import Iterator

from hpmodel.backend.budget import STOPS, UNNOTICED_WORK, GaveUp, Stalled
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.solvers.conic.diagnosis import Diagnosis
from hpmodel.backend.solvers.conic.finishing import finished, unfinished
from hpmodel.backend.solvers.conic.form import ConeForm
from hpmodel.backend.solvers.conic.program import Engine, EngineClaim
from hpmodel.backend.solvers.conic.scales import Scales
from hpmodel.backend.solvers.general.lagrangian.outer import AugmentedLagrangian
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, best_of

# An answer with a larger relative error than this is not worth polishing.
_POLISHABLE_ERROR = 1e-3

# A first answer within this factor of the wanted accuracy is polished at once, which may spare a second run.
_NEAR_MISS_FACTOR = 30

# That early polishing may spend this fraction of the work done so far.
_EARLY_POLISHING_WORK = 0.3

# It may always spend this many operations, which is a few Newton steps on a small model.
_LEAST_POLISHING_WORK = 2e7

# The last polishing may spend this multiple of the work of all the runs.
_POLISHING_WORK = 2

# An answer with smaller residuals than this shows the true sizes of x and the multipliers.
_TELLING_RESIDUAL = 1e-2

# A variable that reaches this multiple of its scale shows the scale to be wrong.
_OUTGROWN_FACTOR = 100

# After a claim of infeasibility or unboundedness that could not be proved, all scales grow by this factor.
_WIDENING_FACTOR = 1e3

# The scales are widened at most this often, since each time costs a run of the engine.
_MOST_WIDENINGS = 5


class ConicMethod:
    """The method for quadratic models that every solver with an engine shares.

    Steps:
        1. Write the model as a scaled cone program, and run the engine.
        2. Finish each answer and have it judged. Polish a near miss by the augmented Lagrangian method.
        3. If the first run ends far from a solution, look for a proof of infeasibility or unboundedness.
        4. Repeat steps 1 and 2 in other scales, until an answer passes.
        5. If none does, polish the best.

    Attributes
    ----------
    keeps_logarithms
        Whether the engine takes logarithms, entropies and powers in its objective as they are.
    scales
        The scales to try first, which are the last that succeeded.
    has_fallen_short
        Whether the answer to the last model missed its accuracy, even after polishing.
    has_false_claim
        Whether the engine has claimed infeasibility or unboundedness since the scales last widened.
    """

    def __init__(self, composite: CompositeTerms, engine: Engine, keeps_logarithms: bool = False) -> None:
        self.composite = composite
        self.system = composite.system
        self.engine = engine
        self.keeps_logarithms = keeps_logarithms
        self.lagrangian = AugmentedLagrangian(composite)
        self.diagnosis = Diagnosis(composite, engine)
        self.scales = Scales.from_units(self.system, composite.units)
        self.has_fallen_short = False
        self.has_false_claim = False

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        """Return the best answer found. Raises `GaveUp`, `Infeasible` or `Unbounded` if there is none."""
        if self.has_fallen_short:
            raise GaveUp("left an answer that polishing could not finish")
        if model.point.smooth.is_quadratic:
            # The next model would be this one again, so a rough answer saves nothing.
            accuracy = Accuracy(accuracy.finest, accuracy.finest)

        candidates: list[Candidate] = []
        try:
            self._search(model, accuracy, candidates)
        except Stalled:
            if not candidates:
                raise
        if not candidates:
            raise GaveUp("found no answer")

        best = best_of(*candidates)
        if best.error > max(_POLISHABLE_ERROR, accuracy.enough):
            raise GaveUp(f"ended at a relative error of {best.error:.1e}")
        self.has_fallen_short = best.error > accuracy.enough
        return best

    def _search(self, model: QuadraticModel, accuracy: Accuracy, candidates: list[Candidate]) -> None:
        """Append to `candidates` until one is good enough. The caller keeps the list if the budget runs out."""
        work_before = model.budget.total
        for scales in self._scales_to_try(model, candidates):
            # 1. Write the cone program, and run the engine, unless earlier runs have used up the allowance.
            if _has_polishable(candidates):
                # Such an answer shows the true scales, which the next solver would not know.
                model.budget.report_error(best_of(*candidates).error)
            model.budget.spend(0)
            form = ConeForm(self.system, model, scales, self.keeps_logarithms)
            for candidate in self._run_engine(model, form, accuracy):
                # 2. Accept an answer that passes, or a near miss that passes once it is polished.
                candidates.append(candidate)
                is_near_miss = accuracy.enough < candidate.error < _NEAR_MISS_FACTOR * accuracy.enough
                if is_near_miss and len(candidates) == 1:
                    with model.budget.capped(max(_EARLY_POLISHING_WORK * model.budget.spent, _LEAST_POLISHING_WORK)):
                        candidates.append(self.lagrangian.polish(model, candidate, accuracy.finest))
                if candidates[-1].error <= accuracy.enough:
                    self.scales = scales
                    return

            # 3. Ask why the first run failed, before step 4 goes on to other scales.
            if scales is self.scales and not _has_polishable(candidates):
                self.diagnosis.diagnose(model, form, candidates)

        # 5. Polish the best answer.
        if _has_polishable(candidates):
            model.budget.renew()
            with model.budget.capped(max(_POLISHING_WORK * (model.budget.total - work_before), UNNOTICED_WORK)):
                candidates.append(self.lagrangian.polish(model, best_of(*candidates), accuracy.finest))

    def _run_engine(self, model: QuadraticModel, form: ConeForm, accuracy: Accuracy) -> Iterator[Candidate]:
        """Yield each of the engine's solutions, finished and judged. Its other claims go to the diagnosis."""
        for answer in self.engine(form.program, accuracy.finest, model.budget):
            if not answer.is_finite:
                continue
            if answer.claim in (EngineClaim.UNBOUNDED, EngineClaim.INFEASIBLE):
                # A true claim is proved below, which raises and ends the solve.
                self.has_false_claim = True

            if answer.claim is EngineClaim.CUT_SHORT:
                # The engine raises its stop next. Judging the point keeps it, if it is the best so far.
                unfinished(self.composite, model, form.point(answer), form.multipliers(answer.z))
            elif answer.claim is EngineClaim.DOUBTFUL:
                self.diagnosis.diagnose(model, form, [])
            elif answer.claim is EngineClaim.UNBOUNDED:
                self.diagnosis.try_ray(model, form, answer)
            elif answer.claim is EngineClaim.INFEASIBLE:
                self.diagnosis.try_multipliers(model, form, answer.z[: form.program.height])
            else:
                yield self._finished(model, form.point(answer), form.multipliers(answer.z), accuracy.finest)

    def _finished(self, model: QuadraticModel, x: Array, multipliers: list[Array], tolerance: float) -> Candidate:
        try:
            return finished(self.composite, model, x, multipliers, tolerance)
        except STOPS:
            # A point that has been snapped and not yet restored is worse than the engine's own.
            unfinished(self.composite, model, x, multipliers)
            raise

    def _scales_to_try(self, model: QuadraticModel, candidates: list[Candidate]) -> Iterator[Scales]:
        """Yield the estimated scales, then those that the best answer shows, then wider ones, and then none at all.

        The caller appends to `candidates` after each, so every choice sees the answers so far.
        """
        yield self.scales

        if candidates:
            best = best_of(*candidates)
            if max(best.residuals.primal, best.residuals.dual) < _TELLING_RESIDUAL:
                multipliers = [multiplier for _, multiplier in best.pairs]
                self.composite.units = self.system.refitted_scales(
                    self.composite.units, best.x, multipliers, is_steady=True
                )
                yield Scales.seen_at(self.system, self.composite.units, best.x)

        yield from self._wider_scales(model, candidates)

        yield Scales.unscaled(self.system)

    def _wider_scales(self, model: QuadraticModel, candidates: list[Candidate]) -> Iterator[Scales]:
        """Yield ever wider scales, while there are signs that the solution is far larger than was expected.

        The signs are an answer far outside its scales, or no answer but a claim that could not be proved.
        """
        scales = self.scales
        seen_count = 0
        for _ in range(_MOST_WIDENINGS):
            new_points = [candidate.x for candidate in candidates[seen_count:]]
            growths = [max_abs(x / scales.columns) for x in new_points]
            largest_growth = max(growths, default=0.0)
            if largest_growth > _OUTGROWN_FACTOR:
                farthest = new_points[growths.index(largest_growth)]
                scales = scales.grown_to(self.system, farthest, model.gradient)
            elif self.has_false_claim and not new_points:
                scales = scales.times(_WIDENING_FACTOR)
            else:
                return
            seen_count = len(candidates)
            self.has_false_claim = False
            yield scales


def _has_polishable(candidates: list[Candidate]) -> bool:
    return bool(candidates) and best_of(*candidates).error <= _POLISHABLE_ERROR
