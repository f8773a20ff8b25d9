"""Convex modelling that keeps a model's structure. The names here are the whole public interface."""

from hpmodel.atoms.affine import (
    bmat,
    concatenate,
    convolve,
    cumsum,
    diag,
    diff,
    hstack,
    kron,
    mean,
    outer,
    sum,
    trace,
    upper_tri,
    vdot,
    vec,
    vstack,
)
from hpmodel.atoms.entropy import entr, kl_div, rel_entr
from hpmodel.atoms.exponential import exp, exp_loss, log, log1p, log_sum_exp, logistic, xexp
from hpmodel.atoms.hinges import abs, huber, maximum, minimum, neg, pos, scalene
from hpmodel.atoms.norms import (
    geo_mean,
    harmonic_mean,
    l1,
    mixed_norm,
    norm,
    norm1,
    norm2,
    norm_inf,
    pnorm,
    std,
    tv,
    var,
)
from hpmodel.atoms.order import cvar, dotsort, max, min, ptp, sum_largest, sum_smallest
from hpmodel.atoms.powers import inv_pos, power, sqrt, square
from hpmodel.atoms.quadratic import quad_form, quad_over_lin, sum_squares
from hpmodel.atoms.simplex import simplex
from hpmodel.atoms.spectral import (
    lambda_max,
    lambda_min,
    lambda_sum_largest,
    lambda_sum_smallest,
    log_det,
    matrix_frac,
    normNuc,
    sigma_max,
    tr_inv,
    von_neumann_entr,
)
from hpmodel.constraints import Constraint
from hpmodel.errors import DCPError, SolverError, SolverWarning
from hpmodel.expressions.algebra import matmul, multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant, Parameter, Variable
from hpmodel.expressions.rearrange import reshape, transpose
from hpmodel.extensions.bridge import from_cvxpy, register_with_cvxpy
from hpmodel.extensions.graphs import graph_tv, precision_graph
from hpmodel.extensions.proximal import prox_atom
from hpmodel.extensions.symbolic import scalar_atom
from hpmodel.objectives import Maximize, Minimize
from hpmodel.problem import Problem
from hpmodel.solving.driver import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT

logdet = log_det

__all__ = [
    "Constant", "Constraint", "DCPError", "Expression", "INFEASIBLE", "Maximize", "Minimize", "OPTIMAL",
    "OPTIMAL_INACCURATE", "Parameter", "Problem", "SolverError", "SolverWarning", "UNBOUNDED", "USER_LIMIT", "Variable",
    "abs", "bmat", "concatenate", "convolve", "cumsum", "cvar", "diag", "diff", "dotsort", "entr", "exp", "exp_loss",
    "from_cvxpy", "geo_mean", "graph_tv", "harmonic_mean", "hstack", "huber", "inv_pos", "kl_div", "kron", "l1",
    "lambda_max", "lambda_min", "lambda_sum_largest", "lambda_sum_smallest", "log", "log1p", "log_det", "log_sum_exp",
    "logdet", "logistic", "matmul", "matrix_frac", "max", "maximum", "mean", "min", "minimum", "mixed_norm", "multiply",
    "neg", "norm", "norm1", "norm2", "normNuc", "norm_inf", "outer", "pnorm", "pos", "power", "precision_graph",
    "prox_atom", "ptp", "quad_form", "quad_over_lin", "register_with_cvxpy", "rel_entr", "reshape", "scalar_atom",
    "scalene", "sigma_max", "simplex", "sqrt", "square", "std", "sum", "sum_largest", "sum_smallest", "sum_squares",
    "tr_inv", "trace", "transpose", "tv", "upper_tri", "var", "vdot", "vec", "von_neumann_entr", "vstack", "xexp",
]  # fmt: skip

__version__ = "0.1.0"
