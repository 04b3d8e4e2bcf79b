"""No setting of a study, and no kind of source, makes a node send its patients' rows."""

import sqlite3
from contextlib import closing

import pytest

from subspan.io.disclosure import disclose
from subspan.io.subspace_files import decode_summary
from tests.source_node.harness import Relay, access, admissions, held, running, write
from tests.support.commands import run


def sent(study, *arguments):
    """Run a node, and return the summary that left. The preview must be that of the same bytes."""
    with running(Relay(study.coordinator.url)) as relay:
        status = run("node", *arguments, "--once", "--json", **access(study, url=relay.url)).json
    (body,) = [body for _, body in relay.requests() if body]
    assert status["disclosure"] == disclose(body).model_dump(mode="json")
    return decode_summary(body), status


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"standardize": False},
        {"grid": "rows"},
        {"row_count": 90},
        {"row_labels": tuple(admissions().index)},
    ],
    ids=lambda settings: "-".join(settings),
)
def test_no_setting_of_the_study_releases_the_rows(coordinator, tmp_path, settings):
    study = coordinator.study(**settings)
    summary, status = sent(study, write(tmp_path / "ward.csv", admissions()))
    assert summary.rows is None
    assert "shares the columns alone" in " ".join(status["warnings"])


def test_a_study_of_rows_needs_the_sites_own_word_and_the_preview_then_shows_the_dates(coordinator, tmp_path):
    study, data = coordinator.study(sides="rows"), write(tmp_path / "ward.csv", admissions())
    refusal = run("node", data, "--once", status=1, **access(study)).stderr
    assert "share the columns instead" in refusal
    assert "--sides rows" not in refusal
    assert held(study) is None
    summary, status = sent(coordinator.study(), data, "--sides", "both")
    (dates,) = [column for column in status["columns"] if column["name"] == "date"]
    assert (dates["labels"][0], dates["stays"]) == (summary.row_labels[0], None)
    assert "dates and free text are not in it" not in str(status["disclosure"])


def test_folders_databases_and_files_without_labels_keep_their_rows(coordinator, tmp_path):
    table, folder = admissions(), tmp_path / "months"
    folder.mkdir()
    for start in (0, 30, 60):
        write(folder / f"{start}.csv", table[start : start + 30])
    with closing(sqlite3.connect(tmp_path / "ward.db")) as database:
        table.to_sql("stays", database)
    table.to_csv(tmp_path / "bare.csv", header=False, index=False)
    for source in (
        [folder],
        [folder, "--no-join"],
        [f"sqlite:///{tmp_path / 'ward.db'}", "--query", "SELECT * FROM stays"],
        [tmp_path / "bare.csv"],
    ):
        assert sent(coordinator.study(standardize=True), *source)[0].rows is None
