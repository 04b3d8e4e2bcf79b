"""Block gaps and very skewed columns must not mislead the choice of models."""

import numpy as np
import pandas as pd
import pytest

import subspan
from subspan.estimation.ensemble.fallback import find_fallback
from subspan.estimation.models.sample import Sample


@pytest.mark.parametrize("unsampled", [10, 400])
def test_rows_without_a_block_of_columns_do_not_spoil_the_single_gaps(unsampled):
    random = np.random.default_rng(0)
    labs = random.normal(size=(1000, 1)) + 0.15 * random.normal(size=(1000, 3))
    truth = pd.DataFrame(labs * [1.5, 4, 0.5] + [14, 42, 5], columns=["hb", "hct", "rbc"])
    target = truth.assign(age=random.normal(50, 10, 1000))
    target.iloc[:10, 0] = target.iloc[20 : 20 + unsampled, :3] = np.nan
    result = subspan.complete(target)
    assert np.sqrt(np.mean((result.filled.hb - truth.hb)[:10] ** 2)) < 0.45
    lower, upper = result.interval()
    assert (upper.hb - lower.hb)[25] > 3 * (upper.hb - lower.hb)[5]


def skewed(seed):
    random = np.random.default_rng(seed)
    logs = random.normal(size=(250, 2)) @ random.normal(size=(2, 8)) + 0.3 * random.normal(size=(250, 8))
    truth = pd.DataFrame(np.exp(2 * logs), columns=[f"{letter}ase" for letter in "abcdefgh"])
    return truth, truth.mask(random.random(truth.shape) < 0.15)


@pytest.mark.parametrize("seed", range(4))
def test_very_skewed_columns_are_filled_near_their_true_size(seed):
    truth, target = skewed(seed)
    fills = subspan.complete(target).filled.where(target.isna())
    assert (fills.max() < 3.01 * target.max()).all()
    assert np.nanmedian(np.abs(np.log(fills.clip(lower=1e-9) / truth))) < 1.2


def test_a_column_that_strays_falls_back_on_its_own_values_with_a_warning():
    random = np.random.default_rng(0)
    truth = (
        pd.DataFrame(random.normal(size=(200, 6)) * 1000)
        .add_prefix("v")
        .assign(small=random.normal(size=200) / 1000)
    )
    target = truth.mask(random.random(truth.shape) < 0.15)
    result = subspan.complete(target, settings=subspan.Settings(standardize=False))
    assert any("far outside" in warning and "small" in warning for warning in result.report.warnings)
    gaps = target.small.isna()
    np.testing.assert_allclose(result.filled.small[gaps], target.small.mean())
    assert result.draws(1)[0].small.between(target.small.min(), target.small.max()).all()
    lower, upper = (bound.small[gaps] for bound in result.interval())
    assert truth.small[gaps].between(lower, upper).mean() > 0.8
    assert (upper - lower).max() < 0.01


@pytest.mark.parametrize("is_supported", [True, False])
def test_fills_beyond_the_data_stand_if_held_out_cells_support_them(is_supported):
    sample = Sample.of(np.arange(50), np.zeros(50, int), np.arange(50.0), (100, 1), 0)
    held = np.arange(0, 50, 5)
    predictions = sample.values[held] + (0.1 if is_supported else 40)
    fallback = find_fallback(sample, held, predictions, lambda rows, columns: rows * 1.0)
    assert (fallback is None) == is_supported
