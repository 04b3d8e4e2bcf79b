import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subspan import InputError, Observations
from subspan.data.axes import Axis
from subspan.protocol.completion_schemas import CompletionRequest, ObservationBatch
from subspan.protocol.json_targets import request_target, stored_target
from subspan.protocol.outgoing import completion_body

CITIES, YEARS = ("Oslo", "New York", "Lima"), ("2020", "2021")
LABELLED = {"rows": Axis(3, CITIES), "columns": Axis(2, YEARS)}


def cells(*pairs):
    return [{"row": row, "column": column, "value": 1.0} for row, column in pairs]


def place(axes, *pairs, **fields):
    return request_target(CompletionRequest(observations=cells(*pairs), **fields), axes)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1), st.floats(-1e300, 1e300))), st.booleans())
def test_a_target_crosses_the_wire_unchanged(triples, has_labels):
    rows, columns, values = ([triple[index] for triple in triples] for index in range(3))
    labels = {"row_labels": CITIES[::-1], "column_labels": (2021, 2020)} if has_labels else {}
    sent = Observations(rows, columns, values, shape=(3, 2), **labels)
    body = json.loads(json.dumps(completion_body(sent)))
    arrived = request_target(CompletionRequest.model_validate(body), LABELLED)
    for field in ("rows", "columns", "values", "shape"):
        np.testing.assert_array_equal(getattr(arrived, field), getattr(sent, field))
    assert [arrived.labels(side) for side in LABELLED] == [sent.labels(side) for side in LABELLED]


def test_labels_take_the_study_s_order_and_new_ones_follow():
    target = place(LABELLED, ("Rome", 2021), ("new  york", "2020"), ("ROME", 2020), ("New York", 2022))
    assert (target.row_labels, target.column_labels) == ((*CITIES, "Rome"), (*YEARS, "2022"))
    assert (target.rows.tolist(), target.columns.tolist()) == ([3, 1, 3, 1], [1, 0, 0, 2])


def test_numbers_are_positions_unless_the_labels_are_numbers():
    target = place(LABELLED, (2, 2020))
    assert (target.row_labels, target.rows.tolist(), target.columns.tolist()) == (CITIES, [2], [0])
    with pytest.raises(InputError, match=r"'0'.*'2020'"):
        place(LABELLED, (2, 0))


def test_labels_that_miss_the_study_are_not_hidden_by_adding_its_own():
    with pytest.raises(InputError, match=r"'Rome'.*'Oslo'"):
        place(LABELLED, ("Rome", 2020), ("Bern", 2021))
    with pytest.raises(InputError, match="transposed"):
        place(LABELLED, ("2020", "Oslo"), ("2021", "Lima"))


def test_the_study_gives_the_size_of_the_sides_that_it_shares():
    assert place({"rows": Axis(30), "columns": Axis(20)}, (1, 1)).shape == (30, 20)
    assert place({"columns": Axis(20)}, (6, 1)).shape == (7, 20)
    assert place({"rows": Axis(30, grid=True)}, (1, 1), shape=(8, 9)).shape == (8, 9)


def test_a_batch_with_a_shape_counts_positions_and_mixes_with_labels():
    batches = [
        ObservationBatch(observations=cells((0, 1)), shape=(1, 2)),
        ObservationBatch(observations=cells(("Lima", 2020))),
    ]
    target = stored_target(batches, LABELLED)
    assert (target.shape, target.rows.tolist(), target.columns.tolist()) == ((3, 2), [0, 2], [1, 0])
