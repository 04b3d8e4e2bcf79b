import dataclasses

import numpy as np
import pytest

import subspan
from subspan import InputError, Settings, StudySettings
from subspan.integration.axes import check_summary, incompatible_summaries, why_unfit

TABLE = {"standardize": True, "detect_units": True}


def transposed(summary):
    return dataclasses.replace(
        summary,
        rows=summary.columns,
        columns=summary.rows,
        row_labels=summary.column_labels,
        column_labels=summary.row_labels,
    )


def test_the_majority_sets_the_axes_though_the_odd_one_came_first(site):
    sites = {"odd": transposed(site()), **{name: site() for name in "abc"}}
    representation = subspan.integrate(sites, settings=StudySettings(), set_aside=True)
    assert representation.rows.selected.tolist() == [False, True, True, True]
    assert "looks transposed" in representation.set_aside["odd"]
    assert "'odd' was set aside" in representation.explanations()[0]
    with pytest.raises(InputError, match=r"^The rows of the summary of 'odd'.*looks transposed"):
        subspan.integrate(sites)


def test_a_study_rolls_over_once_most_sites_have_sent_the_new_period(site):
    sites = {name: site(prefix="spring") for name in "abc"}
    odd = []
    for name in "abc":
        sites[name] = site(prefix="autumn")
        check_summary(sites[name], StudySettings())
        odd.append(list(incompatible_summaries(sites, StudySettings())))
    assert odd == [["a"], ["c"], []]


def test_periods_that_meet_through_a_third_fit_in_any_order(site):
    assert not incompatible_summaries(
        {"a": site(range(30)), "b": site(range(60, 90)), "c": site(range(15, 75))}, Settings()
    )


def test_what_is_said_of_a_misfit_quotes_nothing_of_the_others(site):
    others, own = [site(prefix="secret") for _ in range(2)], site(range(40))
    reason = incompatible_summaries(dict(zip("abc", [*others, own], strict=True)), Settings())["c"]
    assert "do not match" in reason
    for text in (reason, why_unfit(own, Settings(), subspan.integrate(others))):
        assert "secret" not in text
        assert "90" not in text


def test_a_site_can_tell_whether_it_would_fit(site):
    study, served = StudySettings(), subspan.integrate([site() for _ in range(3)])
    assert why_unfit(site(range(40)), study, served) is None
    assert why_unfit(transposed(site()), study, None) is None
    assert "looks transposed" in why_unfit(transposed(site()), study, served)
    assert "summarised as a table" in why_unfit(site(**TABLE), study, served)
    assert "transform='log'" in why_unfit(site(), StudySettings(transform="log"), served)


@pytest.mark.parametrize(("tables", "matrices", "is_table"), [(3, 1, True), (1, 3, False), (2, 2, True)])
def test_a_study_settles_on_table_or_matrix_by_majority(site, tables, matrices, is_table):
    sites = [site() for _ in range(matrices)] + [site(**TABLE) for _ in range(tables)]
    with pytest.warns(UserWarning, match=f"set aside.*standardize={is_table}"):
        representation = subspan.integrate(sites)
    assert representation.settings.standardize is is_table
    assert representation.columns.selected.tolist() == [not is_table] * matrices + [is_table] * tables


def test_a_site_that_follows_the_advice_on_its_units_is_merged(site):
    representation = subspan.integrate([site(**TABLE), site(**TABLE), site(standardize=True)])
    assert representation.columns.selected.all()
    assert representation.settings.standardize


def test_a_summary_from_before_the_settings_changed_is_set_aside(site):
    sites = {"old": site(), "new": site(transform="log")}
    assert "other settings" in incompatible_summaries(sites, Settings(transform="log"))["old"]


def test_a_site_that_fitted_before_the_axes_grew_is_set_aside(site):
    unlabelled = dataclasses.replace(site(range(60)), row_labels=None)
    sites = {"a": unlabelled, "b": site(range(60)), "c": site(range(30, 90))}
    assert list(subspan.integrate(sites, set_aside=True).set_aside) == ["a"]


def test_declared_columns_take_in_their_levels_but_not_one_that_few_sites_have():
    def clinic(*labels):
        line = np.ones((len(labels), 1)) / len(labels) ** 0.5
        return subspan.Summary(None, line, count=99, column_labels=labels, settings=Settings(**TABLE))

    common = ("Pain=none", "Pain=mild", "sex=m", "age")
    study = StudySettings(column_labels=["age", "sex", "pain", "weight"])
    sites = [clinic(*common), clinic(*common, "undeclared=x"), clinic(*common, "pain=rare")]
    check_summary(clinic("pain=none", "sex=m"), study)
    columns = subspan.integrate(sites, settings=study).columns
    assert columns.labels == ("age", "sex=m", "Pain=none", "Pain=mild", "weight")
    assert columns.known.tolist() == [True] * 4 + [False]


@pytest.mark.parametrize("set_aside", [False, True])
def test_tables_with_unlabelled_rows_of_their_own_are_merged_on_their_columns(site, set_aside):
    sites = [dataclasses.replace(site(range(size), **TABLE), row_labels=None) for size in (50, 50, 70)]
    representation = subspan.integrate(sites, set_aside=set_aside)
    assert (representation.rows, representation.columns.selected.all()) == (None, True)
    assert "different numbers" in representation.explanations()[0]
