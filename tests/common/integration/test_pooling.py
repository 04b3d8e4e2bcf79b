"""The merge of the sites' moments: what is served, to whom, and which sites are set aside."""

from dataclasses import replace

import numpy as np
import pytest

import subspan
from subspan.factorization.correlations import completed_covariance
from subspan.integration.members import for_member, summaries_needed, without_member
from subspan.io.disclosure import disclose
from subspan.io.subspace_files import decode, encode, format_of
from tests.support.clinics import NUMBERS, patients

MOMENTS = subspan.Settings(share="moments")
STUDY = subspan.StudySettings(share="moments", sides="columns")
TABLES = {name: patients(seed, 150) for seed, name in enumerate(["north", "south", "east", "west"])}


def summary_of(table, settings=MOMENTS):
    return subspan.summarize(table, sides="columns", settings=settings)


@pytest.fixture(scope="module")
def summaries():
    return {name: summary_of(table) for name, table in TABLES.items()}


def figure(model, label, name="means"):
    return getattr(model.measured, name)[[variable.label for variable in model.variables].index(label)]


def changed(summaries, **tables):
    return subspan.integrate(
        summaries | {name: summary_of(table) for name, table in tables.items()}, settings=STUDY
    )


def test_the_model_is_the_mean_of_the_sites_and_holds_no_figure_of_one(summaries):
    representation = subspan.integrate(summaries, settings=STUDY)
    model, content = representation.moments, encode(representation)
    assert figure(model, "age") == pytest.approx(np.mean([table.age.mean() for table in TABLES.values()]))
    within = np.mean([table[NUMBERS].cov() for table in TABLES.values()], axis=0)
    np.testing.assert_allclose(model.measured.covariance[:7, :7], within, rtol=5e-3)
    for summary in summaries.values():
        own = summary.moments.measured
        assert not any(number.tobytes() in content for number in (*own.means[:7], *own.deviations[:7]))
    assert encode(decode(content)) == content
    assert "merged moments of 4 sites" in str(disclose(content))


def test_older_formats_drop_the_moments_and_saving_keeps_them(summaries, tmp_path):
    representation = subspan.integrate(summaries)
    assert [decode(encode(representation, version)).moments for version in (1, 2)] == [None, None]
    subspan.save(representation, tmp_path / "study")
    assert format_of((tmp_path / "study").read_bytes()) == 3


def test_a_study_that_does_not_ask_for_moments_serves_none(summaries):
    assert subspan.integrate(summaries, settings=subspan.StudySettings(sides="columns")).moments is None


def test_the_minimum_holds_for_each_column_and_pair(summaries):
    north, south = (
        TABLES["north"].drop(columns=["age", "hba1c"]),
        TABLES["south"].drop(columns=["weight", "hba1c"]),
    )
    representation = changed(summaries, north=north, south=south)
    model = representation.moments
    assert {"age", "weight"} <= set(model.columns)
    assert b"hba1c" not in encode(representation)
    assert np.isnan(
        figure(model, "age", "correlations")[[each.label for each in model.variables].index("weight")]
    )
    assert any(
        "moments of 1 of the sites' columns are withheld" in line for line in representation.explanations()
    )


def test_a_level_of_too_few_sites_cannot_be_found_by_subtraction(summaries):
    north = TABLES["north"].copy()
    north.loc[:14, "ward"] = "isolation"
    model = changed(summaries, north=north).moments
    wards = [variable.label for variable in model.variables if variable.column == "ward"]
    assert "ward=isolation" not in wards
    assert sum(figure(model, label) for label in wards) == pytest.approx(1, abs=0.01)


def test_sites_without_moments_do_not_count_towards_their_minimum(summaries):
    mixed = summaries | {"north": summary_of(TABLES["north"], None)}
    assert list(subspan.integrate(mixed, settings=STUDY).moments.sites) == ["south", "east", "west"]
    fewer = subspan.integrate(mixed | {"south": summary_of(TABLES["south"], None)}, settings=STUDY)
    assert fewer.moments is None
    assert fewer.columns.selected.all()
    assert "2 of the kept sites shared moments" in " ".join(decode(encode(fewer)).explanations())


def test_a_member_gets_the_model_of_the_others_at_the_coordinator_and_offline(summaries):
    whole = subspan.integrate(summaries, settings=STUDY)
    others = subspan.integrate({name: own for name, own in summaries.items() if name != "east"}).moments
    needed = {name: summaries[name] for name in summaries_needed(whole, "east")}
    for model in (
        for_member(whole, "east", needed, STUDY).moments,
        without_member(whole, summaries["east"]).moments,
    ):
        assert list(model.sites) == ["north", "south", "west"]
        np.testing.assert_allclose(model.measured.means, others.measured.means)
        np.testing.assert_allclose(model.measured.covariance[:7, :7], others.measured.covariance[:7, :7])


def test_a_member_of_a_large_study_is_subtracted_without_the_other_summaries():
    many = {f"site {seed}": summary_of(patients(seed, 60)[NUMBERS]) for seed in range(14)}
    whole = subspan.integrate(many, tau=3, settings=STUDY)  # This tolerance keeps every subspace.
    assert summaries_needed(whole, "site 0") == ("site 0",)
    model = for_member(whole, "site 0", {"site 0": many.pop("site 0")}, STUDY).moments
    np.testing.assert_allclose(model.measured.covariance, subspan.integrate(many).moments.measured.covariance)


def test_a_member_whose_subspace_was_left_out_still_loses_its_own_moments(summaries):
    whole = subspan.integrate(summaries, settings=STUDY)
    whole = replace(whole, columns=replace(whole.columns, selected=np.array([False, True, True, True])))
    for others in (for_member(whole, "north", summaries, STUDY), without_member(whole, summaries["north"])):
        assert list(others.moments.sites) == ["south", "east", "west"]


def test_a_member_does_not_count_towards_a_column_that_it_lacks(summaries):
    lacking = summaries | {name: summary_of(TABLES[name].drop(columns="age")) for name in ("north", "south")}
    whole = subspan.integrate(lacking, settings=STUDY)
    assert all("age" not in for_member(whole, site, lacking, STUDY).moments.columns for site in lacking)


def test_the_model_of_two_sites_does_not_say_how_they_differ_in_any_column(summaries):
    three = {name: summaries[name] for name in ("north", "south", "east")}
    model = for_member(subspan.integrate(three, settings=STUDY), "east", three, STUDY).moments
    assert (model.between == model.between[:, :1]).all()


def test_moments_that_were_not_merged_are_not_subtracted(summaries):
    representation = subspan.integrate(summaries)
    with pytest.raises(subspan.InputError, match="not in the representation"):
        without_member(representation, summary_of(patients(9, 150)))


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("weight", lambda own: own * 2.2),
        ("creatinine", lambda own: own * 88.4),
        ("platelets", lambda own: own / 1000),
        ("diabetic", lambda own: own + 1),
        ("sex", lambda own: own.map({"f": "female", "m": "male"})),
    ],
)
def test_a_site_in_other_units_is_set_aside_for_that_column_only(summaries, column, change):
    representation = changed(
        summaries, west=TABLES["west"].assign(**{column: change(TABLES["west"][column])})
    )
    model = representation.moments
    assert model.set_aside == {column: ("west",)}
    assert f"column {column!r} were set aside for 'west'" in " ".join(representation.explanations())
    assert figure(model, "age") == pytest.approx(np.mean([table.age.mean() for table in TABLES.values()]))
    if column in NUMBERS:
        assert figure(model, column) == pytest.approx(TABLES["north"][column].mean(), rel=0.1)


def test_two_sites_in_different_units_give_no_moments_of_that_column(summaries):
    pounds = summary_of(TABLES["south"].assign(weight=TABLES["south"].weight * 2.2))
    model = subspan.integrate([summaries["north"], pounds]).moments
    assert "weight" not in model.columns
    assert model.set_aside == {"weight": ("site 1", "site 2")}


def test_a_site_with_unrelated_columns_is_not_merged(summaries):
    random = np.random.default_rng(0)
    shuffled = patients(7, 150).apply(lambda column: random.permutation(column.to_numpy()))
    assert list(changed(summaries, odd=shuffled).moments.sites) == list(summaries)


def test_a_site_where_an_amount_is_binary_does_not_distort_its_transform():
    random = np.random.default_rng(0)
    tables = [table[NUMBERS].assign(visits=random.geometric(0.45, 150) - 1) for table in TABLES.values()]
    tables[0]["visits"] = np.minimum(tables[0].visits, 1)
    model = subspan.integrate([summary_of(table) for table in tables]).moments
    values = model.transform.forward(np.arange(8), tables[1].to_numpy())[:, 7]
    assert model.powers[7] < 1
    assert model.transformed.deviations[7] == pytest.approx(values.std(), rel=0.3)


def test_a_missing_pair_is_independent_given_the_other_columns():
    covariance = patients(0, 500)[NUMBERS].corr().to_numpy(copy=True)
    covariance[0, 3] = covariance[3, 0] = np.nan
    completed = completed_covariance(covariance)
    precision = np.linalg.inv(completed)
    np.testing.assert_allclose(completed + 0 * covariance, covariance, atol=1e-9)
    assert abs(precision[0, 3]) < 0.05 * np.sqrt(precision[0, 0] * precision[3, 3])
