"""The same numbers in every container that people hold them in, as constants and as parameters.

Each seed solves one model with plain float arrays, and again with a drawn container for each piece of data. The values
must agree, and the containers must be left as they were.
"""

from __future__ import annotations

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import scipy.sparse as sp

import hpmodel as hp
from generators.endings import Skip, Wrong


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def messy(a, kind, index=np.int32):
    """Each entry split in two, with stored zeros, in no order."""
    rows, columns = np.nonzero((a != 0) | (np.arange(a.size).reshape(a.shape) % 7 == 0))
    rows, columns, values = np.tile(rows, 2), np.tile(columns, 2), np.r_[a[rows, columns] + 1, -np.ones(len(rows))]
    major, minor = (columns, rows) if kind == "csc" else (rows, columns)
    order = np.lexsort((np.random.default_rng(0).random(len(rows)), major * (kind != "coo")))
    if kind == "coo":
        return sp.coo_array((values[order], (rows[order].astype(index), columns[order].astype(index))), a.shape)
    starts = np.searchsorted(major[order], np.arange(a.shape[kind == "csc"] + 1))
    return getattr(sp, f"{kind}_array")((values[order], minor[order].astype(index), starts.astype(index)), a.shape)


def frozen(a, index=np.int32):
    matrix = sp.csr_array(a)
    matrix.indices, matrix.indptr, matrix.data = map(
        read_only, (matrix.indices.astype(index), matrix.indptr.astype(index), matrix.data)
    )
    return matrix


def with_zeros(a):
    matrix = sp.csr_array(a + 100.0 * (np.arange(a.size).reshape(a.shape) % 3 == 0) * (a == 0))
    matrix.data[matrix.data == 100] = 0
    return matrix


def strided_entries(a):
    matrix = sp.csr_array(a)
    return sp.csr_array((np.repeat(matrix.data, 2)[::2], matrix.indices, matrix.indptr), a.shape)


def table(a, kind):
    return (pd.DataFrame if a.ndim == 2 else pd.Series)(a, index=np.arange(len(a))[::-1]).astype(kind)


ANY = {
    **{
        kind: lambda a, kind=kind: a.astype(kind)
        for kind in ["int8", "int64", "float16", "float32", "longdouble", ">f8", "object"]
    },
    **{
        f"pandas {kind}": lambda a, kind=kind: table(a, kind)
        for kind in ("float64", "Int64", "Float32", "Sparse[float]")
    },
    "smallest": lambda a: a.astype(bool if np.isin(a, (0, 1)).all() else np.uint8 if a.min() >= 0 else np.int8),
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "read-only fortran": lambda a: read_only(a.T).T,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "unaligned": lambda a: np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape),
    "masked": lambda a: np.ma.array(a, mask=False),
    "list": lambda a: a.tolist(),
    "tuple": lambda a: tuple(a),
    "fractions": lambda a: np.vectorize(Fraction, otypes=[object])(a),
    "coo_array": sp.coo_array,
}
MATRICES = {
    **{
        f"{kind}_{form}": getattr(sp, f"{kind}_{form}")
        for kind in ["csr", "csc", "coo", "lil", "dok", "bsr"]
        for form in ("array", "matrix")
    },
    **{
        f"messy {kind} {index}": lambda a, k=kind, i=index: messy(a, k, i)
        for kind in ("csr", "csc", "coo")
        for index in ("int32", "int64")
    },
    "dia": sp.dia_array,
    "matrix": np.matrix,
    "csr int8": lambda a: sp.csr_array(a.astype(np.int8)),
    "csr float32": lambda a: sp.csr_matrix(a.astype(np.float32)),
    "csr read-only": frozen,
    "csr read-only int64": lambda a: frozen(a, np.int64),
    "csr with zeros": with_zeros,
    "csr strided": strided_entries,
}
MODELS = {
    "lasso": lambda x, A, b, w, Q: (hp.sum_squares(hp.matmul(A, x) - b) + hp.matmul(w, hp.abs(x)) + hp.norm1(x), []),
    "operators": lambda x, A, b, w, Q: (hp.sum_squares(b - A @ x) + hp.sum_squares(x @ Q - w), [w <= x + 1]),
    "logistic": lambda x, A, b, w, Q: (
        hp.sum(hp.logistic(hp.multiply(b, hp.matmul(A, x)))) + hp.l1(x, w) + hp.sum_squares(x),
        [],
    ),
    "median": lambda x, A, b, w, Q: (hp.norm1(hp.matmul(A, x) - b), [x >= -1, x <= w]),
    "program": lambda x, A, b, w, Q: (-hp.sum(x), [hp.matmul(A, x) - 4 <= b, hp.abs(x) <= w]),
    "quadratic": lambda x, A, b, w, Q: (hp.quad_form(x, Q) - hp.matmul(b, hp.matmul(A, x)), [x >= 0, hp.sum(x) == 1]),
    "ball": lambda x, A, b, w, Q: (hp.norm(hp.matmul(A, x) - b), [hp.quad_form(x - w, Q) <= 1]),
    "entries": lambda x, A, b, w, Q: (
        hp.sum_squares(hp.multiply(A, x) - A) + hp.sum(hp.maximum(x, w)) + hp.sum_squares(hp.diag(x) - Q),
        [],
    ),
    "hinge": lambda x, A, b, w, Q: (hp.sum(hp.pos(1 - hp.multiply(b, hp.matmul(A, x)))) + hp.sum_squares(x - w), []),
    "groups": lambda x, A, b, w, Q: (hp.sum_squares(hp.matmul(A, x) - b) + 9 * hp.norm(x[:3]) + 9 * hp.norm(x[3:]), []),
    "fused": lambda x, A, b, w, Q: (hp.sum_squares(x - w) + hp.tv(x) / 3, []),
    "design": lambda x, A, b, w, Q: (
        -hp.log_det(hp.matmul(Q, hp.matmul(hp.diag(x), Q))),
        [x >= 0, hp.matmul(w, x) + hp.sum(x) == 1],
    ),
}


def snapshot(held):
    if sp.issparse(held) and held.format in ("csr", "csc", "coo"):
        return [
            part.tobytes()
            for part in (held.data, *(held.coords if held.format == "coo" else (held.indices, held.indptr)))
        ]
    return (held.toarray() if sp.issparse(held) else np.asarray(held, float)).tobytes()


def one_seed(seed, tally):
    rng = np.random.default_rng(seed)
    name = str(rng.choice(list(MODELS)))
    height, width = (20, 6) if seed % 4 or name in ("design", "entries") else (900, 40)
    A = rng.integers(-3, 4, (height, width)) * (rng.random((height, width)) < 0.6) * 1.0
    root = rng.integers(-1, 2, (width, 3))
    data = [
        A if seed % 3 else (A > 0) * 1.0,
        rng.integers(-3, 4, height) * 1.0,
        rng.integers(0, 2, width) * 1.0,
        root @ root.T + np.eye(width),
    ]

    def solved(given):
        cost, constraints = MODELS[name](hp.Variable(width), *given)
        problem = hp.Problem(hp.Minimize(cost), constraints)
        problem.solve()
        return problem

    expected = solved(data)
    if expected.status != "optimal":
        raise Skip(expected.status)
    tables = [ANY | MATRICES if each.ndim == 2 else ANY for each in data]
    kinds = [
        str(
            rng.choice(
                [kind for kind in own if not (name == "operators" and kind.split()[0] in ("pandas", "list", "tuple"))]
            )
        )
        for own in tables
    ]
    held = [own[kind](each) for own, kind, each in zip(tables, kinds, data)]
    before, are_parameters = list(map(snapshot, held)), rng.random() < 0.4
    attributes = [{}, {}, {"nonneg": True}, {"PSD": True}]
    given = (
        [hp.Parameter(each.shape, value=own, **more) for each, own, more in zip(data, held, attributes)]
        if are_parameters
        else held
    )
    story = f"{name} {kinds} {'as parameters' * are_parameters}"
    try:
        problem = solved(given)
        values = [problem.value, problem.solve(), pickle.loads(pickle.dumps(problem)).solve(), problem.objective.value]
        if are_parameters:
            problem.solve(requires_grad=True)
            problem.backward()
            problem.derivative()
    except Exception as error:
        error.args = (*error.args, story)
        raise
    if not np.allclose(values, expected.value, rtol=1e-6, atol=1e-6):
        raise Wrong(f"{story}: {values}, not {expected.value}")
    if list(map(snapshot, held)) != before:
        raise Wrong(f"{story}: the data was changed")
    tally[name] += 1
