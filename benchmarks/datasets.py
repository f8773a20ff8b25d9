"""The benchmarks' data: read from a folder of .npz files where one is given, and otherwise generated."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp


def _file(folder, name):
    path = Path(folder or "") / f"{name}.npz"
    return np.load(path) if folder and path.exists() else None


def _table(file):
    if "X" in file:
        return np.ascontiguousarray(file["X"], float), file["y"].astype(float)
    parts = file["X_data"].astype(float), file["X_indices"].astype(np.int32), file["X_indptr"].astype(np.int32)
    return sp.csr_matrix(parts, shape=tuple(file["X_shape"])), file["y"].astype(float)


def labelled(X, share, noise, rng):
    """Labels from a linear score in a share of the features."""
    score = X @ (rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < share))
    noisy = score + noise * score.std() * rng.standard_normal(len(score))
    return X, np.where(noisy > np.median(score), 1.0, -1.0)


def text(n=20_000, p=500_000, words=150):
    """Bags of words with Zipf frequencies, weighted by inverse document frequency, with rows of length one."""
    rng = np.random.default_rng(0)
    drawn = (p ** rng.random(n * words)).astype(np.int32) - 1
    X = sp.csr_matrix((np.ones(n * words), drawn, np.arange(n + 1) * words), shape=(n, p))
    X.sum_duplicates()
    X.data *= np.maximum(np.log(n / (1 + np.bincount(X.indices, minlength=p))), 0.1)[X.indices]
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), np.diff(X.indptr))
    return labelled(X, 0.1, 0.3, rng)


def one_hot(n=100_000):
    """A column of ones and ten categorical features with 100 unevenly used levels each; Poisson counts."""
    rng = np.random.default_rng(0)
    levels = 1 + 100 * np.arange(10) + (100 * rng.random((n, 10)) ** 2).astype(int)
    columns = np.column_stack([np.zeros(n, int), levels]).ravel()
    X = sp.csr_matrix((np.ones(11 * n), columns, 11 * np.arange(n + 1)), shape=(n, 1001))
    effects = np.append(1, rng.standard_normal(1000) / 2 * (rng.random(1000) < 0.2))
    return X, rng.poisson(np.exp(X @ effects)).astype(float)


def generated(n, p, density=None):
    rng = np.random.default_rng(0)
    if density is None:
        return labelled(rng.random((n, p)) + rng.random((n, 8)) @ rng.random((8, p)) / 4 - 1, 0.1, 0.5, rng)
    X = sp.random(n, p, density, format="csr", rng=rng, data_rvs=np.ones)
    return labelled(X, 0.3, 0.5, rng)


def load(name, folder=None):
    """The data, and its name, which says so if a stand-in had to be generated."""
    if name in ("text", "one_hot"):
        return {"text": text, "one_hot": one_hot}[name](), name
    file = _file(folder, {"mnist38": "mnist_5000"}.get(name, name))
    if file is None:
        return _stand_in(name), f"like {name}"
    if name == "stocks":
        returns = np.diff(np.log(file["cents"]), axis=0)
        returns[np.abs(returns) > 0.25] = 0  # share splits
        return (np.corrcoef(returns.T), np.zeros(0)), name
    X, y = _table(file)
    if name == "mnist38":
        X, y = X[np.isin(y, (3, 8))] / 255, np.where(y[np.isin(y, (3, 8))] == 3, 1.0, -1.0)
    elif name == "shirts":
        X = X / 255
    elif name == "doctor_visits":
        X = np.column_stack([np.ones(len(y)), (X - X.min(axis=0)) / np.ptp(X, axis=0)])
    return (X, y), name


def digits(folder=None):
    """Images and their ten classes."""
    if (file := _file(folder, "mnist_5000")) is not None:
        return file["X"] / 255, file["y"].astype(int)
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 10, 5000)
    return np.clip(rng.standard_normal((5000, 784)) + rng.normal(-1, 0.2, (10, 784))[labels], 0, 1), labels


def _stand_in(name):
    rng = np.random.default_rng(0)
    if name == "stocks":
        sectors = np.repeat(rng.standard_normal((1257, 10)), 46, axis=1)[:, :452]
        returns = rng.standard_normal((1257, 452)) + 0.6 * rng.standard_normal((1257, 1)) + 0.5 * sectors
        return np.corrcoef(returns.T), np.zeros(0)
    if name == "doctor_visits":
        X = np.column_stack([np.ones(20_190), rng.random((20_190, 9))])
        return X, rng.poisson(np.exp(X @ rng.normal(0.2, 0.3, 10))).astype(float)
    shapes = {"a9a": (16_281, 123, 0.11), "w8a": (49_749, 300, 0.04), "mnist38": (1000, 784), "shirts": (14_000, 784)}
    return generated(*shapes[name])


def design_spaces():
    """The 21 design problems of Lu and Pong (2013), as pairs of a name and a matrix of candidate points."""
    for count, side in ((10_000, 100), (50_000, 200), (100_000, 300)):
        t = np.arange(1, count + 1) / count
        decays = np.column_stack([f * np.exp(-rate * 3 * t) for rate in (1, 2, 3, 4) for f in (t**0, 3 * t)])
        powers = (3 * t[:, None]) ** np.arange(10)
        waves = np.column_stack([t, t * t, np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)])
        r, u = (
            axis.ravel()
            for axis in np.meshgrid(2 * np.arange(1, side + 1) / side - 1, np.arange(1, side + 1) / side, indexing="ij")
        )
        exponents = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (3, 0), (2, 1), (0, 2), (0, 3), (1, 2)]
        surface = np.column_stack([r**a * u**b for a, b in exponents])
        spaces = {"chi1": decays[:, :4], "chi1_8": decays, "chi2": powers[:, :4], "chi2_10": powers}
        for name, V in {**spaces, "chi3": surface[:, :5], "chi3_10": surface, "chi4": waves}.items():
            yield name, np.ascontiguousarray(V)
