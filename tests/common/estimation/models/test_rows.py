"""The row model's formulas, against slow and plain ones."""

import numpy as np
import pytest
from scipy import stats

from subspan.data.censoring import CensoredColumn
from subspan.data.transforms import PowerTransform, yeo_johnson
from subspan.estimation.models.prior import NO_PRIORS
from subspan.estimation.models.rows import RowModel, log_marginals
from subspan.estimation.models.sample import Sample
from subspan.factorization.normal import Normal, Wishart, draw_normal

ROOT = np.random.default_rng(0).normal(size=(5, 5))
NORMAL = Normal(np.arange(5.0), ROOT @ ROOT.T + 0.5 * np.eye(5))


def rows(count, missing=0.3):
    random = np.random.default_rng(1)
    values = random.multivariate_normal(NORMAL.mean, NORMAL.covariance, count)
    return np.where(random.random(values.shape) < missing, np.nan, values)


def test_conditioning_by_the_precision_equals_the_textbooks_formula():
    values, covariance = rows(12), NORMAL.covariance
    found, total, log_likelihood = NORMAL.condition(values), np.zeros((5, 5)), 0
    for row, deviations in zip(values, found.deviations, strict=True):
        seen = ~np.isnan(row)
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen])
        np.testing.assert_allclose(deviations, (row - NORMAL.mean)[seen] @ slopes)
        total += covariance - covariance[:, seen] @ slopes
        log_likelihood += stats.multivariate_normal(NORMAL.mean[seen], covariance[np.ix_(seen, seen)]).logpdf(
            row[seen]
        )
    np.testing.assert_allclose(found.covariance, total, atol=1e-12)
    np.testing.assert_allclose(found.variances.sum(axis=0), total.diagonal())
    constant = np.sum(~np.isnan(values)) * np.log(2 * np.pi) / 2
    assert found.log_likelihood - constant == pytest.approx(log_likelihood)


def test_the_marginal_likelihood_is_likelihood_times_prior_over_posterior():
    values = rows(20, missing=0) - NORMAL.mean
    scatter, weights, choices = (
        values.T @ values,
        np.array([0.5, 30]),
        np.array([np.eye(5), NORMAL.covariance]),
    )
    expected = np.array(
        [
            [
                stats.invwishart(w + 6, w * choice).logpdf(np.eye(5))
                - stats.invwishart(w + 26, w * choice + scatter).logpdf(np.eye(5))
                for w in weights
            ]
            for choice in choices
        ]
    )
    found = log_marginals(scatter, 20, choices, weights)
    np.testing.assert_allclose(found - found[0, 0], expected - expected[0, 0])


def test_drawn_parameters_have_the_conjugate_posteriors_moments():
    values, random = rows(10, missing=0), np.random.default_rng(2)
    prior = Wishart(np.eye(5), 4.0, np.zeros(5))
    drawn = [draw_normal(values, prior, NORMAL, 1, random) for _ in range(1500)]
    expected = prior.updated(9 * np.cov(values.T), 9)
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(
        np.mean([d.covariance for d in drawn], axis=0) / sizes, expected / sizes, atol=0.05
    )
    np.testing.assert_allclose(10 * np.var([d.mean for d in drawn], axis=0), expected.diagonal(), rtol=0.15)


def test_a_contrast_of_one_gap_is_its_mean_and_nearly_its_variance():
    values = rows(400)
    seen = np.nonzero(~np.isnan(values))
    sample = Sample.of(*seen, values[seen], values.shape, 0)
    model = RowModel.fit(sample, NO_PRIORS).given(sample)
    np.testing.assert_allclose(model.normal.covariance, NORMAL.covariance, atol=0.2 * NORMAL.covariance.max())
    row, column = (lines[:1] for lines in np.nonzero(np.isnan(values)))
    mean, variance = model.contrast(np.eye(400)[row[0]], np.eye(5)[column[0]])
    assert mean == pytest.approx(model.mean(row, column)[0])
    assert variance == pytest.approx(model.variance(row, column)[0], rel=0.05)


def test_the_warp_is_yeo_and_johnsons_and_its_way_back_gives_a_mean():
    values = np.random.default_rng(3).lognormal(3, 0.6, 2000)
    np.testing.assert_allclose(yeo_johnson(values - 20, 0.4), stats.yeojohnson(values - 20, 0.4))
    warp, column = PowerTransform.shared(values, 0, 0, 1), np.zeros(2000, int)
    np.testing.assert_allclose(warp.backward(column, warp.forward(column, values)), values)
    mean, variance = warp.moments(column[:1], np.zeros(1), np.ones(1))
    assert (mean[0], np.sqrt(variance[0])) == pytest.approx((values.mean(), values.std()), rel=0.08)


@pytest.mark.parametrize("values", [stats.lognorm(0.8).rvs(3000, 4), stats.norm(-3, 2).rvs(3000, 5)])
def test_a_censored_cell_stands_at_the_mean_beyond_its_limit(values):
    low, high = np.quantile(values, [0.3, 0.9])
    below, above = values[values < low], values[values > high]
    is_below = np.arange(len(below) + len(above)) < len(below)
    limits = np.where(is_below, low, high)
    column = CensoredColumn.fit(values[(low <= values) & (values <= high)], limits, is_below)
    found = column.expected_beyond(limits, is_below)
    assert (found[0], found[-1]) == pytest.approx((below.mean(), above.mean()), abs=0.1 * values.std())
