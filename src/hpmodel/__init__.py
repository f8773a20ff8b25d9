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
from hpmodel.canon.plan import Plan
from hpmodel.errors import DCPError, SolverError, SolverWarning
from hpmodel.expressions.algebra import matmul, multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant, Parameter, Variable
from hpmodel.expressions.rearrange import reshape, transpose
from hpmodel.constraints import Constraint
from hpmodel.objectives import Maximize, Minimize
from hpmodel.problem import Problem
from hpmodel.solving.driver import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT

logdet = log_det

__version__ = "0.1.0"
