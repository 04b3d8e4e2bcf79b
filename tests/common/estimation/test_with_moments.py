"""Completing a table from the study's moments, as a small clinic would."""

import numpy as np
import pytest

import subspan
from subspan.estimation.models.hierarchical import HierarchicalModel
from subspan.estimation.models.prior import MomentsPrior, Prior, StudyPrior
from subspan.estimation.models.sample import Sample
from tests.support.clinics import NUMBERS, patients, scaled_error, with_gaps

TRUTH = patients(10, 120)


def study(tables, share="moments"):
    settings = subspan.Settings(share=share)
    return subspan.integrate(
        [subspan.summarize(table, sides="columns", settings=settings) for table in tables]
    )


@pytest.fixture(scope="module")
def sites():
    return [patients(seed, 300) for seed in range(4)]


@pytest.fixture(scope="module")
def shared(sites):
    return study(sites)


def warned(result, text):
    return any(text in warning for warning in result.report.warnings)


def test_one_row_under_a_fixed_covariance_is_normal_with_both_covariances():
    within, between = np.array([[1, 0.6], [0.6, 1]]), np.array([[0.5, 0.1], [0.1, 0.3]])
    prior = MomentsPrior(
        np.array([0.2, -0.4]), within, between, np.ones(2, bool), 1000.0, np.zeros(2), np.ones(2)
    )
    priors = (
        None,
        Prior(np.eye(2, 1), np.ones(1), 1, np.ones(2, bool), moments=StudyPrior(prior, prior, None)),
    )
    sample = Sample.of(np.array([0]), np.array([0]), np.array([1.5]), (1, 2), 0.0)
    posterior, total, gap = (
        HierarchicalModel.fit(sample, priors).given(sample),
        within + between,
        (np.array([0]), np.array([1])),
    )
    mean, variance = -0.4 + total[0, 1] / total[0, 0] * 1.3, total[1, 1] - total[0, 1] ** 2 / total[0, 0]
    assert posterior.mean(*gap) == pytest.approx(mean, abs=0.01)
    assert posterior.variance(*gap) + posterior.noise == pytest.approx(variance, rel=0.03)
    random = np.random.default_rng(0)
    drawn = np.array([posterior.draw(random)[0, 1] for _ in range(1000)])
    assert (drawn.mean(), drawn.var()) == pytest.approx((mean, variance), abs=0.1)


def test_moments_help_a_small_clinic_more_than_subspaces(sites, shared):
    truth = TRUTH[:20]
    target = with_gaps(truth, 0, 0.3)
    with_subspaces, with_moments = (
        subspan.complete(target, own) for own in (study(sites, "subspaces"), shared)
    )
    assert scaled_error(with_moments.filled, truth, target) < 0.9 * scaled_error(
        with_subspaces.filled, truth, target
    )
    assert with_moments.report.helped
    assert with_moments.report.models["moments with sites"] > 0.5
    assert sum(with_moments.report.models.values()) == pytest.approx(1)


def test_never_measured_columns_of_every_kind_are_filled_with_no_dictionary(shared):
    target = TRUTH.assign(pressure=np.nan, sex=np.nan, diabetic=np.nan, ward=None)
    result = subspan.complete(target, shared)
    (lower, upper), filled = result.interval(), result.filled
    assert scaled_error(filled, TRUTH, target) < 0.6
    assert 0.9 <= TRUTH.pressure.between(lower.pressure, upper.pressure).mean() < 1
    for name in ("sex", "diabetic", "ward"):
        assert (filled[name] == TRUTH[name]).mean() > 0.75
    assert result.draws(1)[0].notna().all(axis=None)
    assert warned(result, "filled from the sites' moments")
    assert result.report.unknown_columns == []


def test_imputations_of_a_never_measured_column_keep_its_slope_and_vary_as_the_sites_do(sites, shared):
    target = patients(11, 600).assign(hba1c=np.nan)
    draws = subspan.complete(target, shared, method="fast").draws(30)
    slope = np.polyfit(*patients(12, 20_000)[["hba1c", "pressure"]].to_numpy().T, 1)[0]
    assert np.mean([np.polyfit(own.hba1c, own.pressure, 1)[0] for own in draws]) == pytest.approx(
        slope, rel=0.08
    )
    shifted = study([site.assign(hba1c=site.hba1c + 0.5 * k) for k, site in enumerate(sites)])
    varied = subspan.complete(target, shifted, method="fast")
    spreads = [np.std([own.hba1c.mean() for own in each]) for each in (draws, varied.draws(30))]
    assert spreads[0] < 0.1 < 0.3 < spreads[1]
    lower, upper = varied.interval()
    assert (upper.hba1c - lower.hba1c).mean() > 2


def test_imputations_of_a_never_measured_category_keep_the_differences_between_its_levels(shared):
    truth = patients(13, 1000)
    draws = subspan.complete(truth.assign(ward=None), shared, method="fast").draws(10)
    for name in ("age", "hba1c"):
        means = np.mean([own.groupby("ward")[name].mean() for own in draws], axis=0)
        assert np.ptp(means) == pytest.approx(np.ptp(truth.groupby("ward")[name].mean()), rel=0.08)


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_a_site_with_very_few_rows_is_completed(shared, rows):
    truth = TRUTH[:rows]
    target = truth.assign(pressure=np.nan)
    target.loc[0, ["sex", "ward", "creatinine"]] = np.nan
    result = subspan.complete(target, shared)
    lower, upper = result.interval(0.99)
    assert result.filled.notna().all(axis=None)
    assert result.draws(1)[0].notna().all(axis=None)
    assert truth.pressure.between(lower.pressure, upper.pressure).all()
    assert (upper.pressure - lower.pressure).max() < 45
    assert "comes from the sites' moments" in result.report.verdict


def test_a_target_in_other_units_keeps_its_own_scale(shared):
    truth = TRUTH.assign(weight=TRUTH.weight * 2.2)
    target = with_gaps(truth, 1).assign(hba1c=np.nan)
    result = subspan.complete(target, shared)
    assert warned(result, "'weight' are far from the sites'")
    assert scaled_error(result.filled, truth, target) < 0.6


def test_a_column_outside_the_study_is_learned_from_the_target(shared):
    truth = TRUTH.assign(waist=TRUTH.weight + np.random.default_rng(0).normal(0, 2, len(TRUTH)))
    target = truth.assign(waist=truth.waist.where(truth.index % 4 > 0))
    errors = (subspan.complete(target, shared).filled.waist - truth.waist)[::4]
    assert np.sqrt(np.mean(errors**2)) < 3.5


def test_a_pair_that_no_site_measured_together_is_filled_and_named():
    tables = [patients(seed, 200)[NUMBERS].drop(columns=["pressure", "hba1c"][seed % 2]) for seed in range(4)]
    target = TRUTH[NUMBERS].assign(hba1c=np.nan)
    result = subspan.complete(target, study(tables))
    assert scaled_error(result.filled, TRUTH, target) < 0.6
    assert warned(result, "no correlation of that with 'pressure'")


def test_a_declared_mean_and_spread_stand(shared):
    declared = subspan.Settings(columns={"hba1c": subspan.Column(typical=40, spread=7)})
    filled = subspan.complete(TRUTH.assign(hba1c=np.nan), shared, settings=declared).filled.hba1c
    assert filled.mean() == pytest.approx(40, abs=1.5)
    assert filled.corr(TRUTH.hba1c) > 0.8


def test_the_report_names_a_column_that_the_target_lacks_and_what_subspaces_cannot_do(sites, shared):
    subspaces, target = study(sites, "subspaces"), with_gaps(TRUTH[:40], 0)
    for representation in (shared, subspaces):
        assert warned(
            subspan.complete(target.drop(columns="hba1c"), representation), "study's columns ('hba1c')"
        )
    declared = subspan.Settings(columns={"hba1c": subspan.Column(typical=5.8, spread=0.6)})
    result = subspan.complete(target.assign(hba1c=np.nan), subspaces, settings=declared)
    assert warned(result, "are weakened. If enough sites share their moments")


def test_a_study_on_the_log_scale_fills_a_never_measured_column(sites):
    settings = subspan.Settings(share="moments", transform="log")
    summaries = [subspan.summarize(site[NUMBERS], sides="columns", settings=settings) for site in sites]
    target = TRUTH[NUMBERS].assign(creatinine=np.nan)
    assert scaled_error(subspan.complete(target, subspan.integrate(summaries)).filled, TRUTH, target) < 0.6
