"""The accelerated proximal gradient method, which several solvers use to minimise a quadratic model.

Problem:
    minimise q(z) + g(z), where q is a convex quadratic. Only products with its Hessian H, and the proximal operator
    of g, are needed.

Steps:
    1. From the extrapolated point, take a proximal gradient step in the metric L diag(d). Raise L until that metric
       bounds the curvature along the step.
    2. Drop the momentum if it points uphill.
    3. Extrapolate. The gradient of a quadratic is affine, so it is extrapolated too, which saves a product.

Source:
    Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", 2009. Step 2
    is from O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes", 2015.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hpmodel.backend.linear.arrays import Array, LinearMap, inner

# After this many iterates on one model, a fresh Newton model is the better use of the work.
MOST_PROXIMAL_STEPS = 3000

# The curvature may exceed the metric by this factor, so that rounding alone does not reject a step.
_CURVATURE_SLACK = 1.0001

# A rejected step raises L by at least this factor, so that backtracking ends soon.
_LEAST_GROWTH = 1.5


def accelerated_iterates(
    apply_hessian: LinearMap, gradient: Array, start: Array, prox: Callable[[Array, Array], Array], diagonal: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield, without end, each iterate z, the gradient of q at z, and a subgradient of g at z.

    `gradient` is that of q at the start, and `diagonal` is d. `prox` takes a point and a step for each entry.
    """
    z = start
    extrapolated = start
    extrapolated_gradient = gradient
    momentum = 1.0
    lipschitz = 1.0
    while True:
        # 1. Take a proximal gradient step, with backtracking.
        while True:
            step = 1 / (lipschitz * diagonal)
            shifted = extrapolated - step * extrapolated_gradient
            next_z = prox(shifted, step)
            move = next_z - extrapolated
            gradient_change = apply_hessian(move)
            curvature = inner(move, gradient_change)
            squared_length = inner(move, diagonal * move)
            if not curvature > _CURVATURE_SLACK * lipschitz * squared_length:
                break
            lipschitz = max(_LEAST_GROWTH * lipschitz, curvature / squared_length)
        next_gradient = extrapolated_gradient + gradient_change
        yield next_z, next_gradient, (shifted - next_z) / step

        # 2. Restart.
        if inner(move * diagonal, next_z - z) < 0:
            momentum = 1.0

        # 3. Extrapolate.
        next_momentum = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        beta = (momentum - 1) / next_momentum
        extrapolated = next_z + beta * (next_z - z)
        extrapolated_gradient = next_gradient + beta * (next_gradient - gradient)
        z = next_z
        gradient = next_gradient
        momentum = next_momentum
