"""Stacking, its evidence and the calibration, on errors whose law is known."""

import numpy as np
import pytest
from scipy.optimize import minimize

from subspan.estimation.ensemble.calibration import Calibration
from subspan.estimation.ensemble.stacking import evidence_of_gain, least_squares_weights
from subspan.estimation.models.base import CellMoments
from subspan.estimation.models.sample import Sample
from subspan.estimation.routing import choose_transform


@pytest.mark.parametrize("seed", range(4))
def test_the_stacking_weights_are_a_constrained_solvers(seed):
    random = np.random.default_rng(seed)
    errors = random.normal(size=(200, 1)) * random.uniform(0.5, 2, 5) + random.normal(size=(200, 5))
    solved = minimize(
        lambda weights: np.mean((errors @ weights) ** 2),
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(least_squares_weights(errors), solved.x, atol=1e-5)


def test_copies_of_an_error_within_one_gap_are_no_more_evidence():
    errors, others = np.random.default_rng(0).normal(size=(2, 100)) * [[1], [1.5]]
    once = evidence_of_gain(errors, others, np.arange(100))
    gains = 0.98 * np.abs(others) - np.abs(errors)
    assert once == pytest.approx(gains.mean() / gains.std(ddof=1) * 10)
    assert evidence_of_gain(
        *(np.repeat(part, 9) for part in (errors, others, np.arange(100)))
    ) == pytest.approx(once)


def calibrated(deviations, means, columns, draw=np.random.Generator.standard_normal):
    """Of residuals with these `deviations`, where the model claims a variance of 1 and no noise."""
    moments = CellMoments(means, np.ones(len(means)), np.zeros(()))
    residuals = deviations * draw(np.random.default_rng(1), len(means))
    return Calibration.of(residuals, moments, columns, np.arange(len(means)), columns.max() + 1), moments


def test_residuals_twice_as_wide_as_claimed_double_the_intervals():
    columns = np.arange(20_000) % 4
    calibration, moments = calibrated(2, np.zeros(20_000), columns)
    assert calibration.inflation == pytest.approx(4, rel=0.05)
    assert calibration.observation_margin(0.9, moments, columns) == pytest.approx(2 * 1.645, rel=0.03)
    assert calibration.mean_margin(0.9, np.ones(1)) == pytest.approx(2 * 1.645, rel=0.03)


def test_the_intervals_follow_each_column_and_the_level():
    columns, means = np.arange(20_000) % 4, np.linspace(-2, 2, 20_000)
    deviations = np.array([0.7, 1, 1, 1.4])[columns] * np.exp(0.25 * means)
    calibration, moments = calibrated(deviations, means, columns)
    assert calibration.observation_margin(0.9, moments, columns) == pytest.approx(
        1.645 * deviations, rel=0.08
    )


def test_heavy_tails_get_their_own_quantile():
    columns = np.zeros(20_000, int)
    calibration, moments = calibrated(
        1, np.zeros(20_000), columns, lambda random, size: random.laplace(size=size)
    )
    assert calibration.observation_margin(0.99, moments, columns) == pytest.approx(np.log(100), rel=0.05)


@pytest.mark.parametrize("is_counted", [True, False])
def test_values_without_skew_get_a_root_only_if_they_spread_with_their_level(is_counted):
    random = np.random.default_rng(0)
    means = np.tile(50 + 40 * np.sin(np.arange(60) / 6), (30, 1))
    values = (random.poisson(means) if is_counted else random.normal(means, 2)).ravel()
    zero = -values.mean() / values.std()
    sample = Sample.of(*np.nonzero(means), values / values.std() + zero, means.shape, zero)
    assert (choose_transform(sample, np.full(60, zero), np.ones(60, bool))[0] is not None) == is_counted
