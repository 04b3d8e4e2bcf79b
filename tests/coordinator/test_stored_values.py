"""A stored value stays in its cell, and can be read back, corrected and removed."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from subspan.io.subspace_files import decode_summary, encode
from subspan.protocol.completion_schemas import RepeatWarning
from subspan.protocol.problems import RefusedError
from subspan_coordinator.settings import CoordinatorSettings
from subspan_coordinator.store.database import Database, database_url
from tests.support.coordinator import Coordinator, bearer
from tests.support.federation import as_cells, problem, stored_bytes
from tests.support.processes import wait_until

DAYS = tuple(f"2024-03-{day:02}" for day in range(1, 31))
ASSAYS = tuple(f"assay {letter}" for letter in "abcdefghijklmnopqrst")


def labelled(summary, order=slice(None)):
    return replace(summary, columns=summary.columns[order], row_labels=DAYS, column_labels=ASSAYS[order])


@pytest.fixture(scope="module")
def study(coordinator, case):
    return coordinator.study(map(labelled, case.summaries))


@pytest.fixture
def frame(case):
    return pd.DataFrame(case.target, DAYS, ASSAYS).round(3)


@pytest.fixture
def owner(study, request):
    return study.client(request.node.name[:90], "analyst")


def triples(stored):
    return [(cell["row"], cell["column"], cell["value"]) for cell in stored.values]


def test_a_repeat_counts_as_a_measurement_with_a_warning_and_a_replacement_does_not(study, owner, frame):
    frame.iloc[0, 0] = 1200
    assert owner.add_observations(study.name, "t", frame).warnings == []
    corrected = pd.DataFrame([[120.0]], ["1 March 2024"], ASSAYS[:1])
    with pytest.warns(RepeatWarning, match="1 value was added.*replace=True"):
        assert owner.add_observations(study.name, "t", corrected).repeats == 1
    assert owner.completion(study.name, "t", "oracle").filled.iloc[0, 0] == 660

    change = owner.add_observations(study.name, "t", corrected, replace=True)
    assert (change.added, change.removed, change.observations) == (1, 2, frame.count().sum())
    assert triples(owner.observations(study.name, "t", row=0, column="ASSAY A")) == [
        ("1 March 2024", ASSAYS[0], 120)
    ]
    assert owner.completion(study.name, "t", "oracle").filled.iloc[0, 0] == 120


def test_a_row_of_known_levels_is_checked_without_the_earlier_rows(coordinator):
    study = coordinator.study()

    def add(row, replace=False, **values):
        cells = [{"row": row, "column": column, "value": value} for column, value in values.items()]
        body = {"observations": cells, "replace": replace}
        return study.request("POST", "/targets/t/observations", "site-0", json=body)

    for number in range(12):
        assert add(f"visit {number}", dose=number / 2, ward=["east", "west"][number % 2]).is_success
    assert add("visit 12", ward="east").json()["repeats"] == 0
    assert add("visit 3", ward="east").json()["repeats"] == 1
    assert add("visit 3", replace=True, ward="west").json()["removed"] == 2
    assert "'hihg'" in problem(add("visit 13", dose="hihg"), 422)


def test_a_corrected_or_removed_value_leaves_the_result_and_the_disk(coordinator, study, owner, frame):
    frame.iloc[:2, 0] = 8675.309125, 4242.171875
    owner.add_observations(study.name, "t", frame)
    assert owner.set_observation(study.name, "t", DAYS[0], ASSAYS[0], 0.5).removed == 1
    removal = owner.remove_observations(study.name, "t", [(1, 0), ("2031-01-01", 0)])
    assert (removal.removed, removal.observations) == (1, frame.count().sum() - 1)
    assert "1 of the 2 cells held no value" in removal.warnings[0]
    answer = owner.completion(study.name, "t", "oracle")
    assert answer.matrix[0][0] == 0.5
    assert (1, 0) not in answer.observed
    assert abs(answer.matrix[1][0]) < 10
    on_disk = stored_bytes(coordinator.state)
    assert [value for value in (b"8675.309125", b"4242.171875") if value in on_disk] == []
    with pytest.raises(RefusedError, match="no target"):
        owner.set_observation(study.name, "misspelt", 0, 0, 1)


def test_a_batch_that_comes_again_does_not_undo_its_correction(study, owner, frame):
    frame.iloc[0, 0] = 1200
    owner.add_observations(study.name, "t", frame, key="march")
    owner.set_observation(study.name, "t", 0, 0, 120)
    assert owner.add_observations(study.name, "t", frame, key="march").added == 0
    assert triples(owner.observations(study.name, "t", row=0, column=0)) == [(DAYS[0], ASSAYS[0], 120)]


def test_a_grown_file_is_warned_of_or_replaces(study, frame):
    def send(rows, **fields):
        files = {"file": ("march.csv", frame[:rows].to_csv(sep=";", decimal=",").encode())}
        return study.request("POST", "/targets/grown/observations", files=files, data=fields)

    assert send(10).json()["observations"] == frame[:10].count().sum()
    again = send(20).json()
    assert again["repeats"] == frame[:10].count().sum()
    assert 'the field "replace" set to "true"' in again["warnings"][0]
    assert send(30, replace="true").json()["observations"] == frame.count().sum()
    values = study.request("GET", "/targets/grown/observations").json()["values"]
    stored = pd.DataFrame(values).pivot_table("value", "row", "column").reindex_like(frame)
    pd.testing.assert_frame_equal(stored, frame, check_names=False)
    assert "replce" in problem(send(30, replce="true"), 422)


def test_an_outage_on_days_that_the_sites_lack_stays_in_the_target(study, owner, frame):
    later = frame[:3].set_axis(["2024-04-01", "2024-04-02", "2024-04-03"])
    later.iloc[1] = np.nan
    for part in (frame, later):
        owner.add_observations(study.name, "t", part)
    assert owner.completion(study.name, "t", "oracle").row_labels == [*DAYS, *later.index]


@pytest.mark.parametrize("before", [0, 1, 3])
def test_positions_stay_in_their_cells_when_a_site_joins_in_another_order(coordinator, case, before):
    """Sites are taken by name, so the order of "a-late-site" would be the study's."""
    study = coordinator.study(map(labelled, case.summaries[:before]))
    owner = study.client("reader", "analyst")
    owner.add_observations(study.name, "t", case.target)
    if before < 3:
        assert "assay" not in study.request("GET", "/targets/t/observations", "reader").text
        for site in range(before, 3):
            study.deliver(f"site-{site}", labelled(case.summaries[site]))
        owner.completion(study.name, "t", "oracle")
    study.deliver("a-late-site", labelled(case.summaries[3], slice(None, None, -1)))
    filled = owner.completion(study.name, "t", "oracle").filled.loc[list(DAYS), list(ASSAYS)].to_numpy()
    seen = ~np.isnan(case.target)
    assert np.array_equal(filled[seen], case.target[seen])
    assert case.error(filled) < 0.3


def test_batches_of_format_1_are_fixed_to_the_cells_that_they_denote(tmp_path):
    """The fixture has no labels, so a copy of it is given some, as release 1 would have stored them."""
    state = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "state-format-1", tmp_path / "state")
    with closing(sqlite3.connect(state / "coordinator.db")) as connection, connection:
        for site, content in connection.execute("SELECT site, content FROM summaries").fetchall():
            summary = labelled(decode_summary(content), slice(None, None, -1 if site == "east" else 1))
            connection.execute("UPDATE summaries SET content = ? WHERE site = ?", (encode(summary, 1), site))
        before = [json.loads(content) for (content,) in connection.execute("SELECT content FROM batches")]
    with Database(database_url(CoordinatorSettings(state=state))):
        pass
    with closing(sqlite3.connect(state / "coordinator.db")) as connection:
        contents = [content for (content,) in connection.execute("SELECT content FROM batches")]
        assert connection.execute("SELECT sum(size) FROM targets").fetchone() == (sum(map(len, contents)),)
    expected = [
        {"row": DAYS[cell["row"]], "column": ASSAYS[::-1][cell["column"]], "value": cell["value"]}
        for batch in before
        for cell in batch["observations"]
    ]
    assert expected
    assert [cell for content in contents for cell in json.loads(content)["observations"]] == expected


def test_any_number_of_cells_can_be_asked_for_and_the_location_stays_short(case, tmp_path):
    with Coordinator(tmp_path, patience=0) as coordinator:
        study = coordinator.study(map(labelled, case.summaries[:3]))
        study.request("POST", "/targets/t/observations", json={"observations": as_cells(case.target)})
        pairs = [(day, assay) for day in DAYS for assay in ASSAYS] * 5
        query = {"method": "oracle", "row": DAYS * 5, "column": ASSAYS[:15] * 10}
        body = {"method": "oracle", "cells": [{"row": row, "column": column} for row, column in pairs]}
        for method, request, count in (("GET", {"params": query}, 150), ("POST", {"json": body}, 3000)):
            pending = study.request(method, "/targets/t/completion", **request)
            location = pending.headers["Location"]
            assert (pending.status_code, len(location) < 200) == (202, True)
            wait_until(lambda at=location: coordinator.http.get(at).status_code != 202)
            assert len(coordinator.http.get(location).json()["cells"]) == count
        assert coordinator.http.get(location, headers=bearer(study.token("site-0"))).status_code == 404
        answer = coordinator.admin.completion(study.name, "t", "oracle", cells=pairs)
        assert [(cell.row, cell.column) for cell in answer.cells] == pairs


def test_a_value_that_contradicts_the_study_s_dictionary_is_refused(coordinator):
    study = coordinator.study(columns={"sex": {"levels": ["f", "m"]}})
    for value, status in (("f", 200), ("x", 422)):
        body = {"observations": [{"row": value, "column": "sex", "value": value}]}
        assert study.request("POST", "/targets/t/observations", json=body).status_code == status


def test_a_site_stores_by_position_while_too_few_others_agree(coordinator, case):
    study = coordinator.study(map(labelled, case.summaries[:2]), minimum_sites=2)
    assert study.client("site-0").add_observations(study.name, "t", case.target).added > 0
