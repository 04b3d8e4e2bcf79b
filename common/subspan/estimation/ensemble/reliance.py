"""Decide how far each column relies on the hierarchical model, and how far on the target's own ensemble.

A small target has too few held-out cells to stack models on, and the sites' moments are then usually the
better guide. So the stacking starts from a prior that favours them. With d the difference between the two
predictions and e the error of the own ensemble, the hierarchical model gets the share

    r = (Σ d e / s² + r₀ / τ²) / (Σ d² / s² + 1 / τ²),

where s² is the residual variance. It is found first for the whole table, about r₀, and then for each column,
about the table's share. A column that the target never measured relies on the hierarchical model alone.
"""

import numpy as np

from subspan.arrays import TINY, Floats, Integers

_PRIOR_SHARE, _PRIOR_SPREAD = 0.9, 0.1  # These are r₀ and τ for the table. They are empirical.
_COLUMN_SPREAD = 0.1  # This is τ for a column about its table.
_SCALE_SPREAD = 0.15  # This is τ for the share of the transformed scale, about one half.


def scale_weights(predictions: list[Floats], values: Floats) -> Floats:
    """Weight the hierarchical model's fits on one or two scales, given their held-out predictions."""
    if len(predictions) == 1:
        return np.ones(1)
    share = _share(*predictions, values, 0.5, _SCALE_SPREAD)
    return np.array([1 - share, share])


def column_shares(own: Floats, study: Floats, values: Floats, fields: Integers, width: int) -> Floats:
    """Return the hierarchical model's share in each of `width` columns. `fields` are the held-out cells'."""
    overall = _share(own, study, values, _PRIOR_SHARE, _PRIOR_SPREAD)
    cells = (fields == field for field in range(width))
    return np.array([_share(own[k], study[k], values[k], overall, _COLUMN_SPREAD) for k in cells])


def _share(first: Floats, second: Floats, values: Floats, prior: float, spread: float) -> float:
    """Return the posterior mean of the weight of `second`, within 0 and 1.

    The residual variance is weighted by d², because the two predictions differ most where both are worst.
    """
    differences, errors = second - first, values - first
    squares = float(differences @ differences)
    if squares < np.sqrt(TINY):
        return prior
    fitted = float(differences @ errors) / squares
    residuals = (errors - np.clip(fitted, 0, 1) * differences) ** 2
    variance = max(float(differences**2 @ residuals) / squares, float(residuals.mean())) / squares
    return float(np.clip(prior + (fitted - prior) * spread**2 / (spread**2 + variance), 0, 1))
