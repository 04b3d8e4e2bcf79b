"""Selection among small tables, whose subspaces differ through sampling error."""

import numpy as np

import subspan
from tests.support.clinics import NUMBERS, patients


def test_random_parts_of_one_table_are_all_kept():
    # Two strong directions and seven equal ones, so that each site's third direction is arbitrary.
    random = np.random.default_rng(0)
    loadings = random.normal(size=(2, 9))
    tables = (random.normal(size=(30, 2)) @ loadings + 1.5 * random.normal(size=(30, 9)) for _ in range(24))
    sites = [subspan.summarize(t, 3, "columns", settings=subspan.Settings(standardize=True)) for t in tables]
    for size in (3, 4):
        for first in range(0, len(sites), size):
            assert subspan.integrate(sites[first : first + size]).columns.selected.all()


def test_a_large_table_with_other_correlations_is_still_left_out():
    tables = [patients(seed, 400)[NUMBERS] for seed in range(5)]
    tables[4] = tables[4].set_axis(np.roll(NUMBERS, 3), axis=1)
    sites = [subspan.summarize(table, 2, "columns") for table in tables]
    assert subspan.integrate(sites).columns.selected.tolist() == [True] * 4 + [False]
