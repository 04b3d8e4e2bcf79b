"""The series model's fast paths against dense formulas, and what it must learn."""

from dataclasses import replace

import numpy as np
import pytest

from subspan.data.times.ordering import Arrangement
from subspan.estimation.models.prior import NO_PRIORS, Prior
from subspan.estimation.models.sample import Sample
from subspan.estimation.models.series.channels import TimeGrid, grouped
from subspan.estimation.models.series.direction import is_series_of_sensors, repeating_lag, time_side
from subspan.estimation.models.series.gaps import GapPosterior
from subspan.estimation.models.series.mean import find_periods
from subspan.estimation.models.series.model import SeriesModel
from subspan.estimation.routing import CANDIDATES


def sample_of(matrix, **parts):
    cells = np.nonzero(~np.isnan(matrix))
    return replace(Sample.of(*cells, matrix[cells], matrix.shape, 0.0), **parts)


def wandering(random, shape, memory=0.8):
    values = random.normal(size=shape) * np.sqrt(1 - memory**2)
    for slot in range(1, len(values)):
        values[slot] += memory * values[slot - 1]
    return values


def timed(times, periods=(), units=None):
    times = np.asarray(times, float)
    return Arrangement(np.arange(len(times)), times, times, periods, units, True)


def everywhere(matrix):
    return np.ix_(*map(range, matrix.shape))


@pytest.fixture(scope="module")
def small():
    """A fitted model of two channels, with its precision matrix Q written out."""
    random = np.random.default_rng(0)
    matrix = wandering(random, (90, 2)) @ [[1, 0.7], [0, 0.7]] + 0.4 * random.normal(size=(90, 2))
    matrix += np.sin(np.arange(90) * 2 * np.pi / 7)[:, None]
    matrix[random.random(matrix.shape) < 0.1], matrix[40:46] = np.nan, np.nan
    model = SeriesModel.fit(
        sample_of(matrix, axes=(timed(range(90), (7.0,)), Arrangement.plain(2))), NO_PRIORS
    )
    group = model.groups[0][1]
    whitening = np.array([group.process.innovations(unit.reshape(90, 2)).ravel() for unit in np.eye(180)]).T
    return matrix, model, group, whitening


def test_the_filter_is_the_regression_written_out_and_has_its_transpose(small):
    _, _, group, whitening = small
    process, values = group.process, np.random.default_rng(1).normal(size=(90, 2))
    past = np.concatenate([values[89 - last : 90 - first].mean(axis=0) for first, last in process.lags.spans])
    expected = process.whiteners[-1] @ (values[89] - past @ process.coefficients[-1])
    np.testing.assert_allclose(process.innovations(values)[89], expected)
    np.testing.assert_allclose(process.transposed(values).ravel(), whitening.T @ values.ravel(), atol=1e-10)


def test_gaps_have_the_mean_of_the_dense_normal(small):
    matrix, _, group, whitening = small
    precision, gaps = whitening.T @ whitening, np.isnan(matrix).ravel()
    residuals = np.nan_to_num(matrix - group.mean)
    expected = -np.linalg.solve(precision[gaps][:, gaps], precision[gaps] @ residuals.ravel())
    filled = GapPosterior(group.process, group.missing).filled(residuals, 1e-9)
    np.testing.assert_allclose(filled.ravel()[gaps], expected, atol=1e-7)


def test_variances_are_exact_for_the_short_lags(small):
    matrix, _, group, _ = small
    short = replace(group.process, lags=group.process.lags.short())
    whitening = np.array([short.innovations(unit.reshape(90, 2)).ravel() for unit in np.eye(180)])
    gaps = np.isnan(matrix).ravel()
    expected = np.linalg.inv(whitening[gaps] @ whitening[gaps].T).diagonal()
    np.testing.assert_allclose(GapPosterior(group.process, group.missing).variances().ravel()[gaps], expected)


def test_draws_agree_with_the_means_and_with_a_contrast(small):
    matrix, model, _, _ = small
    random, gaps = np.random.default_rng(2), np.isnan(matrix)
    draws = np.array([model.draw(random) for _ in range(200)])
    scores = (draws - model.mean(*everywhere(matrix))) / np.sqrt(model.variance(*everywhere(matrix)))
    assert np.abs(scores.mean(axis=0)).max() < 0.3
    assert scores[:, gaps].var() == pytest.approx(1, abs=0.2)
    outage = 1.0 * gaps.all(axis=1)
    mean, variance = model.contrast(outage, np.ones(2))
    totals = draws.sum(axis=2) @ outage
    assert totals.mean() == pytest.approx(mean, abs=0.25 * np.sqrt(variance))
    assert totals.var() == pytest.approx(variance, rel=0.3)


def test_the_noise_of_a_smooth_series_is_found_and_taken_out():
    truth = np.sin(np.arange(1500) / 40 + np.cumsum(np.random.default_rng(3).normal(0, 0.01, 1500)))[:, None]
    matrix = truth + 0.3 * np.random.default_rng(4).normal(size=truth.shape)
    model = SeriesModel.fit(sample_of(matrix), NO_PRIORS)
    error = np.var(model.mean(*everywhere(matrix)) - truth)
    assert error < 0.3**2 / 3
    assert model.variance(*everywhere(matrix)).mean() == pytest.approx(error, rel=0.4)


def test_a_held_out_value_has_no_effect_on_a_refit(small):
    matrix, model, _, _ = small
    changed, held = matrix.copy(), matrix.copy()
    changed[60:66] += 3
    held[60:66] = np.nan
    axes = timed(range(90), (7.0,)), Arrangement.plain(2)
    other = SeriesModel.fit(sample_of(changed, axes=axes), NO_PRIORS)
    means = [fit.refit(sample_of(held)).mean(*everywhere(matrix)) for fit in (model, other)]
    np.testing.assert_allclose(*means)


@pytest.mark.parametrize("periods", [(), (24,), (7,), (11.3,), (24, 168)])
def test_periods_are_found_without_labels_and_none_in_noise(periods):
    slots, values = np.arange(1500)[:, None], wandering(np.random.default_rng(5), (1500, 3), 0.9)
    values += sum(1.5 * np.sin(2 * np.pi * slots / period) for period in periods)
    assert find_periods(values, ()) == pytest.approx(periods, rel=0.03)


def test_a_week_is_found_in_a_few_rows_with_gaps():
    random = np.random.default_rng(6)
    noise = random.normal(size=(28, 24))
    noise[random.random(28) < 0.25] = np.nan
    assert repeating_lag(noise + 3.0 * (np.arange(28) % 7 > 4)[:, None], 31) == 7
    assert repeating_lag(noise, 31) is None


def test_only_a_series_is_fitted_and_either_side_may_be_its_time():
    random = np.random.default_rng(7)
    series = wandering(random, (200, 4))
    assert [time_side(sample_of(m)) for m in (series, series.T, random.permutation(series))] == [0, 1, None]
    series[50:55, 1] = np.nan
    down, across = (SeriesModel.fit(sample_of(matrix), NO_PRIORS) for matrix in (series, series.T))
    np.testing.assert_allclose(down.mean(*everywhere(series)), across.mean(*everywhere(series.T)).T)
    assert across.draw(random).shape == (4, 200)


def test_the_kronecker_model_leaves_long_series_and_unordered_tables_alone():
    random = np.random.default_rng(8)
    kronecker = next(candidate for candidate in CANDIDATES if candidate.name == "kronecker")
    assert not kronecker.applies(sample_of(wandering(random, (6000, 4))), NO_PRIORS)
    assert not kronecker.applies(sample_of(random.normal(size=(200, 4)), fields=np.arange(4)), NO_PRIORS)


def test_a_tall_image_is_told_from_many_sensors():
    random = np.random.default_rng(8)
    image = wandering(random, (200, 30)).cumsum(axis=1)
    assert not is_series_of_sensors(sample_of(image))
    assert is_series_of_sensors(sample_of(random.permutation(image, axis=1)))


def test_absent_times_get_slots_but_closed_days_and_long_breaks_do_not():
    assert TimeGrid.of(timed([0, 1, 2, 5, 6]), 1).slots.tolist() == [0, 1, 2, 5, 6]
    weekdays = TimeGrid.of(timed([day for day in range(70) if day % 7 < 5], (7.0,)), 1)
    assert (len(weekdays), weekdays.periods) == (50, (5.0,))
    assert TimeGrid.of(timed([0, 1, 2, 10**9, 10**9 + 1]), 1).depths.tolist() == [0, 1, 2, 0, 1]


def test_many_channels_are_grouped_with_those_that_they_move_with():
    random = np.random.default_rng(9)
    families = random.permutation(40) % 2
    values = random.normal(size=(600, 2))[:, families] + random.normal(size=(600, 40))
    assert sorted(families[channels].sum() for channels in grouped(values)) == [0, 20]


def test_an_empty_channel_follows_the_others_and_a_constant_one_stays():
    random = np.random.default_rng(10)
    truth = wandering(random, (200, 1)) + 0.1 * random.normal(size=(200, 6))
    matrix = truth.copy()
    matrix[:, 0], matrix[:, 1], matrix[5, 1] = np.nan, 2.0, np.nan
    means = SeriesModel.fit(sample_of(matrix), NO_PRIORS).mean(*everywhere(matrix))
    assert np.std(means[:, 0] - truth[:, 0]) < 0.15
    assert means[5, 1] == 2


def test_the_sites_series_fill_an_outage_of_a_single_channel():
    random = np.random.default_rng(11)
    sites = wandering(random, (300, 3))
    truth = sites @ [[0.8], [-0.5], [0]] + 0.1 * random.normal(size=(300, 1))
    matrix = truth.copy()
    matrix[100:150] = np.nan
    prior = Prior(np.linalg.qr(sites)[0], np.full(3, 1 / 3), 3, np.ones(300, bool))
    model = SeriesModel.fit(sample_of(matrix), (prior, None))
    assert np.sqrt(np.mean((model.mean(*everywhere(matrix)) - truth)[100:150] ** 2)) < 0.15
