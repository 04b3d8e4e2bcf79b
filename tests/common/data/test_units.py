"""Telling a table from a matrix."""

import numpy as np
import pandas as pd
import pytest

import subspan
from subspan.data.conversion import as_observations
from subspan.data.schema import infer_schema
from tests.support.clinics import NUMBERS, patients
from tests.support.planted import planted, thinned

RANDOM = np.random.default_rng(0)
RUSH_HOURS = 3 + 300 * np.sin(np.linspace(0, 2 * np.pi, 96)) ** 4
MATRICES = {
    "low rank": planted(0).target,
    "rank one": planted(1, rank=1, shape=(50, 40)).target + 5,
    "with slips": planted(2, shape=(50, 40)).target * np.where(RANDOM.random((50, 40)) < 0.03, 100, 1) + 5,
    "counts by quarter hour": thinned(
        RANDOM, RANDOM.poisson(RUSH_HOURS * RANDOM.uniform(0.5, 1.5, (25, 1))), 0.5
    ),
    "large and small stations": RANDOM.lognormal(0, 0.2, (200, 12)) * RANDOM.uniform(100, 600, 12),
    "sensors named by number": pd.DataFrame(RANDOM.normal(20, 2, (50, 9))).add_prefix("ID_"),
    "yes or no": (RANDOM.random((20, 40)) < 0.5) * 1.0,
}
TABLES = {
    "a clinic": patients(0, 80)[NUMBERS].to_numpy(),
    "a dozen patients": patients(1, 12)[NUMBERS],
    "fewer patients than columns": patients(2, 7).select_dtypes("number"),
    "counts of several kinds": pd.DataFrame(
        np.random.default_rng(1).lognormal(0, 0.5, (20, 9)) * [400, 100, 10, 50, 7, 2600, 70, 700, 8],
        columns=["games", "hits", "homers", "runs", "years", "career", "walks", "outs", "errors"],
    ),
    "two columns": RANDOM.normal([170, 75], [9, 13], (60, 2)),
    "three rows": [[1, 1.7e18], [2, 1.8e18], [3, np.nan]],
    "rising units": RANDOM.normal(5, 1, (60, 40)) * np.logspace(-3, 3, 40),
    "with text": pd.DataFrame({"a": RANDOM.normal(size=8), "b": list("xy") * 4}),
}


@pytest.mark.parametrize("name", [*MATRICES, *TABLES])
def test_it_is_found_from_the_data_unless_it_is_said(name):
    observations = as_observations((MATRICES | TABLES)[name])
    assert infer_schema(observations, subspan.Settings()).is_table == (name in TABLES)
    assert infer_schema(observations, subspan.Settings(standardize=name in MATRICES)).is_table == (
        name in MATRICES
    )


def test_an_empty_column_is_not_given_the_scale_of_unlike_ones():
    sizes = {"total": 1200, "west": 300, "south": 600, "east": 150, **dict.fromkeys("abcd", 400)}
    frame = pd.DataFrame(RANDOM.lognormal(0, 0.1, (40, 8)) * list(sizes.values()), columns=list(sizes))
    assert not infer_schema(as_observations(frame), subspan.Settings()).is_table
    assert subspan.complete(frame.assign(north=np.nan)).filled.north.isna().all()
