"""Backups, restores, upgrades, and databases that are wrong or away."""

import shutil
import socket
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
from sqlalchemy import func, select, text

from subspan.errors import InputError, LimitError, SubspanError
from subspan_coordinator import maintenance
from subspan_coordinator.actions.overviews import overview
from subspan_coordinator.settings import CoordinatorSettings
from subspan_coordinator.store import callers, members, studies, summaries, targets
from subspan_coordinator.store import database as database_module
from subspan_coordinator.store.database import Database, StateError, database_url, sqlite_url
from subspan_coordinator.store.tables import BaseRow
from tests.support.commands import run
from tests.support.coordinator import Coordinator
from tests.support.federation import problem, random_summary
from tests.support.processes import wait_until
from tests.support.state import KINDS, fill, rows

FIXTURES = Path(__file__).parents[1] / "fixtures"


def assert_restored(restored, original):
    found = rows(restored)
    *found["audit"], own, of_study = found["audit"]
    assert found == rows(original)
    assert (own.action, own.detail) == ("state.restored", "tokens of admin, head of air")
    assert (of_study.study, of_study.detail) == ("air", "tokens of north; summaries of north")


@pytest.mark.parametrize("kind", KINDS)
def test_a_backup_restores_into_either_kind(settings, database, place, kind, tmp_path):
    fill(database)
    maintenance.backup(settings, tmp_path / "backup")
    assert [path.name for path in tmp_path.iterdir()] == ["backup"]
    with pytest.raises(InputError, match="exists"):
        maintenance.backup(settings, tmp_path / "backup")

    elsewhere = place(kind)
    maintenance.restore(elsewhere, tmp_path / "backup")
    with Database(database_url(elsewhere)) as restored:
        assert_restored(restored, database)
        fill(restored, "later")
        with pytest.raises(StateError, match="--replace"):
            maintenance.restore(elsewhere, tmp_path / "backup")
        maintenance.restore(elsewhere, tmp_path / "backup", replace=True)
        assert_restored(restored, database)


@pytest.mark.parametrize("damage", [lambda whole: b"", lambda whole: b"text", lambda whole: whole[:9000]])
def test_a_damaged_backup_replaces_nothing(place, tmp_path, damage):
    settings, backup = place("sqlite"), tmp_path / "backup"
    with Database(database_url(settings)) as database:
        fill(database)
        maintenance.backup(settings, backup)
        backup.write_bytes(damage(backup.read_bytes()))
        with pytest.raises(InputError, match="damaged"):
            maintenance.restore(settings, backup, replace=True)
        with database.read() as session:
            assert session.scalar(select(func.count()).select_from(BaseRow.metadata.tables["summaries"])) == 1


def test_state_that_cannot_be_opened_is_explained(tmp_path, postgres):
    (tmp_path / "coordinator.db").write_text("something else entirely, and long enough to have a header")
    wrong_password = postgres.new_database().replace(postgres.password, "hunter2")
    for fields, words in [
        ({"state": tmp_path}, "not a database"),
        ({"state": tmp_path / "mistyped"}, "no coordinator's state"),
        ({"database_url": "mysql://user:hunter2@localhost/name"}, "postgresql://"),
        ({"database_url": wrong_password}, "authentication failed"),
    ]:
        with pytest.raises(SubspanError, match=words) as caught:
            maintenance.reset_admin_token(CoordinatorSettings(**fields))
        assert "hunter2" not in str(caught.value)


def test_state_of_format_1_opens(tmp_path):
    """The folder was written by release 0.1.0 from generated data. It must never be made again."""
    state = shutil.copytree(FIXTURES / "state-format-1", tmp_path / "state")
    with Coordinator(state, admin_token=None) as coordinator:
        admin, north = coordinator.client("format-1-admin-token"), coordinator.client("format-1-north-token")
        assert [member.status for member in admin.members("air")] == ["active"] * 3 + ["revoked"]
        assert [bool(member.seen_at) for member in admin.members("air")] == [True] * 3 + [False]
        assert admin.audit("air")[-1].action == "study.created"
        assert north.representation("air").sites == ("east", "north", "south")
        assert {(site.status, site.extents["rows"].size) for site in admin.study("air").sites} == {
            ("current", 30)
        }
        assert north.completion("air", "harbour", "oracle").report.shape == (30, 20)
        # A delivery makes it read the stored summaries as well.
        coordinator.client(admin.invite("air", "new").token).send_summary("air", "new", random_summary(0))
        assert admin.representation("air").rows.selected.tolist() == [True, False, True, True]


@pytest.mark.parametrize("kind", KINDS)
def test_a_backup_of_format_1_restores(place, kind):
    found = maintenance.restore(place(kind), FIXTURES / "state-format-1" / "coordinator.db")
    assert found.studies["air"].tokens == found.studies["air"].summaries == ["east", "north", "south"]


def test_a_backup_of_format_1_state_keeps_that_format(tmp_path):
    state = shutil.copytree(FIXTURES / "state-format-1", tmp_path / "state")
    maintenance.backup(CoordinatorSettings(state=state), tmp_path / "backup")
    for path in (state / "coordinator.db", tmp_path / "backup"):
        with Database(sqlite_url(path), migrate=False) as database:
            assert database.format == "1"


def test_state_of_format_2_opens(settings):
    """The file is a backup of generated data. It must never be made again."""
    maintenance.restore(settings, FIXTURES / "state-format-2" / "coordinator.db")
    with Database(database_url(settings)) as database, database.read() as session:
        head = callers.identify(session, callers.hash_secret("format-2-head-token"))
        air, clinics = (overview(session, study, head) for study in studies.every(session))
        study = studies.named(session, "air")
        assert (head.name, air.contact, air.settings.upper) == ("head", "the registry", 9)
        assert [(site.site, site.status) for site in air.sites][2:] == [
            ("south", "current"),
            ("west", "misfit"),
        ]
        assert "transposed" in members.describe(session, study, "hill").refusal.reason
        assert summaries.axes_of_study(session, study)["rows"].labels[-1] == "2025-01-12"
        assert targets.named(session, study, "north", "harbour").revision == 2
        assert (clinics.settings.columns["sex"].levels, clinics.sites[0].status) == (("f", "m"), "stale")


def tables_of(url):
    with psycopg.connect(url) as connection:
        return connection.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall()


def test_a_database_that_is_not_a_coordinator_s_is_left_untouched(postgres, tmp_path):
    url = postgres.new_database()
    for table in (None, "CREATE TABLE alembic_version AS SELECT '1' AS version_num"):
        if table:
            with psycopg.connect(url) as connection:
                connection.execute(table)
        before = tables_of(url)
        for command in (["backup", tmp_path / "backup"], ["reset-admin-token"]):
            assert "Nothing was changed" in run(*command, status=1, database_url=url).stderr
        assert (tables_of(url), list(tmp_path.iterdir())) == (before, [])


@pytest.mark.parametrize(("has_run", "words"), [(False, "is empty"), (True, "would wipe")])
def test_an_empty_backup_wipes_nothing(place, tmp_path, has_run, words):
    with Database(sqlite_url(tmp_path / "backup"), format="1") as empty, empty.write() as session:
        if has_run:
            callers.set_admin_token(session, "token")
    settings = place("sqlite")
    with Database(database_url(settings)) as database:
        fill(database)
        before = rows(database)
        assert (
            words in run("restore", tmp_path / "backup", "--replace", status=1, state=settings.state).stderr
        )
        assert rows(database) == before


def test_a_restore_names_what_it_revives_and_what_it_loses(place, tmp_path):
    settings = place("sqlite")
    with Database(database_url(settings)) as database:
        study, _ = fill(database)
        maintenance.backup(settings, tmp_path / "backup")
        fill(database, "water")
        with database.write() as session:
            members.revoke(session, study, "north")
            summaries.withdraw(session, studies.get(session, study.id), "north")
    output = run("restore", tmp_path / "backup", "--replace", state=settings.state)
    assert "the summary of north in air; the token of north in air" in output.stderr
    assert "lost: water" in output.stderr
    assert "air: tokens of north; summaries of north" in output.stdout


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://user:first@hunter2@127.0.0.1:1/name",
        "postgresql://user:first@hunter2/x@127.0.0.1:1/name",
        "postgresql://user:hunter2/name",
        "postgresql://user:hunter2%@127.0.0.1:1/name",
        "postgresql://user:hunter2?x@127.0.0.1:1/name",
        "postgresql:/user:hunter2@127.0.0.1:1/name",
        "postgresql://127.0.0.1:1/name?password=hunter2",
        "postgresql://127.0.0.1:1/name?password=first&hunter2=x",
        "postgresql://127.0.0.1:1/name&password=hunter2",
        "postgresql://127.0.0.1:1/user:hunter2@name",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_a_malformed_url_prints_no_part_of_its_password(url):
    output = run("reset-admin-token", status=1, database_url=url)
    assert "hunter2" not in output.stdout + output.stderr


def test_an_sql_ascii_database_keeps_any_text(postgres):
    server, _, name = postgres.new_database().rpartition("/")
    with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}_ascii ENCODING 'SQL_ASCII' TEMPLATE template0")
    with Database(database_url(CoordinatorSettings(database_url=f"{server}/{name}_ascii"))) as database:
        fill(database, "Zürich 東京")
        with database.read() as session:
            assert [study.name for study in studies.every(session)] == ["Zürich 東京"]


def test_a_value_too_large_for_a_database_is_refused(place, monkeypatch):
    with closing(sqlite3.connect(":memory:")) as connection:
        assert connection.getlimit(sqlite3.SQLITE_LIMIT_LENGTH) > database_module.LARGEST_VALUE
    monkeypatch.setattr(database_module, "LARGEST_VALUE", 100)
    with Database(database_url(place("sqlite"))) as database:
        with pytest.raises(LimitError, match="at most 100"):
            fill(database)
        with database.read() as session:
            assert session.scalar(text("PRAGMA fullfsync")) == 1


@contextmanager
def relay(port):
    """Yields its own port, an event to clear so that it falls silent, and what it has held back since."""
    forwarding, ends, held = threading.Event(), [], []

    def pump(source, sink):
        with suppress(OSError):
            while data := source.recv(2**16):
                if not forwarding.is_set():
                    held.append(data)
                forwarding.wait()
                sink.sendall(data)

    def accept():
        with suppress(OSError):
            while True:
                ends.extend(pair := (listener.accept()[0], socket.create_connection(("127.0.0.1", port))))
                for direction in (pair, pair[::-1]):
                    threading.Thread(target=pump, args=direction, daemon=True).start()

    forwarding.set()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield listener.getsockname()[1], forwarding, held
        finally:
            for end in (listener, *ends):
                with suppress(OSError), end:
                    end.shutdown(socket.SHUT_RDWR)
            forwarding.set()


def test_a_silent_database_gives_503_and_does_not_hold_up_the_end(postgres, tmp_path):
    url = postgres.new_database()
    with (
        relay(urlsplit(url).port) as (port, forwarding, held),
        Coordinator(
            tmp_path, database_url=url.replace(f":{urlsplit(url).port}/", f":{port}/")
        ) as coordinator,
        psycopg.connect(url) as blocker,
        ThreadPoolExecutor(2) as pool,
    ):
        # One request is in the middle of a statement when the silence begins.
        blocker.execute("LOCK TABLE studies")
        stuck = pool.submit(coordinator.http.get, "/v1/studies")
        wait_until(lambda: blocker.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchone())
        forwarding.clear()
        probe = pool.submit(coordinator.http.get, "/readyz")
        wait_until(lambda: held)
        assert coordinator.http.get("/healthz").is_success
        assert coordinator.stop() == 0
        assert "does not answer" in problem(probe.result(), 503)
        assert "shutting down" in problem(stuck.result(), 503)
