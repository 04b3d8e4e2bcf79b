"""The Kronecker model's fast paths, against their formulas written out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from subspan.estimation.models.gaussian_process.covariance import Components, DistanceCovariances
from subspan.estimation.models.gaussian_process.likelihood import Tile
from subspan.estimation.models.gaussian_process.model import Kronecker
from subspan.estimation.models.gaussian_process.posterior import Rectangle, partition
from subspan.estimation.models.prior import NO_PRIORS, Prior
from subspan.estimation.models.sample import Sample
from tests.support.planted import planted, thinned


def sample_of(matrix):
    cells = np.nonzero(~np.isnan(matrix))
    return Sample.of(*cells, matrix[cells], matrix.shape, 0.0)


def priors_of(representation):
    sides = representation.rows, representation.columns
    return tuple(Prior(s.vectors, s.spectrum, s.dimension, np.ones(len(s.vectors), bool)) for s in sides)


def test_the_likelihood_is_the_normal_density_and_its_gradient_matches_finite_differences():
    study = planted(0, shape=(15, 12), seen=0.4)
    sample = sample_of(study.target)
    sample = replace(sample, repeats=1.0 + np.arange(len(sample)) % 3)
    sides = tuple(Components.of(sample, k, prior) for k, prior in enumerate(priors_of(study.representation)))
    tile, cut = Tile(sample, np.arange(len(sample)), sides), 2 * len(sides[0].kinds)
    point = np.random.default_rng(0).uniform(0.1, 1, cut + 2 * len(sides[1].kinds) + 1)

    def weights(at):
        return at[:cut].reshape(2, -1), at[cut:-1].reshape(2, -1)

    loss, gradient = tile.loss(weights(point), point[-1])
    left, right = (sides[k].weighted(weights(point)[k], np.arange(sample.shape[k])) for k in range(2))
    left, right = left[:, sample.rows][:, :, sample.rows], right[:, sample.columns][:, :, sample.columns]
    dense = (left * right).sum(axis=0) + np.diag(point[-1] / sample.repeats)
    density = stats.multivariate_normal(cov=dense).logpdf(sample.values)
    assert loss == pytest.approx(-density - len(sample) * np.log(2 * np.pi) / 2)
    differences = optimize.approx_fprime(point, lambda at: tile.loss(weights(at), at[-1])[0], 1e-7)
    np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-4)


def test_the_kronecker_posterior_is_that_of_the_dense_gaussian_process():
    study = planted(0, shape=(15, 12), seen=0.4)
    model = Kronecker.fit(sample_of(study.target), priors_of(study.representation))
    terms = zip(
        model.covariance.terms(0, np.arange(15)), model.covariance.terms(1, np.arange(12)), strict=True
    )
    prior = sum(np.kron(left, right) for left, right in terms)
    seen = ~np.isnan(study.target).ravel()
    gain = np.linalg.solve(prior[seen][:, seen] + model.noise * np.eye(seen.sum()), prior[seen]).T
    mean, covariance = gain @ study.target.ravel()[seen], prior - gain @ prior[seen]
    cells = np.ix_(range(15), range(12))
    np.testing.assert_allclose(model.mean(*cells).ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(model.variance(*cells).ravel(), covariance.diagonal(), atol=1e-8)
    weights = np.outer(u := np.sin(np.arange(15)), v := np.arange(12.0)).ravel()
    assert model.contrast(u, v) == pytest.approx((weights @ mean, weights @ covariance @ weights), rel=1e-4)


def test_amounts_follow_the_sites_level_on_a_line_that_the_target_missed():
    random = np.random.default_rng(0)
    busy = 1 + 0.04 * random.normal(size=30)
    busy[0] = 1.3
    truth = np.outer(busy, 100 + 30 * np.sin(np.arange(20) / 3))
    target = truth + random.normal(0, 10, truth.shape)
    target[0], cells = np.nan, np.nonzero(np.arange(30)[:, None] > np.zeros(20))
    mean, spread = np.nanmean(target), np.nanstd(target)
    sample = Sample.of(*cells, (target[cells] - mean) / spread, target.shape, -mean / spread)
    prior = Prior(busy[:, None] / np.linalg.norm(busy), np.ones(1), 1, np.ones(30, bool), of_amounts=True)
    model, whole = Kronecker.fit(sample, (prior, None)), np.ix_(range(30), range(20))
    means = model.mean(*whole)
    assert (means[0] * spread + mean).mean() == pytest.approx(truth[0].mean(), rel=0.02)
    np.testing.assert_allclose(model.refit(sample).mean(*whole), means, atol=1e-4)
    u, v = np.eye(30)[0], np.arange(20.0)
    assert model.contrast(u, v)[0] == pytest.approx(u @ means @ v)
    assert np.mean([model.draw(random)[0] - means[0] for _ in range(50)]) == pytest.approx(0, abs=0.05)


def test_rectangles_lose_little_against_one_solve():
    random = np.random.default_rng(1)
    down, across = np.indices((90, 80))
    truth = np.sin(np.hypot(down, across) / 5)
    model = Kronecker.fit(
        sample_of(thinned(random, truth + 0.1 * random.normal(size=truth.shape), 0.3)), NO_PRIORS
    )
    whole = replace(model, whole=None, rectangles=[Rectangle(range(90), range(80))], count=len(model.sample))
    assert len(model.rectangles) > 1
    cells = np.ix_(range(90), range(80))
    assert np.std(model.mean(*cells) - truth) < 1.03 * np.std(whole.mean(*cells) - truth) < 0.06


def test_rectangles_cover_the_matrix_once_and_hold_few_cells():
    random = np.random.default_rng(2)
    rows, columns = np.nonzero(random.random((1200, 30)) < np.linspace(0, 1, 30) ** 3)
    covered = np.zeros((1200, 30), int)
    for rectangle, members in partition(Rectangle(range(1200), range(30)), rows, columns, 100):
        covered[np.ix_(*rectangle)] += 1
        assert len(members) == rectangle.holds(rows, columns).sum() <= 100
    assert (covered == 1).all()


def test_draws_have_the_posterior_mean_and_covariance():
    study = planted(0, shape=(15, 12), seen=0.4)
    model = Kronecker.fit(sample_of(study.target), priors_of(study.representation))
    random, cells = np.random.default_rng(0), np.ix_(range(15), range(12))
    draws = np.array([model.draw(random) for _ in range(400)])
    scores = (draws - model.mean(*cells)) / np.sqrt(model.variance(*cells))
    assert np.abs(scores.mean(axis=0)).max() < 0.2
    assert scores.var() == pytest.approx(1, abs=0.1)
    assert draws.sum(axis=(1, 2)).var() == pytest.approx(model.contrast(np.ones(15), np.ones(12))[1], rel=0.2)


def test_a_refit_from_the_shared_factor_equals_a_new_solve():
    study = planted(0, shape=(15, 12), seen=0.4)
    model = Kronecker.fit(sample_of(study.target), priors_of(study.representation))
    part, cells = model.sample.where(np.arange(len(model.sample)) % 9 > 0), np.ix_(range(15), range(12))
    shared = model.whole.means_given(part, model.noise)
    np.testing.assert_allclose(shared, replace(model, whole=None).refit(part).mean(*cells), atol=1e-8)


def test_covariances_follow_distance_cycles_and_units():
    times, units = np.array([0, 1, 8, 0.5, 1]), np.array([0, 0, 0, 1, 1])
    scale = DistanceCovariances((16 * times).astype(int), 1 / 16, (4.0,), (7.0,), units)
    smooth, wave, _, unit, shared = scale.weighted(np.eye(len(scale.kinds)), np.arange(5))
    distances, same = np.abs(times[:, None] - times), units[:, None] == units
    steps = np.sqrt(3) * distances / 4
    np.testing.assert_allclose(smooth, same * (1 + steps) * np.exp(-steps))
    np.testing.assert_allclose(wave, same * np.exp(-2 * np.sin(np.pi * distances / 7) ** 2 - distances / 84))
    np.testing.assert_array_equal(unit, same)
    assert shared[1, 4] == 1 > shared[0, 3] > shared[0, 4]
