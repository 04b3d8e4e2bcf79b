"""Nothing leaves that the steward has not allowed, and what has left is accounted for."""

import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from subspan.protocol.schemas import Identity
from subspan_node.state import State
from tests.source_node.harness import NodeProcess, Relay, access, held, running, table, write
from tests.support.commands import run

FIXTURES = Path(__file__).parents[1] / "fixtures"
PRIVATE = ("--sides", "columns", "--rank", 2, "--header", "--delta", 1e-6, "--epsilon")


@pytest.fixture
def study(coordinator):
    return coordinator.study()


@pytest.fixture
def node(study, data):
    return lambda *flags, status=0, to=study: run("node", data, *flags, status=status, **access(to))


@pytest.mark.parametrize("flags", [(), (*PRIVATE, 1)], ids=["plain", "private"])
def test_a_dry_run_sends_nothing_and_shows_the_digest_that_the_coordinator_later_does(node, study, flags):
    shown = node("--dry-run", *flags)
    assert held(study) is None
    assert node("--dry-run", "--json", *flags).json["spending"]["epsilon"] == 0
    assert "Computing" not in node("--once", *flags).stderr
    assert f"Digest: {held(study)}" in shown.stdout


def test_a_dry_run_without_a_token_agrees_with_summarize_and_inspect(data, tmp_path):
    shown = run("node", data, "--dry-run", "--json").json["disclosure"]
    run("summarize", data, "-o", tmp_path / "summary")
    assert run("inspect", tmp_path / "summary", "--json").json == shown


def test_the_studys_settings_are_applied_and_the_sites_policy_overrides_them(coordinator, node):
    shown = node("--once", "--json", "--sides", "columns", to=coordinator.study(standardize=True)).json
    fields = {field["name"]: field["meaning"] for field in shown["disclosure"]["fields"]}
    assert "it is a table" in fields["settings"]
    assert fields.keys() & {"rows", "row_labels", "columns"} == {"columns"}


@pytest.mark.parametrize("flags", [("--rank", 7), ("--min-observations", 601), ("--budget", 1)])
def test_what_the_policy_forbids_is_not_sent(node, study, flags):
    node("--once", *flags, status=1)
    assert held(study) is None


def test_a_row_that_is_singled_out_is_named_at_every_start(node, data):
    frame = table()
    frame.loc["depth 7"] = [9, -9] * 10
    write(data, frame)
    for _ in range(2):
        assert "singles out row 'depth 7'" in node("--dry-run", "--sides", "columns", "--rank", 3).stderr


def test_under_review_only_the_approved_digest_leaves(node, study, data):
    waiting = node("--once", "--review", "--resend", "--json", status=1)
    seen = waiting.json["disclosure"]["digest"]
    assert f"--approve {seen[:12]}" in waiting.stderr

    write(data, table(1))
    fresh = node("--once", "--approve", seen, "--json", status=1).json["disclosure"]["digest"]
    node("--once", "--approve", "", status=2)
    assert held(study) is None

    node("--once", "--review", "--approve", fresh[:12].upper())
    assert held(study) == fresh != seen


def test_changed_data_is_not_sent_unasked_even_by_a_node_that_lost_its_state(node, study, data, tmp_path):
    node("--once")
    first = held(study)
    write(data, table(1))
    for flags in ((), ("--state", tmp_path / "new")):
        assert "has not been sent" in node("--once", *flags).stderr
        assert held(study) == first
    node("--once", "--resend")
    assert held(study) not in (first, None)


def test_a_withdrawn_summary_stays_withdrawn_also_under_a_new_token(coordinator, node, study):
    node("--once")
    first = held(study)
    assert run("withdraw", "--json", **access(study)).json["withdrawn"] == first
    assert "holds no summary" in run("withdraw", **access(study)).stdout
    node("--once", status=1)
    study.tokens["north"] = coordinator.admin.rotate(study.name, "north").token
    node("--once", status=1)
    assert held(study) is None
    node("--once", "--resend")
    assert held(study) == first


def test_a_new_study_of_an_old_name_gets_the_summary(coordinator, node, study):
    node("--once")
    coordinator.admin.delete_study(study.name)
    node("--once", to=(again := coordinator.study(name=study.name)))
    assert held(again)


def test_nodes_that_share_a_state_folder_keep_to_their_own(study, tmp_path):
    digests = {}
    for seed, site in enumerate(("north", "south")):
        data = write(tmp_path / f"{site}.csv", table(seed))
        shown = run("node", data, "--once", "--json", state=tmp_path / "both", **access(study, site))
        digests[site] = shown.json["disclosure"]["digest"]
    assert held(study, "north") == digests["north"] != digests["south"] == held(study, "south")


def test_the_budget_adds_up_across_restarts_and_studies(coordinator, node, study):
    flags = ("--once", "--json", "--resend", "--budget", 0.3, *PRIVATE)

    def spent(epsilon, to):
        return node(*flags, epsilon, to=to).json["spending"]["epsilon"]

    assert [spent(0.1, study), spent(0.1, study), spent(0.1, coordinator.study())] == [0.1] * 3
    assert spent(0.2, coordinator.study()) == pytest.approx(0.3)
    before = held(study)
    assert "from 0.3 to 0.31, past the budget of 0.3" in node(*flags, 0.01, status=1).stderr
    assert held(study) == before
    assert spent(0.1, study) == pytest.approx(0.3)


def test_the_budget_is_on_disk_before_the_first_byte_and_a_crash_draws_no_new_noise(node, study, data):
    flags = ("--once", "--state", data.parent / "state", *PRIVATE, 1)

    def crash():
        process.popen.send_signal(signal.SIGKILL)
        return True

    with (
        running(Relay(study.coordinator.url, before_put=crash)) as relay,
        NodeProcess(data, access(study, url=relay.url), *flags) as process,
    ):
        assert process.wait() == -9
    assert (State(data.parent / "state").spending().epsilon, held(study)) == (1, None)
    assert node(*flags, "--json").json["spending"] == {
        "epsilon": 1,
        "delta": 1e-6,
        "releases": 1,
        "unprotected": 0,
    }


@pytest.mark.parametrize(("format", "has_standing"), [(1, False), (2, True)])
def test_state_of_each_format_opens_whole(tmp_path, format, has_standing):
    """Each was written by a node that delivered site.csv once, under these flags."""
    state = shutil.copytree(FIXTURES / f"format-{format}" / "node", tmp_path / "state")
    shown = run("node", FIXTURES / "format-1" / "site.csv", "--dry-run", "--json", *PRIVATE, 2, state=state)
    with closing(sqlite3.connect(state / "node.sqlite")) as database:
        ((digest,),) = database.execute("SELECT digest FROM releases")
        ((study_id,),) = database.execute("SELECT study_id FROM deliveries")
    assert (shown.json["disclosure"]["digest"], shown.json["spending"]["epsilon"]) == (digest, 2)
    north = Identity.model_construct(study_id=study_id, name="north")
    assert State(state).has_delivered(north, "another")
    assert bool(State(state).standing(north)) == has_standing
    assert [event.digest for event in State(state).history()] == [digest]


def test_state_that_is_newer_or_damaged_is_refused_and_left_alone(node, study, tmp_path):
    file = State(tmp_path / "state").folder / "node.sqlite"
    assert file.stat().st_mode & 0o077 == 0
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA user_version = 4")
    for content, message in ((file.read_bytes(), "format 4"), (b"damaged" * 99, "restore")):
        file.write_bytes(content)
        assert message in node("--once", "--state", file.parent, status=1).stderr
        assert (file.read_bytes(), held(study)) == (content, None)
    assert "another --state" in node("--once", "--state", file, status=1).stderr
