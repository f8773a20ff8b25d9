"""scikit-learn estimators. Each is a thin wrapper around a model."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.special

import hpmodel as hp
from hpmodel.backend.linear.arrays import Array
from hpmodel.optional import require

if TYPE_CHECKING or require("sklearn", "sklearn", "hpmodel.estimators"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.covariance import EmpiricalCovariance, empirical_covariance
    from sklearn.metrics import d2_tweedie_score
    from sklearn.utils import check_array, check_scalar
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["GraphicalLasso", "PoissonRegression", "SparseLogisticRegression"]


class _PenalisedRegression(BaseEstimator):
    """The mean loss plus alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2); the intercept is free."""

    def __init__(
        self, alpha: float = 0.01, *, l1_ratio: float = 1.0, fit_intercept: bool = True, tol: float = 1e-10
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept, self.tol = alpha, l1_ratio, fit_intercept, tol

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _shares(self, sample_weight: Any, X: Any) -> Array:
        count = X.shape[0]
        if sample_weight is None or isinstance(sample_weight, Real):
            sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=float, ensure_non_negative=True, input_name="sample_weight"
        )
        if weights.shape != (count,):
            raise ValueError(f"sample_weight has shape {weights.shape}, but there are {count:,} samples.")
        if not weights.any():
            raise ValueError("Sample weights must contain at least one non-zero number.")
        return weights / weights.sum()

    def _scores(self, X: Any, columns: tuple[int, ...] = ()) -> tuple[hp.Variable, hp.Variable, hp.Expression]:
        w, b = hp.Variable((X.shape[1], *columns), "coef"), hp.Variable(columns, "intercept")
        return w, b, hp.matmul(X, w) + b if self.fit_intercept else hp.matmul(X, w)

    def _minimise(self, loss: hp.Expression, w: hp.Variable, b: hp.Variable) -> tuple[Array, Array]:
        check_scalar(self.alpha, "alpha", Real, min_val=0)
        check_scalar(self.l1_ratio, "l1_ratio", Real, min_val=0, max_val=1)
        penalty = self.l1_ratio * hp.norm1(w) + (1 - self.l1_ratio) / 2 * hp.sum_squares(w)
        problem = hp.Problem(hp.Minimize(loss + self.alpha * penalty))
        problem.solve(tol=self.tol)
        if w.value is None:
            raise hp.SolverError(f"The fit has no solution: it is {problem.status}.")
        return w.value, b.value if self.fit_intercept else np.zeros(b.shape)

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", dtype=float, reset=False) @ self.coef_.T + self.intercept_


class SparseLogisticRegression(ClassifierMixin, _PenalisedRegression):
    """Elastic-net logistic regression, multinomial for more than two classes."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        shares, count = self._shares(sample_weight, X), len(self.classes_)
        if len(np.unique(labels[shares > 0])) < 2:
            raise ValueError("The samples must come from at least two classes, but there is only one class.")
        w, b, scores = self._scores(X, () if count == 2 else (count,))
        if count == 2:
            loss = hp.logistic(hp.multiply(1 - 2 * labels, scores)) @ shares
        else:
            loss = hp.log_sum_exp(scores, axis=1) @ shares - hp.vdot(shares[:, None] * np.eye(count)[labels], scores)
        coef, intercept = self._minimise(loss, w, b)
        self.coef_ = np.atleast_2d(coef.T)
        self.intercept_ = np.atleast_1d(intercept) - (intercept.mean() if count > 2 else 0)
        return self

    def decision_function(self, X: Any) -> Array:
        scores = self._linear(X)
        return scores.ravel() if len(self.classes_) == 2 else scores

    def _class_scores(self, X: Any) -> Array:
        scores = self._linear(X)
        return np.hstack([0 * scores, scores]) if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        return scipy.special.softmax(self._class_scores(X), axis=1)

    def predict(self, X: Any) -> Array:
        winners = self._class_scores(X).argmax(axis=1)
        return self.classes_[winners]


class PoissonRegression(RegressorMixin, _PenalisedRegression):
    """Elastic-net Poisson regression with the log link. `score` is the share of the deviance that is explained."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, y_numeric=True)
        if y.min() < 0:
            raise ValueError(f"Counts must be nonnegative, but one is {y.min():g}.")
        shares, (w, b, scores) = self._shares(sample_weight, X), self._scores(X)
        self.coef_, intercept = self._minimise(hp.exp(scores) @ shares - scores @ (shares * y), w, b)
        self.intercept_ = float(intercept)
        return self

    def predict(self, X: Any) -> Array:
        return np.exp(self._linear(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1)


class GraphicalLasso(EmpiricalCovariance):
    """A sparse precision matrix, with the penalty alpha on the absolute off-diagonal entries."""

    def __init__(self, alpha: float = 0.01, *, assume_centered: bool = False, tol: float = 1e-10) -> None:
        self.alpha, self.assume_centered, self.tol = alpha, assume_centered, tol

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, dtype=float, ensure_min_samples=2)
        check_scalar(self.alpha, "alpha", Real, min_val=0)
        size = X.shape[1]
        self.location_ = np.zeros(size) if self.assume_centered else X.mean(axis=0)
        sample, precision = (
            empirical_covariance(X, assume_centered=self.assume_centered),
            hp.Variable((size, size), symmetric=True),
        )
        # Rounding in the mean can leave a constant feature with a tiny variance.
        is_constant = (sample.diagonal() <= 0) | ((np.ptp(X, axis=0) == 0) & (not self.assume_centered))
        if is_constant.any():
            raise ValueError(f"Feature {is_constant.argmax()} is constant, so it has no finite precision.")
        penalty = self.alpha * hp.l1(precision, 1 - np.eye(size))
        problem = hp.Problem(hp.Minimize(hp.vdot(sample, precision) - hp.log_det(precision) + penalty))
        problem.solve(tol=self.tol)
        if precision.value is None:
            raise hp.SolverError("The sample covariance is singular, so alpha must be positive.")
        self.precision_, self.covariance_ = precision.value, np.linalg.inv(precision.value)
        return self

    def get_precision(self) -> Array:
        return self.precision_
