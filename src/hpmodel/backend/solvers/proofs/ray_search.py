"""The search for a chain of rays that proves unboundedness, starting from one rough direction."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.system import TermSystem
from hpmodel.backend.judge.unboundedness import RayTests
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.solvers.proofs.primal_purification import purified_rays
from hpmodel.backend.solvers.proofs.purification import DROP_THRESHOLDS, without_duplicates
from hpmodel.backend.solvers.proofs.quadratic_forms import as_sum_of_squares, quadratic_form_of

# A chain has at most this many rays, each of which frees a constraint for the next.
_MAX_CHAIN_LENGTH = 12


def ray_tests(nonsmooth: Sequence[Term], smooth: Smooth) -> RayTests:
    """The judge's tests of a ray for f + g, with the losses and the ridge of f as further terms.

    Only the null space of a quadratic matters at infinity. So the ridge's weights and centre are left out, and u'Pu is
    replaced by |Pu|^2, which needs no factorisation.
    """
    terms = [*nonsmooth, *smooth.terms]
    ridge_variables = np.flatnonzero(smooth.ridge)
    count = len(ridge_variables)
    if count:
        terms.append(Term(Square(), np.ones(count), Gather(ridge_variables, np.ones(count), smooth.size)))
    for number, term in enumerate(terms):
        form = quadratic_form_of(term)
        if form is not None:
            terms[number] = as_sum_of_squares(term, form.matrix)
    return RayTests(TermSystem(terms), smooth.linear)


def finds_proof_of_unboundedness(
    rays: RayTests, direction: Array, column_scales: Array, find_start: Callable[[], Array | None], budget: Budget
) -> bool:
    """Whether the direction can be purified into a proof.

    Iterates that run off mix the rays of a chain at different scales, so one direction is the hint for all of them.
    `find_start` returns a feasible point. It is costly, and is called only once there is a ray.
    """
    sizes = np.abs(direction) / column_scales
    hints = without_duplicates([direction * (sizes > threshold * max_abs(sizes)) for threshold in DROP_THRESHOLDS])
    for _ in range(_MAX_CHAIN_LENGTH):
        relaxed = None
        for ray in chain.from_iterable(purified_rays(rays, hint, budget) for hint in hints):
            if not (ray.any() and rays.slope(ray) <= 0):
                continue
            x = find_start()
            if x is None:
                return False
            if rays.proves_unboundedness(x, ray):
                return True
            if relaxed is None:
                relaxed = rays.relaxed_by(x, ray)
        if relaxed is None:
            return False
        rays = relaxed
    return False
