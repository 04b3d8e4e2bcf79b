import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau

from subspan import Column, Privacy, Settings
from subspan.data.conversion import as_observations, from_dense
from subspan.io.subspace_files import encode
from subspan.source.privacy import mechanism, units

BY_ROW = Privacy(epsilon=1, delta=1e-6, unit="row")
DICTIONARY = {
    "sex": Column(levels=["f", "m"], aliases=["gender"]),
    "pain": Column(levels=["none", "mild", "severe"]),
}

pytestmark = pytest.mark.filterwarnings("ignore:.*(no stronger than the noise|left out)")


def clinic(rows, seed=0):
    """Height, weight and sex go together; the cholesterol and the pain do not."""
    random = np.random.default_rng(seed)
    size = random.normal(size=rows)
    return pd.DataFrame(
        {
            "patient_id": np.arange(rows) * 7,
            "height": 1.7 + 0.1 * (size + 0.4 * random.normal(size=rows)),
            "weight": 70_000 * np.exp(0.2 * (size + 0.4 * random.normal(size=rows))),
            "cholesterol": random.normal(200, 40, rows),
            "gender": np.where(size > 0, "m", "f"),
            "pain": random.choice(["none", "mild"], rows),
        }
    )


def release(frame, settings=None, privacy=BY_ROW):
    settings = settings or Settings()
    tables = [as_observations(each, settings) for each in (frame if isinstance(frame, list) else [frame])]
    return mechanism.private_summary(tables, 1, None, settings, privacy)


def test_mixed_units_need_no_setting_and_give_the_direction_of_the_correlations():
    frame = clinic(4000)
    summary = release(frame.mask(np.random.default_rng(1).random(frame.shape) < 0.2))
    assert summary.column_labels == ("height", "weight", "cholesterol")
    assert (summary.rows, summary.settings.standardize) == (None, True)
    assert abs(summary.columns[:, 0] @ [1, 1, 0]) / np.sqrt(2) > 0.98


@pytest.mark.parametrize("unit", ["row", "matrix"])
def test_just_the_declared_levels_leave_whatever_the_rows_hold(monkeypatch, unit):
    monkeypatch.setattr(mechanism, "add_noise", lambda vector, _: np.arange(len(vector)) + 50.0)
    frame, privacy = clinic(40), BY_ROW.model_copy(update={"unit": unit})
    rare = frame.assign(pain=["a rare disease", *frame.pain[1:]], gender=["x", *frame.gender[1:]])
    first, second = (release(each, Settings(columns=DICTIONARY), privacy) for each in (frame, rare))
    assert first.column_labels[3:] == ("sex=m", "pain=none", "pain=mild", "pain=severe")
    assert encode(first) == encode(second)


def test_a_column_of_undeclared_levels_stays_and_the_steward_is_told():
    with pytest.warns(UserWarning, match="'gender' was left out.*only if the study declares it"):
        assert b"gender" not in encode(release(clinic(400)))


def test_a_declared_text_column_takes_its_part_in_the_subspace():
    summary = release(clinic(6000), Settings(columns=DICTIONARY))
    loadings = dict(zip(summary.column_labels, summary.columns[:, 0] ** 2, strict=True))
    assert min(loadings[name] for name in ("height", "weight", "sex=m")) > 0.15


def test_a_matrix_in_one_unit_is_told_by_its_header_and_a_wrong_guess_is_pointed_out():
    numbers = clinic(100)[["height", "weight", "cholesterol"]]
    with pytest.warns(UserWarning, match="seem to have their own units.*standardize=True"):
        assert not release(
            numbers.set_axis(["sensor 1", "sensor 2", "sensor 3"], axis=1)
        ).settings.standardize
    assert release(numbers.to_numpy(), Settings(standardize=True)).settings.standardize


def chained(values):
    return units.chained_signs(from_dense(values), np.arange(len(values)))


def test_a_row_put_anywhere_in_the_chain_moves_the_sum_by_at_most_one():
    random = np.random.default_rng(0)
    values = random.choice([0, 1, 2, 1e308, -1e308, np.nan], (300, 5, 3))
    moves = [
        np.linalg.norm(chained(each) - chained(np.delete(each, k % 5, axis=0)))
        for k, each in enumerate(values)
    ]
    assert 0.8 < max(moves) <= 1


def test_the_chain_estimates_kendalls_tau_in_blocks_of_any_size(monkeypatch):
    values = clinic(3000)[["height", "weight"]].to_numpy()
    whole = chained(values)
    assert whole[0, 1] / whole[0, 0] == pytest.approx(kendalltau(*values.T).statistic, abs=0.04)
    monkeypatch.setattr(units, "_BLOCK", 14)
    np.testing.assert_allclose(chained(values), whole)
