"""Tables in mixed units, with levels, identifiers and limits."""

import numpy as np
import pandas as pd
import pytest

import subspan
from subspan import Column, Settings
from tests.support.clinics import NUMBERS, patients, scaled_error, with_gaps


def integrated(sites, settings=None):
    return subspan.integrate([subspan.summarize(site, sides="columns", settings=settings) for site in sites])


@pytest.fixture(scope="module")
def shared():
    return integrated([patients(seed, 120) for seed in range(10, 14)])


@pytest.fixture(scope="module")
def truth():
    return patients(0, 150)


@pytest.fixture(scope="module")
def target(truth):
    return with_gaps(truth, 0)


@pytest.fixture(scope="module")
def result(target, shared):
    return subspan.complete(target, shared)


def test_every_column_is_filled_with_values_that_it_can_hold(truth, target, result):
    filled = result.filled
    pd.testing.assert_frame_equal(filled.where(target.notna()), target)
    assert scaled_error(filled, truth, target) < 0.6
    assert filled.height.between(1.4, 2).all()
    for name in ("sex", "diabetic", "ward"):
        assert set(filled[name]) == set(truth[name])


def test_a_binary_estimate_is_a_probability_that_comes_true():
    truth = patients(1, 4000)
    target = truth.assign(sex=truth.sex.mask(np.arange(4000) % 2 == 0))
    chances, is_male = subspan.complete(target).estimate.sex[::2], truth.sex[::2] == "m"
    groups = pd.cut(chances, [0, 0.1, 0.35, 0.65, 0.9, 1], include_lowest=True)
    np.testing.assert_allclose(is_male.groupby(groups).mean(), chances.groupby(groups).mean(), atol=0.07)


def test_the_sites_help_a_small_clinic(shared):
    truths = [patients(seed, 25) for seed in range(3)]
    errors = [
        [
            scaled_error(subspan.complete(with_gaps(t, 0, 0.3), s).filled, t, with_gaps(t, 0, 0.3))
            for t in truths
        ]
        for s in (shared, None)
    ]
    assert np.mean(errors[0]) < 0.93 * np.mean(errors[1])


def test_the_report_has_each_column_and_weighs_them_alike(truth, target, result, shared):
    report = result.report
    assert [column.name for column in report.columns] == list(truth)
    assert [column.kind for column in report.columns] == ["continuous"] * 7 + ["binary", "binary", "category"]
    assert [column.gaps for column in report.columns] == target.isna().sum().tolist()
    for column in report.columns[:7]:
        assert column.error_mean == pytest.approx(truth[column.name].std(), rel=0.2)
        assert column.error < 0.85 * column.error_mean
    in_thousands = subspan.complete(target.assign(platelets=target.platelets / 1000), shared).report
    assert in_thousands.verdict == report.verdict
    assert in_thousands.relative_error == pytest.approx(report.relative_error)


@pytest.mark.parametrize("names", [["height", "weight"], ["age", "pressure", "platelets"]])
def test_two_or_three_columns_are_found_to_be_a_table(truth, target, names):
    assert subspan.summarize(truth[names], sides="columns").settings.standardize
    hidden = target[names].isna() & target[names].notna().any(axis=1).to_numpy()[:, None]
    errors = (subspan.complete(target[names]).filled - truth[names]) / truth[names].std()
    assert np.sqrt(np.mean(errors.to_numpy()[hidden] ** 2)) < 0.85


def test_identifiers_text_dates_and_constants_come_back_untouched(target):
    extra = {
        "patient_id": 2**60 + np.arange(150) * 7,
        "born": pd.date_range("1950", periods=150, freq="37D")
        .to_series()
        .sample(frac=1, random_state=0)
        .values,
        "notes": [None if k % 3 else f"seen by the night shift, visit {k}" for k in range(150)],
        "hospital": 4,
    }
    table = target.assign(**extra)
    result = subspan.complete(table)
    for view in (result.filled, result.estimate, *result.draws(1)):
        pd.testing.assert_frame_equal(view[list(extra)], table[list(extra)])
    assert [column.kind for column in result.report.columns[-4:]] == ["carried"] * 4


def test_a_rare_event_is_no_outlier_but_a_slip_of_units_is(target):
    table = target.assign(died=np.where(np.arange(150) % 50 == 0, 1.0, 0), dose=np.arange(150) // 146 * 500.0)
    table.loc[[1, 2], "died"], table.loc[3, "height"] = np.nan, 172
    result = subspan.complete(table)
    assert [(outlier.row, outlier.column) for outlier in result.report.outliers] == [(3, "height")]
    assert result.filled.died[[1, 2]].tolist() == [0, 0]
    assert result.filled.height[3] == 172 > 2 > result.filled.height.drop(3).max()


def test_a_column_that_was_never_measured_needs_its_units_from_the_dictionary(truth, target, shared):
    table = target.assign(hba1c=np.nan)
    empty = subspan.complete(table, shared)
    assert empty.filled.hba1c.isna().all()
    assert "Never measured: 'hba1c'" in str(empty.report)
    settings = Settings(columns={"hba1c": Column(lower=3, upper=6.5, typical=5.8, spread=0.6)})
    result = subspan.complete(table, shared, settings=settings)
    assert result.filled.hba1c.max() == 6.5
    assert np.std(result.filled.hba1c - truth.hba1c) < 0.65 * truth.hba1c.std()
    lower, upper = (bound.hba1c for bound in result.interval(0.9))
    assert truth.hba1c.clip(upper=6.5).between(lower, upper).mean() > 0.8


def test_a_dictionary_gives_spellings_and_the_order_of_levels(truth, target):
    grades = ["low", "middle", "high"]
    settings = Settings(
        columns={"hba1c": Column(aliases=["A1c"]), "grade": Column(kind="ordinal", levels=grades)}
    )

    def graded(table):
        return table.assign(grade=pd.cut(table.age, [0, 50, 60, 200], labels=grades).astype(object))

    sites = [graded(patients(seed, 100)).rename(columns={"hba1c": "A1c"}) for seed in range(3)]
    shared = integrated(sites, settings)
    assert {"hba1c", "grade"} <= set(shared.columns.labels)
    table = graded(truth).assign(grade=lambda table: table.grade.mask(np.arange(150) % 3 == 0))
    result = subspan.complete(table, shared)
    assert (result.filled.grade == graded(truth).grade)[::3].mean() > 0.8
    assert not any("No site has" in warning for warning in result.report.warnings)
    with pytest.raises(subspan.InputError, match="'severe', which is not one of its declared levels"):
        subspan.complete(table.replace("high", "severe"), shared)


def test_a_value_below_a_limit_informs_the_fit_and_comes_back_as_typed():
    truth = patients(2, 400)[["age", "creatinine", "hba1c"]]
    is_low = truth.creatinine < 0.8
    table = truth.assign(creatinine=truth.creatinine.astype(object).mask(is_low, "< 0.80"))
    table.loc[::2, "age"] = np.nan
    told, untold = (
        subspan.complete(data).filled
        for data in (table, table.assign(creatinine=truth.creatinine.mask(is_low)))
    )
    assert (told.creatinine[is_low] == "< 0.80").all()
    errors = [np.abs(filled.age - truth.age)[is_low].mean() for filled in (told, untold)]
    assert errors[0] < 0.85 * errors[1]


def test_text_among_numbers_names_its_cell(target):
    table = target.astype({"weight": object})
    table.loc[7, "weight"] = "heavy"
    with pytest.raises(subspan.InputError, match="'heavy' in row '7', column 'weight'"):
        subspan.complete(table)


def test_a_target_follows_its_own_scales_where_the_study_chose_badly():
    sites = [patients(seed, 100)[NUMBERS] for seed in range(3)]
    raw = subspan.integrate(
        [subspan.summarize(s, 3, "columns", settings=Settings(standardize=False)) for s in sites]
    )
    raw = type(raw)(**{**vars(raw), "settings": Settings()})
    truth = patients(5, 60)[NUMBERS]
    assert scaled_error(subspan.complete(with_gaps(truth, 0), raw).filled, truth, with_gaps(truth, 0)) < 0.7


def test_a_tall_table_is_learned_from_some_rows_and_filled_in_all(monkeypatch):
    monkeypatch.setattr("subspan.estimation.models.rows.learned_rows", lambda width: 400)
    monkeypatch.setattr("subspan.estimation.predictor._TALL_BLOCK_CELLS", 3000)
    truth = patients(3, 2000)
    target = with_gaps(truth, 3)
    target.loc[1999, "weight"] = 7800
    result = subspan.complete(target)
    assert scaled_error(result.filled, truth, target) < 0.56
    for name, worst in (("sex", 0.2), ("diabetic", 0.15), ("ward", 0.27)):
        assert (result.filled[name] != truth[name])[target[name].isna()].mean() < worst
    lower, upper = (bound[NUMBERS] for bound in result.interval(0.9))
    inside = ((lower <= truth[NUMBERS]) & (truth[NUMBERS] <= upper)).to_numpy()[target[NUMBERS].isna()]
    assert inside.mean() == pytest.approx(0.9, abs=0.025)
    assert result.predict([1500, 3], ["age", "hba1c"]) == pytest.approx(
        [result.estimate.age[1500], result.estimate.hba1c[3]]
    )
    assert [outlier.row for outlier in result.report.outliers] == [1999]
    assert result.draws(1)[0].notna().all(axis=None)


def test_a_contrast_of_a_table_is_in_its_units(truth, target, result):
    u, v = np.full(150, 1 / 150), pd.Series(0.0, truth.columns)
    for name in ("creatinine", "diabetic"):
        found = result.contrast(u, v.mask(v.index == name, 1))
        assert found.estimate == pytest.approx(result.estimate[name].mean(), rel=1e-3)
        assert abs(found.estimate - truth[name].mean()) < 3 * found.standard_error < 0.3 * truth[name].std()
    with pytest.raises(subspan.InputError, match="'ward' holds levels"):
        result.contrast(u, v + 1)


def test_a_long_tail_holds_no_outlier(target):
    saturation = 100 - np.random.default_rng(0).permutation(np.geomspace(0.001, 1, 150) ** 3 * 60)
    assert not subspan.complete(target.assign(saturation=saturation)).report.outliers


def test_a_column_of_two_values_gets_a_warning_and_no_error(target):
    report = subspan.complete(target.assign(vessels=[0, 0] + [np.nan] * 148)).report
    assert report.columns[-1].error is None
    assert "Measured fewer than 10 times: 'vessels'" in str(report)


@pytest.mark.parametrize(
    ("names", "words"), [(NUMBERS, "seem to have their own"), (slice(None), "as a table anyway")]
)
def test_a_table_that_is_said_to_have_one_unit_gets_a_warning(target, names, words):
    report = subspan.complete(target[names], settings=Settings(standardize=False)).report
    assert words in report.warnings[0]
