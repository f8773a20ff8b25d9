"""Estimators with scikit-learn's interface. Each `fit` writes an hpmodel problem and solves it.

This module needs the extra `sklearn`.
"""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import scipy.special

import hpmodel as hp
from hpmodel.backend.linear.arrays import Array
from hpmodel.optional import require

# If scikit-learn is missing, `require` raises an error that says what to install.
if TYPE_CHECKING or require("sklearn", "sklearn", "hpmodel.estimators"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.covariance import EmpiricalCovariance, empirical_covariance
    from sklearn.metrics import d2_tweedie_score
    from sklearn.utils import check_array, check_scalar
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["GraphicalLasso", "PoissonRegression", "SparseLogisticRegression"]


class _LinearModel(NamedTuple):
    """The variables of a regression, and the scores X @ coefficients + intercept of its samples."""

    coefficients: hp.Variable
    intercept: hp.Variable
    scores: hp.Expression


def _normalised_weights(sample_weight: Any, sample_count: int) -> Array:
    """Check the user's weights, which may be None or one number, and return an array of them that sums to one."""
    if sample_weight is None:
        sample_weight = 1.0
    if isinstance(sample_weight, Real):
        sample_weight = np.full(sample_count, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=float, ensure_non_negative=True, input_name="sample_weight"
    )
    if weights.shape != (sample_count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {sample_count:,} samples.")
    if not weights.any():
        raise ValueError("Sample weights must contain at least one non-zero number.")
    return weights / weights.sum()


class _PenalisedRegression(BaseEstimator):
    """A linear model with an elastic-net penalty. A subclass gives the loss."""

    def __init__(
        self, alpha: float = 0.01, *, l1_ratio: float = 1.0, fit_intercept: bool = True, tol: float = 1e-10
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.tol = tol

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _linear_model(self, X: Any, score_shape: tuple[int, ...] = ()) -> _LinearModel:
        """Make the variables of a model that gives each sample a score of this shape."""
        coefficients = hp.Variable((X.shape[1], *score_shape), "coef")
        intercept = hp.Variable(score_shape, "intercept")
        scores = hp.matmul(X, coefficients)
        if self.fit_intercept:
            scores = scores + intercept
        return _LinearModel(coefficients, intercept, scores)

    def _minimise(self, loss: hp.Expression, model: _LinearModel) -> tuple[Array, Array]:
        """Minimise the loss plus the penalty, and return the values of the coefficients and of the intercept."""
        check_scalar(self.alpha, "alpha", Real, min_val=0)
        check_scalar(self.l1_ratio, "l1_ratio", Real, min_val=0, max_val=1)
        lasso = self.l1_ratio * hp.norm1(model.coefficients)
        ridge = (1 - self.l1_ratio) / 2 * hp.sum_squares(model.coefficients)
        problem = hp.Problem(hp.Minimize(loss + self.alpha * (lasso + ridge)))
        problem.solve(tol=self.tol)
        if model.coefficients.value is None:
            raise hp.SolverError(f"The fit has no solution: it is {problem.status}.")
        intercept = model.intercept.value if self.fit_intercept else np.zeros(model.intercept.shape)
        return model.coefficients.value, intercept

    def _fitted_scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        return X @ self.coef_.T + self.intercept_


class SparseLogisticRegression(ClassifierMixin, _PenalisedRegression):
    """Logistic regression with an elastic-net penalty. It is multinomial for more than two classes.

    With two classes, and labels y_i of -1 and 1, it minimises::

        mean_i log(1 + exp(-y_i (x_i'w + b))) + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|_2^2)

    With more, each class has its own w and b, and the loss is the cross-entropy of the softmax of their scores. The
    mean is weighted by `sample_weight`. The data may be sparse.

    Parameters
    ----------
    alpha : float, default 0.01
        The weight of the penalty, which must be nonnegative.
    l1_ratio : float, default 1.0
        The mix of the two penalties, from 0 (ridge) to 1 (lasso).
    fit_intercept : bool, default True
        Whether to fit the intercept b, which is not penalised. Otherwise it is zero.
    tol : float, default 1e-10
        The tolerance that is passed to `Problem.solve`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients w. With two classes there is one row, which scores the second class.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts b. With more than two classes they sum to zero.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those features. It exists only if they were all strings.

    Examples
    --------
    Only the first feature tells the classes apart, so the second gets no weight.

    >>> from hpmodel.estimators import SparseLogisticRegression
    >>> X = np.array([[-1.0, 1.0], [-1.0, -1.0], [1.0, 1.0], [1.0, -1.0]])
    >>> classifier = SparseLogisticRegression(alpha=0.1).fit(X, ["no", "no", "yes", "yes"])
    >>> print(np.flatnonzero(classifier.coef_))
    [0]
    >>> print(classifier.predict([[1.0, 0.0]]), classifier.predict_proba([[1.0, 0.0]]).round(3))
    ['yes'] [[0.1 0.9]]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to the rows of X and their labels y, and return the estimator."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        class_count = len(self.classes_)
        weights = _normalised_weights(sample_weight, X.shape[0])
        if len(np.unique(labels[weights > 0])) < 2:
            raise ValueError("The samples must come from at least two classes, but there is only one class.")

        if class_count == 2:
            model = self._linear_model(X)
            negated_signs = 1 - 2 * labels
            loss = hp.logistic(hp.multiply(negated_signs, model.scores)) @ weights
        else:
            model = self._linear_model(X, (class_count,))
            weighted_one_hot = weights[:, None] * np.eye(class_count)[labels]
            loss = hp.log_sum_exp(model.scores, axis=1) @ weights - hp.vdot(weighted_one_hot, model.scores)

        coefficients, intercept = self._minimise(loss, model)
        self.coef_ = np.atleast_2d(coefficients.T)
        # A shift of all the intercepts leaves the softmax as it is, so they are centred to make them unique.
        shift = intercept.mean() if class_count > 2 else 0
        self.intercept_ = np.atleast_1d(intercept) - shift
        return self

    def decision_function(self, X: Any) -> Array:
        """Return each sample's score for each class, or with two classes the log-odds of the second."""
        scores = self._fitted_scores(X)
        return scores.ravel() if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        """Return each sample's probability of each class, in the order of `classes_`."""
        return scipy.special.softmax(self._class_scores(X), axis=1)

    def predict(self, X: Any) -> Array:
        """Return each sample's most probable class."""
        best_classes = self._class_scores(X).argmax(axis=1)
        return self.classes_[best_classes]

    def _class_scores(self, X: Any) -> Array:
        """Return a column of scores for each class. The first of two classes scores zero."""
        scores = self._fitted_scores(X)
        return np.hstack([0 * scores, scores]) if len(self.classes_) == 2 else scores


class PoissonRegression(RegressorMixin, _PenalisedRegression):
    """Poisson regression with the log link and an elastic-net penalty.

    For counts y_i >= 0, it minimises::

        mean_i (exp(x_i'w + b) - y_i (x_i'w + b)) + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|_2^2)

    The mean is weighted by `sample_weight`. The data may be sparse.

    Parameters
    ----------
    alpha : float, default 0.01
        The weight of the penalty, which must be nonnegative.
    l1_ratio : float, default 1.0
        The mix of the two penalties, from 0 (ridge) to 1 (lasso).
    fit_intercept : bool, default True
        Whether to fit the intercept b, which is not penalised. Otherwise it is zero.
    tol : float, default 1e-10
        The tolerance that is passed to `Problem.solve`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients w.
    intercept_ : float
        The intercept b.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those features. It exists only if they were all strings.

    Examples
    --------
    The counts double with each step in the feature.

    >>> from hpmodel.estimators import PoissonRegression
    >>> X = np.array([[0.0], [1.0], [2.0], [3.0]])
    >>> regressor = PoissonRegression(alpha=0).fit(X, [3, 6, 12, 24])
    >>> print(np.exp(regressor.coef_).round(2), regressor.predict([[4.0]]).round(1))
    [2.] [48.]
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to the rows of X and their counts y, and return the estimator."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, y_numeric=True)
        if y.min() < 0:
            raise ValueError(f"Counts must be nonnegative, but one is {y.min():g}.")
        weights = _normalised_weights(sample_weight, X.shape[0])
        model = self._linear_model(X)
        loss = hp.exp(model.scores) @ weights - model.scores @ (weights * y)
        self.coef_, intercept = self._minimise(loss, model)
        self.intercept_ = float(intercept)
        return self

    def predict(self, X: Any) -> Array:
        """Return each sample's expected count, exp(x'w + b)."""
        return np.exp(self._fitted_scores(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return D^2, the fraction of the Poisson deviance that the model explains."""
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1)


class GraphicalLasso(EmpiricalCovariance):
    """An estimate of a sparse precision matrix, which is the inverse of a covariance matrix.

    For the sample covariance S, it minimises over the positive definite matrices P::

        trace(S P) - log det P + alpha * (sum of |P[i, j]| over i != j)

    Parameters
    ----------
    alpha : float, default 0.01
        The weight of the penalty, which must be nonnegative, and positive if S is singular.
    assume_centered : bool, default False
        Whether the data's mean is known to be zero. Otherwise it is estimated and subtracted.
    tol : float, default 1e-10
        The tolerance that is passed to `Problem.solve`.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The estimated mean, or zeros with `assume_centered`.
    precision_ : ndarray of shape (n_features, n_features)
        The precision matrix P.
    covariance_ : ndarray of shape (n_features, n_features)
        The inverse of P.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those features. It exists only if they were all strings.

    Examples
    --------
    The sample covariance of the two features is 2, and the penalty shrinks it by alpha.

    >>> from hpmodel.estimators import GraphicalLasso
    >>> X = np.array([[3.0, 1.0], [-3.0, -1.0], [1.0, 1.0], [-1.0, -1.0]])
    >>> print(GraphicalLasso(alpha=0.5).fit(X).covariance_.round(2))
    [[5.  1.5]
     [1.5 1. ]]
    """

    def __init__(self, alpha: float = 0.01, *, assume_centered: bool = False, tol: float = 1e-10) -> None:
        self.alpha = alpha
        self.assume_centered = assume_centered
        self.tol = tol

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the rows of X, and return the estimator. y is ignored."""
        X = validate_data(self, X, dtype=float, ensure_min_samples=2)
        check_scalar(self.alpha, "alpha", Real, min_val=0)
        feature_count = X.shape[1]
        self.location_ = np.zeros(feature_count) if self.assume_centered else X.mean(axis=0)
        sample_covariance = empirical_covariance(X, assume_centered=self.assume_centered)

        is_constant = sample_covariance.diagonal() <= 0
        if not self.assume_centered:
            # Rounding in the mean can leave a constant feature with a tiny variance.
            is_constant |= np.ptp(X, axis=0) == 0
        if is_constant.any():
            raise ValueError(f"Feature {is_constant.argmax()} is constant, so it has no finite precision.")

        precision = hp.Variable((feature_count, feature_count), symmetric=True)
        off_diagonal = 1 - np.eye(feature_count)
        penalty = self.alpha * hp.l1(precision, off_diagonal)
        loss = hp.vdot(sample_covariance, precision) - hp.log_det(precision)
        hp.Problem(hp.Minimize(loss + penalty)).solve(tol=self.tol)
        if precision.value is None:
            raise hp.SolverError("The sample covariance is singular, so alpha must be positive.")
        self.precision_ = precision.value
        self.covariance_ = np.linalg.inv(precision.value)
        return self

    def get_precision(self) -> Array:
        """Return the fitted precision matrix."""
        return self.precision_
