"""From a rough direction to the rays that prove unboundedness."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.system import System
from hpmodel.backend.judge.unboundedness import Rays
from hpmodel.backend.linear.arrays import Array, largest
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.solvers.proofs.lifting import lifted, quadratic_form
from hpmodel.backend.solvers.proofs.purification import NEGLIGIBLE_SHARES, distinct, purer_rays

_LONGEST_CHAIN = 12  # of rays, each of which frees a constraint for the next


def rays_of(terms: Sequence[Term], smooth: Smooth) -> Rays:
    curved = np.flatnonzero(smooth.ridge)
    ridge = Term(Square(), np.ones(len(curved)), Gather(curved, np.ones(len(curved)), smooth.size))
    every = [*terms, *smooth.terms, *([ridge] if len(curved) else [])]
    plain = [lifted(term, form.matrix) if (form := quadratic_form(term)) else term for term in every]
    return Rays(System(plain), smooth.linear)


def proves_unboundedness(
    rays: Rays, direction: Array, columns: Array, feasible_point: Callable[[], Array | None], budget: Budget
) -> bool:
    """Iterates that run off mix the rays of a chain at different scales, so one direction serves as a hint for all."""
    sizes = np.abs(direction) / columns
    hints = distinct([direction * (sizes > share * largest(sizes)) for share in NEGLIGIBLE_SHARES])
    for _ in range(_LONGEST_CHAIN):
        following = None
        for ray in (each for hint in hints for each in purer_rays(rays, hint, budget)):
            if not (ray.any() and rays.slope(ray) <= 0):
                continue
            if (x := feasible_point()) is None:
                return False
            if rays.falls_forever(x, ray):
                return True
            following = following or rays.after(x, ray)
        if following is None:
            return False
        rays = following
    return False
