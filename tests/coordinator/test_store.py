"""One suite for the store, on SQLite and on PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import text

from subspan.errors import InputError
from subspan.protocol.problems import RefusedError
from subspan.protocol.schemas import StudySettings
from subspan_coordinator.store import callers, standings, studies, summaries, targets
from subspan_coordinator.store.database import Database, StateError, database_url
from subspan_coordinator.store.tables import BaseRow
from tests.support.federation import random_summary
from tests.support.state import BATCH, fill, put, rows


def test_the_migrations_make_the_tables_that_the_code_describes(database):
    with database.read() as session:
        assert compare_metadata(MigrationContext.configure(session.connection()), BaseRow.metadata) == []


def test_several_coordinators_can_open_a_new_database_at_once(settings):
    def start(_):
        with Database(database_url(settings)) as database:
            return rows(database)["studies"]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(start, range(3))) == [[]] * 3


def test_a_token_names_its_member_with_the_time_in_utc(database):
    study, token = fill(database)
    with database.read() as session:
        caller = callers.identify(session, callers.hash_secret(token))
    assert (caller.name, caller.role, caller.study) == ("north", "site", "air")
    assert (caller.expires_at - study.created_at).total_seconds() == pytest.approx(3600, abs=300)


def test_a_failed_transaction_leaves_no_trace(database):
    study, _ = fill(database)
    before = rows(database)

    def fail_late():
        with database.write() as session:
            summaries.withdraw(session, studies.get(session, study.id, lock=True), "north")
            studies.create(session, "air", StudySettings())

    with pytest.raises(RefusedError, match="exists"):
        fail_late()
    assert rows(database) == before


def test_a_reader_sees_one_moment(database):
    study, _ = fill(database)
    with database.read() as reading:
        assert studies.get(reading, study.id).revision == 1
        with database.write() as writing:
            put(writing, studies.get(writing, study.id, lock=True), "south", random_summary(1))
        assert list(summaries.contents(reading, study)) == ["north"]


def test_writers_on_two_coordinators_take_turns(settings, database):
    with database.write() as session:
        study = studies.create(session, "air", StudySettings())

    def write(opened, index):
        with opened.write() as session:
            locked = studies.get(session, study.id, lock=True)
            targets.add(session, locked, "north", "t", BATCH, 1, f"key {index // 2}")
        try:
            with opened.write() as session:
                put(session, studies.get(session, study.id, lock=True), f"site-{index}", shaped[index % 2])
        except InputError:
            return None
        return index % 2

    shaped = [random_summary(0, (30, 20)), random_summary(0, (31, 21))]
    with Database(database_url(settings)) as other, ThreadPoolExecutor(8) as pool:
        accepted = [shape for shape in pool.map(write, [database, other] * 4, range(8)) if shape is not None]
    with database.read() as session:
        assert studies.get(session, study.id).revision == len(accepted)
        used = [int(site[-1]) % 2 for site in summaries.contents(session, study)]
        assert used == [used[0]] * max(map(accepted.count, (0, 1)))
        assert len(targets.batches(session, targets.named(session, study, "north", "t"))) == 4


def test_only_a_retraction_drops_the_stored_integration(database):
    study, _ = fill(database)
    with database.write() as session:
        study = studies.get(session, study.id, lock=True)
        assert put(session, study, "north", random_summary(0)) is None
        assert put(session, study, "south", random_summary(1)) == "sent"
        assert summaries.integration(session, study, 1) is not None
        assert summaries.integration(session, study, 2) is None
        assert put(session, study, "south", random_summary(2)) == "replaced"
        assert summaries.integration(session, study, 0) is None


def test_a_summary_is_checked_against_one_of_each_kind(database):
    study, _ = fill(database)
    with database.write() as session:
        for site in "abc":
            put(session, studies.get(session, study.id), site, replace(random_summary(1), rows=None))
        kinds = standings.kinds(session, study)
        assert [summary.rows is None for summary in kinds.values()] == [False, True, True, True]
        assert kinds["a"] is kinds["b"] is kinds["c"]


def test_deleting_a_study_leaves_only_its_audit_log_and_other_studies(database):
    study, _ = fill(database)
    fill(database, "water")
    with database.write() as session:
        session.delete(studies.get(session, study.id))
    counts = {name: len(found) for name, found in rows(database).items()}
    assert counts == dict.fromkeys(counts, 1) | {"administrators": 2, "audit": 2, "sign_ins": 0}


def test_state_from_a_newer_version_is_refused_untouched(settings, database):
    fill(database)
    with database.write() as session:
        session.execute(text("UPDATE alembic_version SET version_num = '99'"))
    before = rows(database)
    with pytest.raises(StateError, match=r"newer Subspan.*Upgrade"):
        Database(database_url(settings))
    assert rows(database) == before
