"""Convex modelling that keeps a model's structure.

Write a model as you would in CVXPY, and call `Problem.solve`. `Problem.explain` says how it will be solved and why.
The names in `hpmodel.__all__` and in `hpmodel.estimators` are the whole public interface.
"""

import sys

from hpmodel import error
from hpmodel.atoms import logic
from hpmodel.atoms.affine import diag, kron, mean, outer, sum, trace, upper_tri, vdot, vec
from hpmodel.atoms.approximations import log_normcdf, loggamma, quantum_cond_entr, quantum_rel_entr
from hpmodel.atoms.cones import SOC, ExpCone, PowCone3D, PowConeND
from hpmodel.atoms.entropy import entr, kl_div, rel_entr
from hpmodel.atoms.exponential import exp, exp_loss, log, log1p, log_sum_exp, logistic, xexp
from hpmodel.atoms.hinges import abs, huber, maximum, minimum, neg, pos, scalene
from hpmodel.atoms.log_log import (
    cumprod,
    diff_pos,
    eye_minus_inv,
    gmatmul,
    one_minus_pos,
    pf_eigenvalue,
    prod,
    resolvent,
)
from hpmodel.atoms.logic import FiniteSet
from hpmodel.atoms.matrix_fraction import matrix_frac
from hpmodel.atoms.means import geo_mean, harmonic_mean, inv_prod, std, var
from hpmodel.atoms.norms import l1, mixed_norm, norm, norm1, norm2, norm_inf, pnorm, tv
from hpmodel.atoms.order import cvar, dotsort, max, min, ptp, sum_largest, sum_smallest
from hpmodel.atoms.powers import inv_pos, power, sqrt, square
from hpmodel.atoms.quadratic import quad_form, quad_over_lin, sum_squares
from hpmodel.atoms.sequences import convolve, cummax, cumsum, diff
from hpmodel.atoms.simplex import simplex
from hpmodel.atoms.spectral import (
    lambda_max,
    lambda_min,
    lambda_sum_largest,
    lambda_sum_smallest,
    log_det,
    normNuc,
    sigma_max,
    tr_inv,
    von_neumann_entr,
)
from hpmodel.atoms.stacking import bmat, concatenate, deep_flatten, hstack, stack, vstack
from hpmodel.atoms.tensors import (
    broadcast_to,
    einsum,
    moveaxis,
    partial_trace,
    partial_transpose,
    permute_dims,
    squeeze,
    swapaxes,
    vec_to_upper_tri,
)
from hpmodel.atoms.wraps import conj, hermitian_wrap, imag, psd_wrap, real, symmetric_wrap
from hpmodel.backend.kernels.kernel import precompile
from hpmodel.compatibility import members as _members
from hpmodel.compatibility import names as _names
from hpmodel.compatibility.solver_options import installed_solvers
from hpmodel.constraints import PSD, Constraint, NonNeg, NonPos, Zero
from hpmodel.errors import DCPError, DGPError, DPPError, SolverError, SolverWarning
from hpmodel.expressions.algebra import matmul, multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import CallbackParam, Constant, Parameter, Variable
from hpmodel.expressions.rearrange import reshape, transpose
from hpmodel.extensions import transforms
from hpmodel.extensions.bridge.conversion import from_cvxpy
from hpmodel.extensions.bridge.solve_method import register_with_cvxpy
from hpmodel.extensions.graphs import graph_tv, precision_graph
from hpmodel.extensions.transforms import perspective, suppfunc
from hpmodel.extensions.user_atoms.from_formula import scalar_atom
from hpmodel.extensions.user_atoms.from_prox import prox_atom
from hpmodel.objectives import Maximize, Minimize, Objective
from hpmodel.problem import Problem
from hpmodel.solving.driver import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT

# CVXPY has second names for these atoms.
logdet = log_det
conv = convolve
scalar_product = vdot
promote = broadcast_to
skew_symmetric_wrap = symmetric_wrap

globals().update(_names.CONSTANTS)

__all__ = [
    "CallbackParam", "Constant", "Constraint", "DCPError", "DGPError", "DPPError", "ExpCone", "Expression", "FiniteSet",
    "INFEASIBLE", "Maximize", "Minimize", "NonNeg", "NonPos", "OPTIMAL", "OPTIMAL_INACCURATE", "Objective", "PSD",
    "Parameter", "PowCone3D", "PowConeND", "Problem", "SOC", "SolverError", "SolverWarning", "UNBOUNDED", "USER_LIMIT",
    "Variable", "Zero", "abs", "bmat", "broadcast_to", "concatenate", "conj", "conv", "convolve", "cummax", "cumprod",
    "cumsum", "cvar", "deep_flatten", "diag", "diff", "diff_pos", "dotsort", "einsum", "entr", "error", "exp",
    "exp_loss", "eye_minus_inv", "from_cvxpy", "geo_mean", "gmatmul", "graph_tv", "harmonic_mean", "hermitian_wrap",
    "hstack", "huber", "imag", "installed_solvers", "inv_pos", "inv_prod", "kl_div", "kron", "l1", "lambda_max",
    "lambda_min", "lambda_sum_largest", "lambda_sum_smallest", "log", "log1p", "log_det", "log_normcdf", "log_sum_exp",
    "logdet", "loggamma", "logic", "logistic", "matmul", "matrix_frac", "max", "maximum", "mean", "min", "minimum",
    "mixed_norm", "moveaxis", "multiply", "neg", "norm", "norm1", "norm2", "normNuc", "norm_inf", "one_minus_pos",
    "outer", "partial_trace", "partial_transpose", "permute_dims", "perspective", "pf_eigenvalue", "pnorm", "pos",
    "power", "precision_graph", "precompile", "prod", "promote", "prox_atom", "psd_wrap", "ptp", "quad_form",
    "quad_over_lin", "quantum_cond_entr", "quantum_rel_entr", "real", "register_with_cvxpy", "rel_entr", "reshape",
    "resolvent", "scalar_atom", "scalar_product", "scalene", "sigma_max", "simplex", "skew_symmetric_wrap", "sqrt",
    "square", "squeeze", "stack", "std", "sum", "sum_largest", "sum_smallest", "sum_squares", "suppfunc", "swapaxes",
    "symmetric_wrap", "tr_inv", "trace", "transforms", "transpose", "tv", "upper_tri", "var", "vdot", "vec",
    "vec_to_upper_tri", "von_neumann_entr", "vstack", "xexp",
]  # fmt: skip
__all__.extend(_names.CONSTANTS.keys())
__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    raise _names.missing(name)


_members.add_members()
_names.add_module_paths(sys.modules[__name__])
