import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import subspan
from subspan.protocol.completion_schemas import CompletionResponse
from subspan.protocol.problems import RefusedError
from tests.support.federation import as_cells, as_json, integrated, problem, stored_bytes

DAYS = tuple(f"2024-03-{day:02}" for day in range(1, 31))
HOURS = tuple(str(hour) for hour in range(1, 21))


@pytest.fixture(scope="module")
def plain(coordinator, case):
    return coordinator.study(case.summaries)


@pytest.fixture(scope="module")
def labelled(coordinator, case):
    return coordinator.study([replace(one, row_labels=DAYS, column_labels=HOURS) for one in case.summaries])


@pytest.fixture(scope="module")
def expected(case):
    return subspan.complete(case.target, integrated(case.summaries))


@pytest.mark.parametrize("form", [as_json, lambda matrix: {"observations": as_cells(matrix)}])
def test_json_is_answered_as_the_library_would(plain, case, expected, form):
    response = plain.request("POST", "/completions", json=form(case.target))
    assert response.json().keys() == {"matrix", "report"}
    answer, seen = CompletionResponse.model_validate(response.json()), ~np.isnan(case.target)
    np.testing.assert_allclose(answer.matrix, expected.filled, atol=1e-8)
    assert np.array_equal(np.array(answer.matrix)[seen], case.target[seen])
    assert answer.report.representation == expected.report.representation
    assert response.headers["Subspan-Representation"] == expected.report.representation


def test_intervals_cells_and_contrasts(plain, case, expected):
    client, (lower, upper) = plain.client("reader", "analyst"), expected.interval(0.8)
    whole = client.complete(plain.name, case.target, level=0.8)
    np.testing.assert_allclose([whole.lower, whole.upper], [lower, upper], atol=1e-8)

    u, v = np.eye(30)[3], np.full(20, 1 / 20)
    contrasts = [(u, v), ({3: 1}, v)]
    some = client.complete(plain.name, case.target, level=0.8, cells=[(3, 4), (29, 0)], contrasts=contrasts)
    assert some.matrix is None
    assert [(cell.row, cell.column) for cell in some.cells] == [(3, 4), (29, 0)]
    found = [(cell.estimate, cell.lower, cell.upper) for cell in some.cells]
    np.testing.assert_allclose(np.transpose(found), expected.predict([3, 29], [4, 0], level=0.8), atol=1e-8)
    for contrast in some.contrasts:
        np.testing.assert_allclose(list(dict(contrast).values()), expected.contrast(u, v, 0.8), atol=1e-8)


def test_the_client_keeps_repeats_and_labels_and_its_answer_can_be_written(labelled, case, tmp_path):
    rows, columns = (np.tile(index, 2) for index in np.nonzero(~np.isnan(case.target[:25])))
    values = case.target[rows, columns] + np.linspace(0, 0.1, len(rows))
    target = subspan.Observations(rows, columns, values, row_labels=DAYS[:25], column_labels=range(1, 21))
    client = labelled.client("site-0")
    answer = client.complete(labelled.name, target, "nora", seed=3)
    local = subspan.complete(target, client.representation(labelled.name), "nora", seed=3)
    assert (answer.row_labels, answer.column_labels) == (list(DAYS[:25]), list(HOURS))
    subspan.write(answer, tmp_path / "out.npy")
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), local.filled, atol=1e-8)


def test_cells_mean_the_same_in_a_query_as_in_json(labelled, case):
    """The days are labelled with dates, so 2 is a position; the hours with numbers, so 5 is a label."""
    client, cells = labelled.client("site-0"), [(2, 5), ("2024-03-03", "5")]
    frame = pd.DataFrame(case.target, DAYS, HOURS)
    client.add_observations(labelled.name, "t", frame)
    stored = client.completion(labelled.name, "t", "oracle", cells=cells)
    direct = client.complete(labelled.name, frame, "oracle", cells=cells)
    local = subspan.complete(frame, client.representation(labelled.name), "oracle").estimate.iloc[2, 4]
    assert [cell.estimate for cell in stored.cells + direct.cells] == pytest.approx([local] * 4)


def test_a_file_comes_back_in_its_own_format_and_is_not_stored(coordinator, labelled, case):
    frame = pd.DataFrame(case.target, DAYS, HOURS).rename_axis("a private heading").iloc[::-1].round(3)
    files = {"file": ('my "täglich".csv', frame.to_csv(sep=";", decimal=",").encode())}
    response = labelled.request("POST", "/completions", "site-0", files=files)
    assert response.headers["Content-Type"].startswith("text/csv")
    assert response.headers["Content-Disposition"].endswith(".completed.csv")
    assert json.loads(response.headers["Subspan-Report"])["helped"] is True
    filled = pd.read_csv(io.BytesIO(response.content), sep=";", decimal=",", index_col=0)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    assert np.linalg.norm(filled.to_numpy()[::-1] - case.truth) < 0.3 * np.linalg.norm(case.truth)

    options = {"answer": "json", "method": "oracle", "delimiter": ";"}
    answer = labelled.request("POST", "/completions", files=files, data=options).json()
    assert (answer["report"]["method"], answer["row_labels"]) == ("oracle", list(frame.index))
    intervals = labelled.request("POST", "/completions", files=files, data={"answer": "intervals"})
    assert "lower" in intervals.text
    assert b"a private heading" not in stored_bytes(coordinator.state)


def test_a_level_next_to_one_gives_numbers(plain, case):
    answer = plain.client("site-0").complete(plain.name, case.target, "oracle", level=1 - 2**-53)
    assert np.isfinite([answer.lower, answer.matrix, answer.upper]).all()


ONE = [{"row": 0, "column": 0, "value": 1}]


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"json": {}}, '"matrix" or "observations"'),
        ({"json": {"matrix": []}}, "empty"),
        ({"json": {"matrix": [[1, 2], [3]]}}, "Row 1 has 1"),
        ({"json": {"matrix": [[1, "2"]]}}, "matrix.0.1"),
        ({"json": {"matrix": [[True]]}}, "matrix.0.0"),
        ({"json": {"matrix": [[1] * 7] * 7}}, "do not match"),
        ({"json": {"matrix": [[1] * 30] * 20}}, "transposed"),
        ({"json": {"matrix": [[None] * 20] * 30}}, "observ"),
        ({"json": {"observations": []}}, "observ"),
        ({"json": {"observations": [{"row": 30, "column": 0, "value": 1}]}}, "no row 30"),
        ({"json": {"observations": [{"row": "x", "column": 0, "value": 1}]}}, "no labels"),
        ({"json": {"observations": ONE, "level": 95}}, "level"),
        ({"json": {"observations": ONE, "method": "best"}}, "method"),
        ({"json": {"observations": ONE, "cells": [{"row": -1, "column": 0}]}}, "row -1"),
        ({"json": {"observations": ONE, "contrasts": [{"u": [1], "v": [1]}]}}, "30"),
        ({"content": b'{"matrix": [[Infinity]]}'}, "infinite"),
        ({"content": b"1,2\n3,4\n"}, "curl -F"),
        ({"files": {"target": ("t.csv", b"1,2")}}, '"file"'),
        ({"files": {"file": ("t.csv", b"")}}, "empty"),
        ({"files": {"file": ("t.csv", b"1,2")}, "data": {"methd": "x"}}, "methd"),
        (
            {"content": b"--b\r\nContent-", "headers": {"Content-Type": "multipart/form-data; boundary=b"}},
            "damaged",
        ),
        ({"content": b"x", "headers": {"Content-Type": "multipart/form-data"}}, "damaged"),
    ],
)
def test_a_bad_target_gets_its_cause(plain, request_, words):
    assert words in problem(plain.request("POST", "/completions", **request_), 422)


def test_a_huge_declared_shape_is_refused_at_once(plain):
    body = {"observations": ONE, "shape": [2**31 - 1, 2**31 - 1]}
    assert "SUBSPAN_MAX_CELLS" in problem(plain.request("POST", "/completions", json=body), 413)


def test_cells_of_a_50_000_by_5_000_target_need_no_matrix(coordinator):
    generator = np.random.default_rng(0)
    left, right = (np.linalg.qr(generator.normal(size=(size, 2)))[0] for size in (50_000, 5_000))
    study = coordinator.study([subspan.Summary(left, right, count=10**6)] * 3)
    rows, columns = generator.integers(50_000, size=3000), generator.integers(5_000, size=3000)
    values = 1e4 * (left[rows] * right[columns]).sum(axis=1)
    target = subspan.Observations(rows, columns, values, shape=(50_000, 5_000))

    answer = coordinator.admin.complete(study.name, target, "oracle", cells=[(49_999, 4_999)], level=0.9)
    assert answer.cells[0].estimate == pytest.approx(1e4 * left[-1] @ right[-1], abs=0.05)
    with pytest.raises(RefusedError, match="cells"):
        coordinator.admin.complete(study.name, target, "oracle")


def test_a_study_can_forbid_uploads(coordinator, case):
    study = coordinator.study(case.summaries, allow_uploads=False)
    for path in ("/completions", "/targets/t/observations"):
        assert "--local" in problem(study.request("POST", path, "site-0", json={"observations": ONE}), 403)
    member, refusals = study.client("site-0"), 'subspan_requests_total{method="POST"'
    before = coordinator.metric(refusals)
    for client in (member, coordinator.admin):
        with pytest.raises(RefusedError, match="--local"):
            client.complete(study.name, case.target)
    assert coordinator.metric(refusals) == before, "the client sent the target all the same"
    assert member.representation(study.name).rows is not None
