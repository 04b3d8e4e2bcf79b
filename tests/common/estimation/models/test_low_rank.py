"""The variational low-rank model, against its formulas written out."""

import numpy as np
import pytest
from scipy import linalg, sparse

from subspan.estimation.models.low_rank.factor import posterior
from subspan.estimation.models.low_rank.factor_prior import Directions, FactorPrior
from subspan.estimation.models.low_rank.model import LowRank, is_long
from subspan.estimation.models.prior import NO_PRIORS, Prior
from subspan.estimation.models.sample import Sample
from tests.support.planted import planted, thinned


def sample_of(matrix):
    cells = np.nonzero(~np.isnan(matrix))
    return Sample.of(*cells, matrix[cells], matrix.shape, 0.0)


def priors_of(representation):
    sides = representation.rows, representation.columns
    return tuple(Prior(s.vectors, s.spectrum, s.dimension, np.ones(len(s.vectors), bool)) for s in sides)


@pytest.mark.parametrize("with_sites", [False, True])
def test_draws_have_the_posteriors_means_variances_and_contrasts(with_sites):
    study = planted(0, shape=(15, 12), seen=0.5)
    study.target[3] = np.nan
    model = LowRank.fit(sample_of(study.target), priors_of(study.representation) if with_sites else NO_PRIORS)
    random, cells = np.random.default_rng(0), np.ix_(range(15), range(12))
    draws = np.array([model.draw(random) for _ in range(3000)])
    variances = model.variance(*cells)
    assert np.abs((draws.mean(axis=0) - model.mean(*cells)) / np.sqrt(variances / len(draws))).max() < 4.5
    np.testing.assert_allclose(draws.var(axis=0), variances, rtol=0.2)
    u, v = np.sin(np.arange(15)), np.arange(12.0)
    assert np.var(u @ draws @ v) == pytest.approx(model.contrast(u, v)[1], rel=0.12)


def one_factor(weights, known, other_moments, seed=0):
    """A factor's posterior once its solve has converged, and the same by inverting the joint precision."""
    random, (size, width), rank, noise = np.random.default_rng(seed), weights.shape, 2, 0.3
    vectors = np.linalg.qr(random.normal(1, 1, (size, 3)))[0] * known[:, None]
    directions = Directions.of(Prior(vectors, np.array([0.9, 0.5, 0.2]), 2, known), size)
    prior = FactorPrior.first(directions, np.array([1.0, 0.4]))
    cross_products = (weights * random.normal(1, 1, weights.shape)) @ random.normal(size=(width, rank))
    for _ in range(40):
        factor = posterior(prior, sparse.csr_array(weights), cross_products, other_moments, noise)
        prior = factor.prior

    covariance = np.diag(prior.row_variances.ravel())
    for component, variances in enumerate(prior.coefficient_variances.T):
        covariance[component::rank, component::rank] += directions.vectors * variances @ directions.vectors.T
    from_cells = linalg.block_diag(*(weights @ other_moments).reshape(size, rank, rank)) / noise
    covariance = np.linalg.inv(np.linalg.inv(covariance) + from_cells)
    means = covariance @ cross_products.ravel() / noise
    return factor, means.reshape(size, rank), covariance.reshape(size, rank, size, rank)


def covariances_of_rows(factor):
    return factor.moments.reshape(-1, 2, 2) - factor.means[:, :, None] * factor.means[:, None]


def test_a_factors_mean_is_that_of_a_dense_solve_and_its_variance_is_close():
    random = np.random.default_rng(1)
    weights, others = random.poisson(0.6, (20, 8)).astype(float), random.normal(size=(8, 2))
    weights[[2, 19]] = 0
    moments = (others[:, :, None] * others[:, None] + 0.1 * np.eye(2)).reshape(8, -1)
    factor, means, covariance = one_factor(weights, np.arange(20) < 17, moments)
    np.testing.assert_allclose(factor.means, means, atol=1e-8)
    variances = np.einsum("ikk->ik", covariances_of_rows(factor))
    np.testing.assert_allclose(variances, np.einsum("ikik->ik", covariance), rtol=0.1)


def test_a_factors_covariance_is_exact_where_the_design_is_balanced():
    moments = np.tile(np.diag([0.05, 0.02]).ravel(), (8, 1))
    factor, _, covariance = one_factor(np.ones((20, 8)), np.ones(20, bool), moments)
    np.testing.assert_allclose(covariances_of_rows(factor), np.einsum("ikil->ikl", covariance), atol=1e-10)
    u = np.cos(np.arange(20))
    np.testing.assert_allclose(factor.combination(u)[1], np.einsum("i,ikjl,j", u, covariance, u), atol=1e-10)


def readings(random, days, levels=None):
    """Positive, about a level of 4 that the rank has to carry."""
    levels = random.normal(4, 1, days) if levels is None else levels
    return np.outer(levels, np.linspace(0.5, 1.5, 12)) + random.normal(0, 0.1, (days, 12))


@pytest.mark.parametrize("with_sites", [False, True])
def test_empty_rows_get_the_typical_row_and_the_spread_between_rows(with_sites):
    random = np.random.default_rng(2)
    levels = random.normal(4, 1, 200)
    truth, known = readings(random, 200, levels), np.arange(200) < 140
    target = np.where(known[:, None], thinned(random, truth, 0.6), np.nan)
    vectors = (levels * known / np.linalg.norm(levels * known))[:, None]
    model = LowRank.fit(
        sample_of(target), (Prior(vectors, np.ones(1), 1, known), None) if with_sites else NO_PRIORS
    )
    cells = np.ix_(range(140, 200), range(12))
    np.testing.assert_allclose(model.mean(*cells), np.tile(truth[known].mean(axis=0), (60, 1)), rtol=0.03)
    np.testing.assert_allclose(model.variance(*cells)[0] + model.noise, truth[known].var(axis=0), rtol=0.25)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_long_matrix_is_learned_from_some_rows_and_filled_on_all(transposed):
    random = np.random.default_rng(3)
    truth = readings(random, 4000)
    target = thinned(random, truth, 0.8)
    target[30:, 0] = np.nan
    truth, target = (truth.T, target.T) if transposed else (truth, target)
    sample, hidden = sample_of(target), np.nonzero(np.isnan(target))
    assert is_long(sample)
    for model in LowRank.fit(sample, NO_PRIORS), LowRank.rough(sample, NO_PRIORS).refit(sample):
        assert np.std(model.mean(*hidden) - truth[hidden]) < 0.13


def test_fits_share_a_priors_directions():
    prior = priors_of(planted(0).representation)[0]
    assert Directions.of(prior, 30) is Directions.of(prior, 30)
