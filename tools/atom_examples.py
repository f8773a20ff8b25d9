"""One example expression for each exported atom.

The contract tests check each atom on its example, and `atom_table.py` lists the examples in docs/atoms.md. An example
is source text, so that it can be printed, and can be evaluated with the names of either hpmodel or CVXPY.
"""

import inspect

import hpmodel as hp

# The examples may use NumPy as np, and the variables of `example_variables`.
EXAMPLES = {
    "abs": "abs(v - 1)",
    "bmat": "bmat([[S, M.T], [M, np.eye(3)]])",
    "broadcast_to": "broadcast_to(v, (2, 4))",
    "concatenate": "concatenate([M, S], axis=0)",
    "conj": "conj(v)",
    "convolve": "convolve(np.array([1.0, -2.0]), v)",
    "cummax": "cummax(M, axis=1)",
    "cumsum": "cumsum(M, axis=1)",
    "cvar": "cvar(v, 0.4)",
    "deep_flatten": "deep_flatten([v, [M, 1]])",
    "diag": "diag(v)",
    "diff": "diff(v, 2)",
    "dotsort": "dotsort(v, [3, -1, 1])",
    "einsum": 'einsum("ij,j->i", M, np.ones(4))',
    "entr": "entr(v)",
    "exp": "exp(v)",
    "exp_loss": "exp_loss(v, np.arange(4))",
    "geo_mean": "geo_mean(v, [1, 2, 1, 4])",
    "harmonic_mean": "harmonic_mean(v)",
    "hermitian_wrap": "hermitian_wrap(S)",
    "hstack": "hstack([v, 2 * v])",
    "huber": "huber(v - 1, 0.3)",
    "imag": "imag(v)",
    "inv_pos": "inv_pos(v)",
    "inv_prod": "inv_prod(v)",
    "kl_div": "kl_div(v, M[0])",
    "kron": "kron(np.eye(2), M)",
    "l1": "l1(v - 1, [1, 0, 2, 3])",
    "lambda_max": "lambda_max(S)",
    "lambda_min": "lambda_min(S)",
    "lambda_sum_largest": "lambda_sum_largest(S, 2)",
    "lambda_sum_smallest": "lambda_sum_smallest(S, 2)",
    "log": "log(v)",
    "log1p": "log1p(v)",
    "log_det": "log_det(S)",
    "log_normcdf": "log_normcdf(v)",
    "log_sum_exp": "log_sum_exp(M, axis=1)",
    "loggamma": "loggamma(v)",
    "logistic": "logistic(v)",
    "matrix_frac": "matrix_frac(v, S)",
    "max": "max(M, axis=0)",
    "maximum": "maximum(v, M[0], 1)",
    "mean": "mean(M, axis=1)",
    "min": "min(M, axis=1, keepdims=True)",
    "minimum": "minimum(v, M[0])",
    "mixed_norm": "mixed_norm(M, 2, 1)",
    "moveaxis": "moveaxis(M, [0], [1])",
    "neg": "neg(v - 1)",
    "norm": "norm(M, 2, axis=1)",
    "norm1": "norm1(M - 1, axis=0)",
    "norm2": "norm2(v)",
    "normNuc": "normNuc(M)",
    "norm_inf": "norm_inf(v - 1)",
    "outer": "outer(v, np.array([1.0, -2.0]))",
    "partial_trace": "partial_trace(S, (2, 2), 1)",
    "partial_transpose": "partial_transpose(S, (2, 2), 1)",
    "permute_dims": "permute_dims(M, [1, 0])",
    "pnorm": "pnorm(v - 1, 3)",
    "pos": "pos(v - 1)",
    "power": "power(v, 1.5)",
    "psd_wrap": "psd_wrap(S)",
    "ptp": "ptp(v)",
    "quad_form": "quad_form(v, np.eye(4) + 1)",
    "quad_over_lin": "quad_over_lin(v, M[0, 0])",
    "quantum_cond_entr": "quantum_cond_entr(psd_wrap(S[:2, :2]), (2, 1))",
    "quantum_rel_entr": "quantum_rel_entr(psd_wrap(S[:2, :2]), np.eye(2))",
    "real": "real(v)",
    "rel_entr": "rel_entr(v, M[0])",
    "scalene": "scalene(v - 1, 2, 3)",
    "sigma_max": "sigma_max(M)",
    "simplex": "simplex(v, 3)",
    "sqrt": "sqrt(v)",
    "square": "square(v)",
    "squeeze": "squeeze(M[:1])",
    "stack": "stack([v, 2 * v], axis=1)",
    "std": "std(M, axis=0)",
    "sum": "sum(M, axis=0)",
    "sum_largest": "sum_largest(M, 3)",
    "sum_smallest": "sum_smallest(v, 2)",
    "sum_squares": "sum_squares(M)",
    "swapaxes": "swapaxes(M, 0, 1)",
    "symmetric_wrap": "symmetric_wrap(S)",
    "tr_inv": "tr_inv(S)",
    "trace": "trace(S)",
    "tv": "tv(M)",
    "upper_tri": "upper_tri(S)",
    "var": "var(v)",
    "vdot": "vdot(np.ones((3, 4)), M)",
    "vec": 'vec(M, order="F")',
    "vec_to_upper_tri": "vec_to_upper_tri(v[:3])",
    "von_neumann_entr": "von_neumann_entr(S)",
    "vstack": "vstack([v, M])",
    "xexp": "xexp(pos(v))",
}

# These atoms have a curvature only in a geometric program. Their examples use `positive_variables`.
LOG_LOG_EXAMPLES = {
    "cumprod": "cumprod(v)",
    "diff_pos": "diff_pos(v[0], v[1])",
    "eye_minus_inv": "eye_minus_inv(P)",
    "gmatmul": "gmatmul(np.ones((2, 4)), v)",
    "one_minus_pos": "one_minus_pos(v)",
    "pf_eigenvalue": "pf_eigenvalue(P)",
    "prod": "prod(P, axis=0)",
    "resolvent": "resolvent(P, 2)",
}


def example_variables(library):
    """Return new variables of hpmodel or CVXPY, by name: a vector v, a 3 x 4 matrix M and a symmetric matrix S."""
    return {
        "v": library.Variable(4, name="v"),
        "M": library.Variable((3, 4), name="M"),
        "S": library.Variable((4, 4), name="S", symmetric=True),
    }


def positive_variables(library):
    """Return new positive variables of hpmodel or CVXPY, by name: a vector v and a 3 x 3 matrix P."""
    return {"v": library.Variable(4, name="v", pos=True), "P": library.Variable((3, 3), name="P", pos=True)}


def exported_atoms():
    """Return the functions that hpmodel exports from `hpmodel.atoms`, by name, leaving out their second names."""
    atoms = {}
    for name in hp.__all__:
        member = getattr(hp, name)
        if inspect.isfunction(member) and member.__module__.startswith("hpmodel.atoms") and member.__name__ == name:
            atoms[name] = member
    return atoms
