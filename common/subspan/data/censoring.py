"""Replace each censored value, such as "<0.5", by its expectation beyond the limit, for fitting.

Its column is taken to be normal, or lognormal if it is positive, and fitted by EM with the censored cells.
As a predictor, E[x | x < limit] leaves a regression unbiased (Richardson and Ciampi, 2003, American Journal
of Epidemiology 157, 355), where the limit itself, or half of it, does not.
"""

from dataclasses import replace

import numpy as np

from subspan.arrays import Booleans, Floats
from subspan.data.observations import Observations

_ROUNDS = 50  # EM converges slowly where most cells are censored.


def with_substitutes(observations: Observations) -> Observations:
    """Append one observation for each censored cell."""
    censored = observations.annotations.censored
    if not len(censored.rows):
        return observations
    substitutes = np.empty(len(censored.rows))
    for column in np.unique(censored.columns):
        own, values = censored.columns == column, observations.values[observations.columns == column]
        substitutes[own] = expected_beyond(values, censored.limits[own], censored.below[own])
    return replace(
        observations,
        rows=np.concatenate([observations.rows, censored.rows]),
        columns=np.concatenate([observations.columns, censored.columns]),
        values=np.concatenate([observations.values, substitutes]),
    )


def expected_beyond(values: Floats, limits: Floats, below: Booleans) -> Floats:
    """Estimate the mean of each censored cell of one column.

    With a = ±(limit − μ)/σ and h = φ(a)/Φ(a), the mean is μ ∓ σh, and the variance is σ² (1 − ah − h²).
    """
    from scipy.special import log_ndtr

    is_positive = limits.min() > 0 and values.min(initial=0) >= 0
    if is_positive:
        values, limits = np.log(np.maximum(values, limits.min() / 2)), np.log(limits)
    signs, start = np.where(below, 1.0, -1.0), np.concatenate([values, limits])
    if len(values) < 2 or not np.ptp(start):
        # With nothing to fit, the convention is to go a factor of √2 beyond the limit.
        return np.exp(limits - signs * np.log(2) / 2) if is_positive else limits
    mean, deviation = start.mean(), start.std()
    for _ in range(_ROUNDS):
        cuts = signs * (limits - mean) / deviation
        hazards = np.exp(-(cuts**2) / 2 - log_ndtr(cuts)) / np.sqrt(2 * np.pi)
        means = mean - signs * deviation * hazards
        hidden = deviation**2 * np.maximum(1 - cuts * hazards - hazards**2, 0).sum()
        whole = np.concatenate([values, means])
        mean, deviation = whole.mean(), np.sqrt(whole.var() + hidden / len(whole))
    if not is_positive:
        return np.asarray(means)
    cuts = signs * (limits - mean) / deviation
    return np.asarray(np.exp(mean + deviation**2 / 2 + log_ndtr(cuts - signs * deviation) - log_ndtr(cuts)))
