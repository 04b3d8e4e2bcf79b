"""Dask frames, on a real cluster."""

import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest

import subspan
from subspan.data import sampling
from subspan.imputer.storage import encode_imputer
from subspan.io.subspace_files import encode
from tests.support import clinics

TABLE = clinics.with_gaps(clinics.patients(0, 900), 0, 0.1).astype({"sex": "string", "ward": "string"})


def test_the_results_are_those_of_one_machine_though_a_worker_is_killed(cluster, monkeypatch):
    frame = dd.from_pandas(TABLE, npartitions=7)
    with distributed.Client(cluster.address) as client:
        assert encode(subspan.summarize(frame, 3, "columns")) == encode(
            subspan.summarize(TABLE, 3, "columns")
        )
        monkeypatch.setattr(sampling, "_MOST_ROWS", 300)
        monkeypatch.setattr(sampling, "_FEWEST_ROWS", 300)
        with pytest.warns(UserWarning, match="columns alone, and rests on .* throughout the 900"):
            assert subspan.summarize(frame, 3).rows is None
        imputer = subspan.fit(frame, method="fast")
        assert imputer.report.shape[0] < 400
        assert encode_imputer(imputer) == encode_imputer(subspan.fit(TABLE, method="fast"))
        with cluster.killing_a_worker():
            future = client.compute(imputer.transform(frame))
        pd.testing.assert_frame_equal(future.result(), imputer.transform(TABLE), rtol=1e-10)


def test_a_sample_is_spread_evenly_and_keeps_a_seldom_measured_column():
    sampler, positions = (
        sampling.RowSampler.of(2_000_000, 30, np.array([2_000_000, 200])),
        np.arange(2_000_000),
    )
    chosen = sampler.chosen(0, len(positions), lambda column: positions % 10_000 == 0)
    assert np.bincount(chosen // 200_000) == pytest.approx(10_000, rel=0.05)
    assert np.count_nonzero(chosen % 10_000 == 0) == 200
