"""Folds have the shapes of the target's own gaps."""

from dataclasses import replace

import numpy as np
import pytest

from subspan.estimation.ensemble.folds import held_out_folds, untested_share
from subspan.estimation.ensemble.gaps import GapKind, GapSurvey
from subspan.estimation.models.sample import Sample


def folded(missing, **known):
    rows, columns = np.nonzero(~missing)
    sample = replace(Sample.of(rows, columns, np.zeros(len(rows)), missing.shape, 0), **known)
    gaps = GapSurvey.of(sample)
    return sample, gaps, held_out_folds(sample, gaps, 0)


def scattered(shape, share):
    return np.random.default_rng(0).random(shape) < share


@pytest.mark.parametrize("share", [0, 0.05, 0.5, 0.93])
def test_chance_alone_makes_only_scattered_gaps(share):
    assert list(folded(scattered((200, 30), share))[1].patterns) == [GapKind.SCATTERED]


def test_each_kind_is_held_out_in_its_shape_and_counts_by_its_share():
    missing = scattered((1000, 10), 0.03)
    for start in range(20, 1000, 200):
        missing[start : start + 6], missing[start + 50 : start + 110, start // 100] = True, True
    sample, gaps, folds = folded(missing)
    shares = np.bincount(folds.kinds, folds.weights)
    assert shares[[GapKind.SCATTERED, GapKind.DOWN, GapKind.EMPTY_ROW]] == pytest.approx(
        [1 / 3] * 3, abs=0.03
    )
    for kind, extent in ((GapKind.SCATTERED, (1, 1)), (GapKind.DOWN, (60, 1)), (GapKind.EMPTY_ROW, (6, 10))):
        members = [folds.cells[folds.gaps == gap] for gap in np.unique(folds.gaps[folds.kinds == kind])]
        spans = [[np.ptp(lines[cells]) + 1 for lines in (sample.rows, sample.columns)] for cells in members]
        assert np.median(spans, axis=0) == pytest.approx(extent, abs=1)
    assert gaps.map.kinds(np.array([22, 80]), np.array([0, 0])).tolist() == [GapKind.EMPTY_ROW, GapKind.DOWN]
    assert untested_share(sample, gaps, folds) == 0


def test_a_hole_is_held_out_as_a_hole():
    missing = np.zeros((100, 100), bool)
    missing[30:42, 50:65] = True
    _, gaps, folds = folded(missing)
    assert list(gaps.patterns) == [GapKind.PATCH]
    assert np.median(np.bincount(folds.gaps)) > 100


def test_columns_that_go_missing_together_are_held_out_together_and_weighted_by_their_gaps():
    missing = np.zeros((300, 6), bool)
    missing[:, 1:3] = scattered((300, 1), 0.4)
    sample, _, folds = folded(missing, fields=np.arange(6), exchangeable=True)
    blocks = folds.cells[folds.kinds == GapKind.ACROSS]
    first, second = (sample.rows[blocks[sample.columns[blocks] == column]].tolist() for column in (1, 2))
    assert first == second != []
    shares = np.bincount(sample.columns[folds.cells], folds.weights)
    assert shares == pytest.approx([0, 0.5, 0.5, 0, 0, 0], abs=0.001)


def test_block_gaps_and_single_gaps_are_each_held_out_by_their_share():
    missing = np.zeros((1000, 5), bool)
    missing[:10, 1] = missing[10:20, 2] = missing[20:30, 1:4] = True
    sample, gaps, folds = folded(missing, fields=np.arange(5), exchangeable=True)
    assert np.bincount(folds.kinds, folds.weights) == pytest.approx([0.4, 0, 0.6])
    assert gaps.map.kinds(np.array([0, 25]), np.array([1, 1])).tolist() == [GapKind.SCATTERED, GapKind.ACROSS]
    # A single gap is held out on its own, and so keeps its partners.
    single = folds.cells[folds.kinds == GapKind.SCATTERED]
    assert np.bincount(folds.gaps[folds.kinds == GapKind.SCATTERED]).max() == 1
    assert set(sample.columns[single]) == set(range(5))


def test_a_gap_too_long_to_hold_out_is_owned_up_to():
    missing = np.zeros((200, 5), bool)
    missing[50:] = True
    assert untested_share(*folded(missing)) == 1


def test_few_scattered_cells_are_each_held_out_once():
    masks = folded(scattered((30, 20), 0.5))[2].masks
    assert (np.sum(masks, axis=0) == 1).all()
    assert np.ptp(np.sum(masks, axis=1)) <= 1


def test_a_large_sample_holds_out_all_its_kinds_of_gap_in_one_fold():
    missing = scattered((25_000, 10), 0.05) | scattered((1250, 10), 0.05).repeat(20, axis=0)
    _, gaps, folds = folded(missing)
    (mask,) = folds.masks
    assert np.array_equal(np.flatnonzero(mask), folds.cells)
    assert mask.mean() == pytest.approx(0.1, abs=0.01)
    shares = np.bincount(folds.kinds, folds.weights)
    assert shares == pytest.approx([gaps.patterns[kind].share for kind in (GapKind.SCATTERED, GapKind.DOWN)])
    runs = folds.gaps[folds.kinds == GapKind.DOWN]
    assert np.median(np.unique(runs, return_counts=True)[1]) == pytest.approx(20, abs=2)
