"""A site's moments: their values, the disclosure limits, the file, the preview, and differential privacy."""

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy

import subspan
from subspan import Column, Privacy, Settings
from subspan.compat import NeedsNewerFormatError
from subspan.data.axes import Axis
from subspan.data.conversion import as_observations
from subspan.io.disclosure import disclose
from subspan.io.subspace_files import _header, decode, encode, format_of
from subspan.source.enforcement import summarize_under
from subspan.source.policy import Policy, PolicyError
from subspan.source.privacy import mechanism
from subspan.source.privacy.moments import MomentQuery
from subspan.source.privacy.tables import as_variables, public_coding
from subspan.source.summary import with_moments
from tests.support.clinics import NUMBERS, patients

MOMENTS = Settings(share="moments")
TABLE = patients(0, 200)


def summary_of(table, settings=MOMENTS, **options):
    return subspan.summarize(table, sides="columns", settings=settings, **options)


def correlations(table):
    moments = summary_of(table).moments
    return pd.DataFrame(moments.measured.correlations, moments.labels, moments.labels)


def test_the_moments_of_a_complete_table_are_its_own_figures():
    figures = summary_of(TABLE[NUMBERS]).moments.measured
    np.testing.assert_allclose(figures.means, TABLE[NUMBERS].mean())
    np.testing.assert_allclose(figures.deviations, TABLE[NUMBERS].std(), rtol=1e-3)
    np.testing.assert_allclose(figures.correlations, TABLE[NUMBERS].corr(), atol=1e-3)


def test_gaps_that_depend_on_another_column_do_not_bias_the_mean():
    table = patients(1, 1500)[NUMBERS]
    gappy = table.assign(pressure=table.pressure.where(table.age < 58))
    assert abs(gappy.pressure.mean() - table.pressure.mean()) > 5
    mean = summary_of(gappy).moments.measured.means[NUMBERS.index("pressure")]
    assert mean == pytest.approx(table.pressure.mean(), abs=1)


def test_a_list_of_tables_gives_the_moments_of_all_their_rows():
    first, second = TABLE[TABLE.ward != "general"], TABLE[TABLE.ward == "general"]
    second = pd.concat([second, first[:1]])
    together = summary_of([each.reset_index(drop=True) for each in (first[1:], second)]).moments
    whole = summary_of(TABLE).moments
    order = [together.labels.index(label) for label in whole.labels]
    np.testing.assert_allclose(together.measured.means[order], whole.measured.means, atol=0.011)


def test_the_default_summary_is_the_same_without_the_moments():
    wide, plain = summary_of(TABLE), summary_of(TABLE, None)
    assert plain.moments is None
    assert encode(with_moments(wide, None)) == encode(plain)
    assert b"share" not in encode(plain)
    assert (format_of(encode(plain)), format_of(encode(wide))) == (2, 3)
    assert encode(decode(encode(wide))) == encode(wide)
    with pytest.raises(NeedsNewerFormatError):
        encode(wide, 2)


def test_a_column_needs_ten_rows_that_differ_from_its_commonest_value():
    row = np.arange(len(TABLE))
    table = TABLE[NUMBERS].assign(
        nine=TABLE.age.where(row < 9),
        rare=(row < 9) * 1,
        common=(row < 10) * 1,
        doses=np.where(row < 9, row + 1.5, 0),
        patient_id=row + 1000,
    )
    assert summary_of(table).moments.labels == (*NUMBERS, "common")


def test_a_rare_level_cannot_be_found_by_subtraction():
    table = TABLE.copy()
    table.loc[0, ["ward", "weight"]] = "isolation", 160
    summary = summary_of(table)
    assert b"isolation" not in encode(summary)
    as_if_missing = summary_of(table.assign(ward=table.ward.where(table.ward != "isolation"))).moments
    assert encode(with_moments(summary, as_if_missing)) == encode(summary)


def test_a_pair_needs_ten_rows_and_ten_of_a_binary_columns_rarer_value():
    row = np.arange(len(TABLE))
    table = TABLE[["age", "height", "weight"]].assign(
        early=TABLE.pressure.where(row < 109), late=TABLE.hba1c.where(row >= 100), flag=(row < 109) * 1
    )
    found = correlations(table)
    assert np.isnan([found.early.late, found.flag.late, found.flag.early]).all()
    assert found.age.notna().all()
    assert np.isfinite(correlations(table.assign(late=TABLE.hba1c.where(row >= 90))).early.late)


def test_two_columns_with_levels_give_no_small_count_away():
    row = np.arange(len(TABLE))
    table = TABLE[NUMBERS].assign(first=(row < 100) * 1, second=(row >= 97) * 1, third=row % 2)
    found = correlations(table)
    assert np.isnan(found["first"].second)
    assert np.isfinite(found["first"].third)


@pytest.mark.parametrize(("rows", "message"), [(20, "7 variables need 21 rows"), (9, "No column has enough")])
def test_a_site_with_too_few_rows_is_refused(rows, message):
    with pytest.raises(PolicyError, match=message):
        summary_of(TABLE[NUMBERS][:rows])


def test_the_policy_must_allow_moments():
    with pytest.raises(PolicyError, match="only subspaces"):
        summarize_under(Policy(sides="columns"), TABLE, settings=MOMENTS)
    assert summarize_under(Policy(sides="columns", share="moments"), TABLE, settings=MOMENTS).moments
    with pytest.raises(subspan.InputError, match="Moments describe the columns"):
        subspan.summarize(TABLE, sides="rows", settings=MOMENTS)


def test_the_preview_lists_every_figure_in_the_datas_units():
    summary = summary_of(TABLE)
    moments, disclosure = summary.moments, disclose(encode(summary))
    fields = {field.name: field.meaning for field in disclosure.fields}
    for k, label in enumerate(moments.labels):
        figures = [f"{moments.measured.means[k]:.6g}", f"{moments.measured.deviations[k]:.6g}", repr(label)]
        for scale in (moments.measured, moments.transformed):
            figures += [f"{value:.3f}" for value in scale.correlations[k, :k] if np.isfinite(value)]
        assert [text for text in figures if text not in fields[f"moments[{k}]"]] == []
    assert f"mean {TABLE.platelets.mean():.6g}" in " ".join(str(disclosure).split())
    assert "no mean" not in disclosure.remarks[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda arrays: arrays["moments.deviations"].fill(0),
        lambda arrays: arrays["moments.means"].fill(np.nan),
        lambda arrays: arrays["moments.correlations"].fill(2),
        lambda arrays: arrays["moments.powers"].fill(1),
        lambda arrays: arrays.pop("moments.counts"),
        lambda arrays: arrays.update({"moments.counts": np.ones(2)}),
    ],
)
def test_a_file_with_malformed_moments_is_refused(change):
    content = encode(summary_of(TABLE[NUMBERS]))
    arrays = {name: array.copy() for name, array in safetensors.numpy.load(content).items()}
    change(arrays)
    with pytest.raises(subspan.InputError, match="malformed"):
        decode(safetensors.numpy.save(arrays, metadata={"subspan": _header(content)[1]}))


DICTIONARY = {
    "age": Column(lower=20, upper=90),
    "pressure": Column(lower=80, upper=180),
    "sex": Column(levels=("f", "m")),
    "diabetic": Column(kind="binary"),
    "ward": Column(levels=("general", "geriatric", "metabolic")),
}
BOUNDED = Settings(share="moments", columns=DICTIONARY)
PRIVACY = Privacy(epsilon=4, delta=1e-6, unit="row")


def test_one_row_moves_the_private_totals_by_at_most_one():
    axis = Axis(len(DICTIONARY), tuple(DICTIONARY))
    coding = public_coding(axis, BOUNDED)
    query, table = MomentQuery.of(coding, BOUNDED), TABLE[list(DICTIONARY)][:6].copy()
    table.loc[0, ["age", "pressure"]] = 1e12, -1e12
    table.loc[1, ["age", "ward"]] = np.nan

    def totals(rows):
        return query.totals([as_variables(as_observations(rows, BOUNDED), axis, coding, BOUNDED)])

    moves = [np.linalg.norm(totals(table) - totals(table.drop(index=row))) for row in table.index]
    assert max(moves) == pytest.approx(1)
    assert max(moves) <= 1 + 1e-12


def test_the_subspace_and_the_moments_share_one_noisy_release(monkeypatch):
    released = []
    monkeypatch.setattr(mechanism, "add_noise", lambda vector, privacy: released.append(vector) or vector)
    table = patients(2, 3000)[list(DICTIONARY)]
    summary = summary_of(table, BOUNDED, rank=1, privacy=PRIVACY)
    figures = summary.moments.measured
    assert len(released) == 1
    np.testing.assert_allclose(figures.means[:2], table[["age", "pressure"]].mean(), rtol=1e-3)
    assert figures.correlations[0, 1] == pytest.approx(table.age.corr(table.pressure), abs=0.03)
    # Equal rows add nothing to the subspace's sums, whose random order therefore does not matter.
    extreme = table.iloc[[0] * 400].reset_index(drop=True).assign(age=1e9, pressure=1e9)
    for rows in (extreme, extreme[1:]):
        summary_of(rows, BOUNDED, rank=1, privacy=PRIVACY)
    assert 0.8 < np.linalg.norm(released[1] - released[2]) <= 1


def test_private_moments_are_noisy_and_have_no_transform():
    pytest.importorskip("opendp")
    table = patients(2, 3000)[list(DICTIONARY)]
    first, second = (summary_of(table, BOUNDED, rank=1, privacy=PRIVACY).moments for _ in range(2))
    assert first.measured.means[0] != second.measured.means[0]
    assert first.measured.means[0] == pytest.approx(table.age.mean(), abs=1.5)
    assert (first.powers == 1).all()


def test_private_moments_need_bounds_and_the_row_as_their_unit():
    with pytest.raises(subspan.InputError, match=r"need declared bounds.*'weight'"):
        summary_of(TABLE[["age", "weight"]], BOUNDED, rank=1, privacy=PRIVACY)
    with pytest.raises(subspan.InputError, match="each row, not each matrix"):
        summary_of(
            [TABLE[["age"]]] * 2, BOUNDED, rank=1, privacy=Privacy(epsilon=1, delta=1e-6, unit="matrix")
        )
