"""Polyhedral subproblems, as quadratic programs for PIQP."""

from __future__ import annotations

from typing import cast

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.homotopy.model import Model
from hpmodel.backend.judge.certificates import Subgradients
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import Array, Explicit, scale_rows
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.solvers.lagrangian.newton_system import factorable
from hpmodel.backend.solvers.piqp.quadratic_program import solve_program


def _quadratic(hessian: Hessian) -> tuple[Explicit, Explicit]:
    """P and B with H = P + B'B. Rows stay in B, and get unknowns of their own, where P would fill in."""
    size, (simpler, exact) = len(hessian.diagonal), factorable(hessian)
    hessian = simpler if exact else hessian
    none = sp.csr_array((0, size))
    if size <= 300 or not hessian.is_explicit:
        return sp.csr_array(hessian.block(np.arange(size))), none
    rows, weights = hessian.rows()
    rest = sp.diags_array(hessian.diagonal) + hessian.explicit_blocks()
    lengths = np.diff(rows.tocsr().indptr) if sp.issparse(rows) else np.full(len(weights), size)
    if (weights >= 0).all() and min(size**2, np.sum(lengths**2.0)) > 4 * lengths.sum():
        return rest, sp.csr_array(scale_rows(rows, np.sqrt(weights)))
    return rest + sp.csr_array(rows.T @ scale_rows(rows, weights)), none


def _diagonal(values: Array) -> Explicit:
    return sp.diags_array(values, format="csr")


def solve_polyhedral(system: System, units: Units, model: Model, tolerance: float) -> tuple[Array, Subgradients] | None:
    """The solution and its multipliers, or None if PIQP has nothing to offer.

    A row with a kink is left * (u - kink) + (right - left) * t, with t >= 0 and t >= u - kink. The unknowns are
    x, then each t, then B x; all in scaled units.
    """
    size, functions = system.size, [cast(Piecewise, term.function) for term in system.terms]
    weights, shift = (
        np.concatenate([t.weights for t in system.terms]),
        np.concatenate([t.shift() for t in system.terms]),
    )
    left, right, kink, lower, upper = (
        np.concatenate([np.broadcast_to(f.fields[field], len(t.weights)) for f, t in zip(functions, system.terms)])
        for field in range(5)
    )
    rows, columns, worth = (
        np.concatenate(units.rows) / units.primal,
        units.columns * units.primal,
        units.primal * units.dual,
    )
    matrix = sp.vstack([sp.csr_array(term.operator.explicit()) for term in system.terms], format="csr")
    matrix = scale_rows(matrix, rows) @ _diagonal(columns)
    left, right = (model.weight * weights * slope / (rows * worth) for slope in (left, right))
    kink, lower, upper = ((place - shift) * rows for place in (kink, lower, upper))

    general = np.arange(len(rows)) >= size
    kinked, equal = np.flatnonzero(left < right), np.flatnonzero(general & (lower == upper))
    ranged = np.flatnonzero(general & (lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))
    square, factor = _quadratic(model.hessian)
    square, factor = _diagonal(columns / worth) @ square @ _diagonal(columns), factor @ _diagonal(columns / worth**0.5)
    lifted, kinks = factor.shape[0], len(kinked)
    at_zero = (model.gradient - model.hessian.apply(model.x)) * columns / worth
    width = size + kinks + lifted

    def widened(block: Explicit, first: int | None = None) -> Explicit:
        """The rows, with -1 for an unknown of their own from column `first` on."""
        block = sp.csr_array((block.data, block.indices, block.indptr), shape=(block.shape[0], width))
        return block if first is None else block - sp.eye_array(block.shape[0], width, k=first, format="csr")

    program = (
        sp.csc_matrix(sp.block_diag([sp.triu(square), _diagonal(np.repeat([0.0, 1.0], [kinks, lifted]))])),
        np.concatenate([at_zero + matrix.T @ left, (right - left)[kinked], np.zeros(lifted)]),
        sp.csc_matrix(sp.vstack([widened(matrix[equal]), widened(sp.csr_array(factor), size + kinks)])),
        np.concatenate([lower[equal], np.zeros(lifted)]),
        sp.csc_matrix(sp.vstack([widened(matrix[ranged]), widened(matrix[kinked], size)])),
        np.concatenate([lower[ranged], np.full(kinks, -np.inf)]),
        np.concatenate([upper[ranged], kink[kinked]]),
        np.concatenate([lower[:size], np.zeros(kinks), np.full(lifted, -np.inf)]),
        np.concatenate([upper[:size], np.full(kinks + lifted, np.inf)]),
    )
    result = solve_program(program, 1e-3 * tolerance, model.budget.check_time)
    if result is None or not np.isfinite(result["x"]).all():
        return None

    multiplier = left.copy()
    multiplier[:size] += result["bounds"][:size]
    multiplier[equal] += result["equal"][: len(equal)]
    multiplier[ranged] += result["rows"][: len(ranged)]
    multiplier[kinked] += result["rows"][len(ranged) :]
    x = result["x"][:size] * columns
    multipliers = np.split(multiplier * rows * worth, np.cumsum([len(term.weights) for term in system.terms])[:-1])
    pairs = []
    for term, function, row, u, y in zip(system.terms, functions, units.rows, system.arguments(x), multipliers):
        step, scale = units.primal / (units.dual * row**2), model.weight * term.weights
        y = scale * np.clip(y / scale, *function.dual_interval())
        pairs.append((function.proximal_point(u + step * y, step * scale), y))
    return x, pairs
