"""A code such as 9999999 is missing in a frame, as it is in a file."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import subspan
from subspan.data.conversion import as_observations
from subspan.data.declared import as_declared
from subspan.data.schema import infer_schema
from subspan.protocol.completion_schemas import CompletionRequest
from subspan.protocol.json_targets import request_target
from subspan.sklearn import TransferImputer
from tests.common.io.helpers import dense, parse

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame({"age": RANDOM.normal(50, 10, 80), "income": RANDOM.normal(3000, 600, 80)}).round()


def coded(code=9999999):
    return CLEAN.assign(income=CLEAN.income.mask(CLEAN.index < 10, code))


CONTAINERS = {
    "float": lambda frame: frame,
    "integer": lambda frame: frame.astype(int),
    "nullable": lambda frame: frame.astype("Int64"),
    "text": lambda frame: frame.astype(str),
    "polars": lambda frame: pl.from_pandas(frame.astype(int)),
}


@pytest.mark.parametrize("code", [9999999, -999])
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_code_is_filled_with_a_warning(container, code):
    result = subspan.complete(CONTAINERS[container](coded(code)))
    filled = np.array(result.filled["income"], float)
    assert (np.abs(filled[:10] - 3000) < 1000).all()
    np.testing.assert_array_equal(filled[10:], CLEAN.income[10:])
    assert any(f"{code} stands far" in text and "10 cells" in text for text in result.report.warnings)


def test_a_file_and_a_frame_record_the_code_in_their_schema():
    for data in (coded(), parse(coded().to_csv(index=False))):
        schema = infer_schema(as_observations(data), subspan.Settings())
        assert [column.missing_codes for column in schema.columns] == [(), (9999999,)]


@pytest.mark.parametrize("read", [lambda frame: frame, lambda frame: parse(frame.to_csv(index=False))])
def test_a_value_within_a_declared_bound_is_a_measurement(read):
    settings = subspan.Settings(columns={"income": subspan.Column(upper=1e7)})
    observations = as_declared(as_observations(read(coded()), settings), settings)
    np.testing.assert_array_equal(dense(observations), coded())
    assert not observations.annotations.notes


def test_no_row_affects_how_another_is_read_under_privacy():
    observations = as_declared(as_observations(coded()), subspan.Settings(), guess=False)
    np.testing.assert_array_equal(dense(observations), coded())
    assert not observations.annotations.notes


def test_a_fitted_imputer_knows_the_code_in_a_single_new_row():
    with pytest.warns(UserWarning, match="9999999 stands far"):
        imputer = TransferImputer().fit(coded())
    assert abs(np.asarray(imputer.transform(coded()[:1]))[0, 1] - 3000) < 1000


def test_a_code_in_a_request_is_kept_with_a_warning():
    request = CompletionRequest(matrix=coded().to_numpy().tolist(), column_labels=list(CLEAN))
    target = request_target(request, {})
    np.testing.assert_array_equal(dense(target), coded())
    assert "send null in its place" in target.annotations.notes[0]
