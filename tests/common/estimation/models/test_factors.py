"""The factor model, and the choice between it and a full covariance matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import subspan
from subspan.estimation.models.factors import FactorModel, residual_correlation
from subspan.estimation.models.prior import NO_PRIORS, Prior
from subspan.estimation.models.sample import Sample
from subspan.estimation.routing import plans_for


def factored(height, width, rank=4, noise=1.0):
    """Return values with gaps, the same without, the loadings, and each column's noise deviation."""
    random = np.random.default_rng(0)
    loadings, deviations = random.normal(size=(width, rank)) / 2, noise * random.uniform(0.3, 1.5, width)
    truth = random.normal(size=(height, rank)) @ loadings.T + deviations * random.normal(size=(height, width))
    return np.where(random.random(truth.shape) < 0.2, np.nan, truth), truth, loadings, deviations


def sample_of(values):
    cells = np.nonzero(~np.isnan(values))
    return replace(Sample.of(*cells, values[cells], values.shape, 0.0), row_wise=True)


def error(model, values, truth):
    gaps = np.nonzero(np.isnan(values))
    return np.sqrt(np.mean((model.given(sample_of(values)).mean(*gaps) - truth[gaps]) ** 2))


def test_it_finds_the_factors_and_each_columns_noise():
    values, _, _, deviations = factored(600, 120)
    model = FactorModel.fit(sample_of(values), NO_PRIORS)
    assert 4 <= model.rank <= 6
    np.testing.assert_allclose(np.sqrt(model.noises) * model.scales, deviations, rtol=0.15)


def test_a_new_row_is_conditioned_as_under_the_full_covariance():
    values = factored(201, 30)[0]
    model = FactorModel.fit(sample_of(values[1:]), NO_PRIORS)
    model = replace(model, uncertainties=0 * model.uncertainties)
    loadings, gaps = model.coefficients[:, 1:] * model.scales[:, None], np.isnan(values[0])
    mean = model.centres + model.scales * model.coefficients[:, 0]
    covariance = loadings @ loadings.T + np.diag(model.noises * model.scales**2)
    slopes = np.linalg.solve(covariance[~gaps][:, ~gaps], covariance[~gaps]).T
    posterior, cells = model.given(sample_of(values[:1])), (np.zeros(gaps.sum(), int), np.flatnonzero(gaps))
    assert posterior.mean(*cells) == pytest.approx((mean + slopes @ (values[0] - mean)[~gaps])[gaps])
    variances = np.diag(covariance - slopes @ covariance[~gaps])[gaps]
    assert posterior.variance(*cells) + posterior.noise == pytest.approx(variances)


def test_the_sites_subspace_helps_a_short_table_and_fills_a_column_that_it_never_measured():
    values, truth, loadings, deviations = factored(330, 120)
    unseen = np.linalg.norm(loadings, axis=1).argmax()
    values[:, unseen] = np.nan
    prior = Prior(np.linalg.qr(loadings)[0], np.ones(4), 4, np.ones(120, bool))
    alone, helped = (FactorModel.fit(sample_of(values[:30]), priors) for priors in (NO_PRIORS, (None, prior)))
    assert error(helped, values[30:], truth[30:]) < 0.96 * error(alone, values[30:], truth[30:])
    filled = helped.given(sample_of(values[30:])).mean(np.arange(300), np.full(300, unseen))
    best = np.linalg.norm(loadings[unseen]) / np.linalg.norm([*loadings[unseen], deviations[unseen]])
    assert np.corrcoef(filled, truth[30:, unseen])[0, 1] > 0.9 * best


def test_a_full_covariance_is_kept_only_for_what_factors_miss():
    values = factored(700, 200)[0]
    twins = values.copy()
    twins[:, 1::2] += 2 * np.nan_to_num(values[:, ::2])
    assert residual_correlation(sample_of(values)) < 0.03 < 0.2 < residual_correlation(sample_of(twins))

    def names(values):
        return [plan.name for plan in plans_for(sample_of(values), NO_PRIORS, None, False, fast=True)]

    assert names(values) == ["factors alone", "mean"]
    assert names(twins) == names(values[:, :50]) == ["rows alone", "mean"]


def test_a_wide_table_is_filled_with_honest_intervals():
    values, truth, _, deviations = factored(400, 320)
    units = 10 ** np.linspace(-1, 3, 320)
    values[:, 5], truth[:, 5] = np.where(np.isnan(values[:, 5]), np.nan, 1), 1
    result = subspan.complete(pd.DataFrame((values + 9) * units).add_prefix("test "))
    assert result.report.models["factors alone"] > 0.9
    gaps, (lower, upper) = np.isnan(values), (bound / units - 9 for bound in result.interval(0.95))
    errors = (result.estimate.to_numpy() / units - 9 - truth) / deviations
    assert np.sqrt(np.mean(errors[gaps] ** 2)) < 1.04
    assert ((lower <= truth) & (truth <= upper)).to_numpy()[gaps].mean() == pytest.approx(0.95, abs=0.01)
