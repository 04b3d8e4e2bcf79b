import numpy as np
import pandas as pd
import pytest

import subspan
from tests.support.planted import distance, planted, random_basis


def mixed_study(seed, size=60):
    """Sites of ranks 2 to 4 near five shared directions, some of them on one side only or on none."""
    random = np.random.default_rng(seed)
    shared = [random_basis(random, size, 5) for _ in range(2)]
    kinds = np.array([(True, True)] * 10 + [(True, False), (False, True), (False, False)] * 3)

    def basis(side, agrees, rank):
        signal = shared[side] @ random_basis(random, 5, rank) * agrees
        return np.linalg.qr(signal + 0.2 * random.normal(size=(size, rank)) / size**0.5)[0]

    summaries = [
        subspan.Summary(*(basis(side, kind[side], 2 + k % 3) for side in range(2)), count=1000)
        for k, kind in enumerate(kinds)
    ]
    return summaries, kinds, shared


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("given", [{}, {"dimensions": 5}, {"dimensions": (5, 5), "tau": 0.8}])
def test_just_the_informative_sites_are_selected_on_each_side(seed, given):
    summaries, kinds, shared = mixed_study(seed)
    representation = subspan.integrate(summaries, **given)
    for index, side in enumerate((representation.rows, representation.columns)):
        assert side.selected.tolist() == kinds[:, index].tolist()
        assert side.basis.shape == (60, 5)
        assert distance(side.basis, shared[index]) < 0.15


def test_the_spectrum_is_that_of_the_selected_sites_weighted_mean_projector():
    study = planted(0, sites=4)
    counts = [100, 200, 150, 120]
    summaries = [subspan.Summary(s.rows, None, count=n) for s, n in zip(study.summaries, counts, strict=True)]
    rows = subspan.integrate(summaries).rows
    expected = np.average([s.rows @ s.rows.T for s in summaries], axis=0, weights=counts)
    np.testing.assert_allclose(rows.vectors * rows.spectrum @ rows.vectors.T, expected, atol=1e-10)


def test_a_huge_count_cannot_outvote_the_others():
    study = planted(1, sites=3)
    liar = subspan.summarize(planted(2).sites[0])
    liar = subspan.Summary(liar.rows, liar.columns, count=10**15)
    representation = subspan.integrate([*study.summaries, liar])
    assert representation.rows.selected.tolist() == [True, True, True, False]
    assert distance(representation.rows.basis, study.row_basis) < 0.1


def test_labels_align_in_any_order_and_a_site_may_lack_some():
    study = planted(3, sites=6, shape=(40, 20), noise=0.02)
    random = np.random.default_rng(3)
    frames = [pd.DataFrame(site).add_prefix("r", axis=0).add_prefix("c") for site in study.sites]
    frames[1:] = [frame.iloc[random.permutation(40)[:30], random.permutation(20)] for frame in frames[1:]]
    rows = subspan.integrate([subspan.summarize(frame) for frame in frames]).rows
    assert rows.labels == tuple(frames[0].index)
    assert rows.selected.all()
    assert distance(rows.basis, study.row_basis) < 0.1


def test_grids_of_different_sizes_merge_and_help_a_target_of_its_own_size():
    random = np.random.default_rng(4)

    def picture(height, width):
        waves = [np.cos(np.outer((np.arange(n) + 0.5) / n, [9, 17])) for n in (height, width)]
        return waves[0] @ (random_basis(random, 2, 2)) @ waves[1].T

    settings = subspan.Settings(grid="both")
    sizes = [(40, 50), (64, 64), (90, 70)]
    representation = subspan.integrate([subspan.summarize(picture(*s), settings=settings) for s in sizes])
    truth = picture(55, 45)
    target = np.where(random.random(truth.shape) < 0.015, truth, np.nan)
    assert np.std(subspan.complete(target, representation).estimate - truth) < 0.1 * truth.std()


def test_the_version_follows_the_summaries_and_the_options():
    summaries = planted(5).summaries
    versions = [
        subspan.integrate(*arguments).version for arguments in ([summaries], [summaries[1:]], [summaries, 1])
    ]
    assert len(set(versions)) == 3
    assert subspan.integrate(summaries).version == versions[0]


def test_a_side_that_too_few_sites_agree_on_is_withheld():
    first, second, third = planted(6, sites=3).summaries
    columns_only = subspan.Summary(None, third.columns, count=third.count)
    representation = subspan.integrate([first, second, columns_only], minimum_sites=3)
    assert representation.rows is None
    assert representation.columns.selected.all()


@pytest.mark.parametrize(
    ("summaries", "options", "words"),
    [
        (lambda s: [], {}, "Too few sites"),
        (lambda s: s[:2], {"minimum_sites": 3}, "2 of the 3 needed"),
        (lambda s: s, {"tau": 0}, "raise tau"),
        (lambda s: s, {"dimensions": 31}, "cannot be 31"),
        (lambda s: [*s, np.eye(3)], {}, "site 6 is a ndarray"),
        (lambda s: [*s, planted(0, shape=(20, 30)).summaries[0]], {}, "looks transposed"),
        (lambda s: [*s, planted(0, shape=(31, 20)).summaries[0]], {}, "do not match"),
        (lambda s: s, {"settings": subspan.Settings(transform="log")}, "Make it again"),
    ],
)
def test_what_cannot_be_merged_is_named(summaries, options, words):
    with pytest.raises(subspan.InputError, match=words):
        subspan.integrate(summaries(planted(7).summaries), **options)


@pytest.mark.parametrize(
    ("basis", "words"),
    [
        (np.ones((4, 2)), "not orthonormal"),
        (np.full((4, 1), np.nan), "not finite"),
        (np.eye(2, 3), "has shape"),
    ],
)
def test_a_summary_must_hold_a_basis(basis, words):
    with pytest.raises(subspan.InputError, match=words):
        subspan.Summary(basis, None, count=1)
