"""The small Bayesian regressions that `compatible.py` draws its parameters from.

Each is fitted hundreds of times in one analysis and must not fail on separated or collinear data, so they
use NumPy and a weak prior instead of statsmodels.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from subspan.arrays import Floats

_RIDGE = 1e-8  # for each row, which only keeps collinear features from making a solve fail
_PRIOR_DEVIATION = 5.0  # of a log ratio over a feature's scale. Real effects are well within this.
_MAX_STEPS, _TOLERANCE = 30, 1e-3  # of Newton's method, with the tolerance in squared standard errors
_LARGEST_STEP = 3.0  # in any row's linear predictor, beyond which Newton's quadratic cannot be trusted


class LinearPredictor(NamedTuple):
    """An intercept and slopes, with one column of each for every response if there are several."""

    intercept: Floats
    slopes: Floats

    def __call__(self, features: Floats) -> Floats:
        return self.intercept + features @ self.slopes


def draw_linear(
    features: Floats, responses: Floats, rng: np.random.Generator
) -> tuple[LinearPredictor, Floats]:
    """Draw the coefficients and the residual covariance of a multivariate regression, under a flat prior.

    With the least-squares fit B̂ and the residual scatter S, Σ is inverse Wishart(S, n − p), and B given Σ
    is normal about B̂ with the covariance Σ ⊗ (X'X)⁻¹.
    """
    matrix, centres, scales = _standardize(features)
    (height, width), count = matrix.shape, responses.shape[1]
    gram = matrix.T @ matrix + _RIDGE * height * np.eye(width)
    fitted = np.linalg.solve(gram, matrix.T @ responses)
    residuals = responses - matrix @ fitted
    scatter = residuals.T @ residuals + np.diag(_RIDGE * height * (responses.var(axis=0) + _RIDGE))
    # This is Bartlett's factor of a standard Wishart matrix.
    bartlett = np.tril(rng.standard_normal((count, count)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(max(height - width, count + 1) - np.arange(count))))
    root = np.linalg.solve(bartlett, np.linalg.cholesky(scatter).T)
    noise = np.linalg.solve(np.linalg.cholesky(gram).T, rng.standard_normal(fitted.shape))
    return _unstandardize(fitted + noise @ root, centres, scales), root.T @ root


def draw_generalized(
    features: Floats, response: Floats, offset: Floats, rng: np.random.Generator, *, is_binary: bool
) -> LinearPredictor:
    """Draw the coefficients of a logistic or Poisson regression from the normal at the posterior's mode."""
    matrix, centres, scales = _standardize(features)
    prior = np.full(matrix.shape[1], _PRIOR_DEVIATION**-2)
    mode = np.zeros(len(prior))
    if not is_binary:
        # A rate depends on the unit of time, so its intercept has no natural centre.
        mode[0], prior[0] = np.log((response.sum() + 0.5) / np.exp(offset).sum()), _RIDGE
    for _ in range(_MAX_STEPS):
        mean = (expit if is_binary else np.exp)(matrix @ mode + offset)
        hessian = (matrix.T * (mean * (1 - mean) if is_binary else mean)) @ matrix + np.diag(prior)
        gradient = matrix.T @ (response - mean) - prior * mode
        step = np.linalg.solve(hessian, gradient)
        mode += step / max(1, np.abs(matrix @ step).max() / _LARGEST_STEP)
        if step @ gradient < _TOLERANCE:
            break
    drawn = mode + np.linalg.solve(np.linalg.cholesky(hessian).T, rng.standard_normal(len(mode)))
    return _unstandardize(drawn, centres, scales)


def _standardize(features: Floats) -> tuple[Floats, Floats, Floats]:
    """Add an intercept, and scale a two-valued feature by its range and any other by two deviations.

    That makes coefficients comparable (Gelman, 2008). A constant feature gets an infinite scale, and so a
    slope of 0.
    """
    low, high, centres = features.min(axis=0), features.max(axis=0), features.mean(axis=0)
    is_two_valued = np.all((features == low) | (features == high), axis=0)
    scales = np.where(low == high, np.inf, np.where(is_two_valued, high - low, 2 * features.std(axis=0)))
    return np.column_stack([np.ones(len(features)), (features - centres) / scales]), centres, scales


def _unstandardize(coefficients: Floats, centres: Floats, scales: Floats) -> LinearPredictor:
    slopes = (coefficients[1:].T / scales).T
    return LinearPredictor(coefficients[0] - centres @ slopes, slopes)
