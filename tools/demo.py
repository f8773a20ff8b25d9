"""Explain and solve one model for each route."""

import numpy as np
from sklearn.datasets import load_breast_cancer, load_linnerud, load_wine
from sklearn.preprocessing import scale

import hpmodel as hp


def logistic():
    """Which measurements mark a tumour as malignant? Elastic-net logistic regression."""
    X, benign = load_breast_cancer(return_X_y=True)
    w = hp.Variable(30, name="w")
    loss = hp.mean(hp.logistic(hp.multiply(2 * benign - 1, scale(X) @ w)))
    return hp.Problem(hp.Minimize(loss + 0.01 * hp.sum_squares(w) + 0.05 * hp.norm1(w)))


def poisson():
    """How many chin-ups, given weight, waist and pulse? Poisson regression."""
    exercises, body = load_linnerud(return_X_y=True)
    w = hp.Variable(4, name="w")
    loss = hp.mean(hp.exp_loss(np.column_stack([np.ones(20), scale(body)]) @ w, exercises[:, 0]))
    return hp.Problem(hp.Minimize(loss + 0.01 * hp.sum_squares(w) + 0.1 * hp.norm1(w[1:])))


def design():
    """Where among 50,000 points should a quintic be measured? D-optimal design."""
    V, x = np.vander(np.linspace(-1, 1, 50_000), 6), hp.Variable(50_000, name="x")
    return hp.Problem(hp.Maximize(hp.log_det(V.T @ hp.diag(x) @ V)), [x >= 0, hp.sum(x) == 1])


def covariance():
    """Which properties of a wine depend on each other directly? The graphical lasso."""
    S, X = np.corrcoef(load_wine().data.T), hp.Variable((13, 13), symmetric=True, name="X")
    return hp.Problem(hp.Minimize(hp.trace(S @ X) - hp.log_det(X) + 0.2 * hp.norm1(X)))


def classifier():
    """The tumours again, with a hinge loss and a limit on the coefficients."""
    X, benign = load_breast_cancer(return_X_y=True)
    w, b = hp.Variable(30, name="w"), hp.Variable(name="b")
    hinge = hp.mean(hp.pos(1 - hp.multiply(2 * benign - 1, scale(X) @ w + b)))
    return hp.Problem(hp.Minimize(hinge), [hp.norm1(w) <= 2])


if __name__ == "__main__":
    for model in (logistic, poisson, design, covariance, classifier):
        print(f"\n{'=' * 100}\n{model.__doc__}\n")
        model().solve(verbose=True)
