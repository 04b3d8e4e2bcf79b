"""Backup, restore and resetting the admin token, which are run on the coordinator's own machine.

A backup is always a SQLite file, so it can also move state between SQLite and PostgreSQL. It keeps the format
version of the state that it was taken from, so it can undo an upgrade.
"""

import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from pydantic import BaseModel
from sqlalchemy import MetaData, delete, insert, inspect, or_, select, text
from sqlalchemy.exc import DBAPIError, OperationalError
from sqlalchemy.orm import Session

from subspan.errors import InputError
from subspan_coordinator.scratch import remove_leftovers, working_copy
from subspan_coordinator.settings import CoordinatorSettings
from subspan_coordinator.store import audit, callers
from subspan_coordinator.store.callers import FIRST_ADMIN
from subspan_coordinator.store.database import Database, StateError, database_url, sqlite_url
from subspan_coordinator.store.tables import (
    AdministratorRow,
    AdminRow,
    AnswerRow,
    AuditRow,
    MemberRow,
    SignInRow,
    StudyRow,
    SummaryRow,
    now,
)

_Held = dict[tuple[str, str, str], str]
"""Maps (study, "token" or "summary" or an answer's name, holder) to the token's hash or the digest."""
_ROWS_AT_ONCE = 50
_NOT_COPIED = ("alembic_version", SignInRow.__tablename__)
# These commands open the database directly, without a token, so the audit log has no name to record.
_OPERATOR = callers.Caller("operator", "operator", "")


class Holdings(BaseModel):
    """The names of a study's members who have a valid token, and of those who have a summary."""

    tokens: list[str]
    summaries: list[str]


class Inventory(BaseModel):
    """The contents of a backup, compared with the state that it would replace.

    Attributes:
        administrators: The administrators who have a valid token.
        revived: Descriptions of the tokens, summaries and answers that have been revoked, replaced or
            withdrawn since the backup, and that restoring it would bring back.
        discarded: The existing studies that the backup lacks.
    """

    administrators: list[str]
    studies: dict[str, Holdings]
    revived: list[str]
    discarded: list[str]

    def lines(self) -> dict[str, str]:
        """Return the text that records the restore in each study's audit log."""
        return {audit.COORDINATOR: f"tokens of {_listed(self.administrators)}"} | {
            name: f"tokens of {_listed(held.tokens)}; summaries of {_listed(held.summaries)}"
            for name, held in self.studies.items()
        }


def inventory(backup: Session, present: Session | None) -> Inventory:
    """Compare a backup with the `present` state, which may be absent or have an older format."""
    held, names = _held(backup), _studies(backup)
    kept = held if present is None else _held(present)

    def holders(study: str, kind: str) -> list[str]:
        return sorted(holder for *place, holder in held if place == [study, kind])

    return Inventory(
        administrators=holders(audit.COORDINATOR, "token"),
        studies={
            name: Holdings(tokens=holders(name, "token"), summaries=holders(name, "summary"))
            for name in names
        },
        revived=[
            f"the {kind} of {holder}" + (f" in {study}" if study else "")
            for (study, kind, holder), digest in sorted(held.items())
            if kept.get((study, kind, holder)) != digest
        ],
        discarded=[] if present is None else sorted(set(_studies(present)) - set(names)),
    )


def _studies(session: Session) -> list[str]:
    return sorted(session.scalars(select(StudyRow.name)))


def _held(session: Session) -> _Held:
    held: _Held = {}
    for token in session.scalars(select(AdminRow.token_hash)):
        held[audit.COORDINATOR, "token", FIRST_ADMIN] = token
    if inspect(session.connection()).has_table(AdministratorRow.__tablename__):
        for one in session.scalars(select(AdministratorRow)):
            if one.token_hash and (one.expires_at is None or one.expires_at > now()):
                held[audit.COORDINATOR, "token", one.name] = one.token_hash
    tokens = select(StudyRow.name, MemberRow.name, MemberRow.token_hash).join(MemberRow)
    unexpired = or_(MemberRow.expires_at.is_(None), MemberRow.expires_at > now())
    for study, name, token_hash in session.execute(tokens.where(unexpired)):
        if token_hash:
            held[study, "token", name] = token_hash
    for study, site, digest in session.execute(
        select(StudyRow.name, SummaryRow.site, SummaryRow.digest).join(SummaryRow)
    ):
        held[study, "summary", site] = digest
    if inspect(session.connection()).has_table(AnswerRow.__tablename__):
        answers = select(StudyRow.name, AnswerRow.analysis, AnswerRow.site, AnswerRow.digest)
        for study, analysis, site, digest in session.execute(
            answers.where(AnswerRow.study_id == StudyRow.id)
        ):
            held[study, f"answer to {analysis!r}", site] = digest
    return held


def _listed(names: list[str]) -> str:
    return ", ".join(names) or "nobody"


def backup(settings: CoordinatorSettings, path: Path) -> None:
    """Write a consistent snapshot of the state to a new file. The coordinator may be running."""
    remove_leftovers(path)
    if path.exists():
        raise InputError(f"{path} exists, and a backup overwrites nothing. Give a new file name.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Create it, or give another file name.")
    with (
        _existing(settings) as source,
        _explained(f"write the backup {path}", path.parent),
        working_copy(path.parent) as draft,
    ):
        with (
            Database(sqlite_url(draft), format=str(source.format)) as copy,
            source.read() as reading,
            copy.write() as writing,
        ):
            _copy(reading, writing, layout=writing)
        with closing(sqlite3.connect(draft)) as connection:
            # Without a write-ahead log the backup is a single file, which also opens on a read-only disk.
            connection.execute("PRAGMA journal_mode = DELETE")
        draft.rename(path)


def restore(
    settings: CoordinatorSettings,
    path: Path,
    replace: bool = False,
    confirm: Callable[[Inventory], None] | None = None,
) -> Inventory:
    """Restore a backup in one transaction, and return its inventory. Stop the coordinators first.

    Args:
        replace: Discard the existing state. Without it, a database that has been used is refused.
        confirm: Called with the inventory before anything is changed. It may raise to cancel.
    """
    remove_leftovers(path)
    with _opened_backup(path) as source, source.read() as reading:
        with Database(database_url(settings), migrate=False) as present, present.read() as session:
            in_use = present.format is not None and session.scalar(select(AuditRow.id).limit(1)) is not None
            if in_use and not replace:
                raise StateError(
                    f"{present.place} is in use already. Restore into a new state folder or database, or "
                    "add --replace to discard what it holds."
                )
            found = inventory(reading, session if in_use else None)
        if found.discarded and not found.studies:
            raise StateError(
                f"{path} holds no study, and would wipe the {len(found.discarded)} in {present.place}. Check "
                "that it is the right backup. Nothing was changed."
            )
        if confirm:
            confirm(found)
        with Database(database_url(settings)) as destination:
            with (
                _explained(f"restore into {destination.place}", "the database"),
                destination.write() as writing,
            ):
                _copy(reading, writing, layout=reading)
                if not destination.is_sqlite:
                    writing.execute(
                        text("SELECT setval(pg_get_serial_sequence('audit', 'id'), max(id)) FROM audit")
                    )
                for name, detail in found.lines().items():
                    audit.record(writing, name, _OPERATOR, "state.restored", detail)
            # The restore is complete. If the disk is now full, a later deletion will empty the journal.
            with suppress(OperationalError):
                destination.erase_deleted()
    return found


def reset_admin_token(settings: CoordinatorSettings) -> str:
    """Return a new admin token. The old one stops working at once, on running coordinators too."""
    token = callers.new_token()
    with _existing(settings) as database, database.write() as session:
        callers.set_admin_token(session, token)
        audit.record(session, audit.COORDINATOR, _OPERATOR, "admin.reset", callers.FIRST_ADMIN)
    return token


@contextmanager
def _existing(settings: CoordinatorSettings) -> Iterator[Database]:
    """Open existing state without migrating it, since an older coordinator may still be using it."""
    url = database_url(settings)
    if url.get_backend_name() == "sqlite" and not Path(str(url.database)).is_file():
        raise StateError(f"There is no coordinator's state at {url.database}. Give its folder with --state.")
    with Database(url, migrate=False) as database:
        if not _has_run(database):
            raise StateError(
                f"There is no coordinator's state at {database.place}. Give the --database-url or the "
                "--state that the coordinator runs with. Nothing was changed."
            )
        yield database


def _has_run(database: Database) -> bool:
    with database.read() as session:
        return database.format is not None and callers.has_admin(session)


@contextmanager
def _opened_backup(path: Path) -> Iterator[Database]:
    """Open a copy of the backup, since opening a database migrates it."""
    with ExitStack() as stack:
        original = stack.enter_context(path.open("rb"))
        with _explained(f"make a working copy of {path}", "the temporary folder, which TMPDIR names,"):
            draft = stack.enter_context(working_copy())
            with draft.open("wb") as copy:
                shutil.copyfileobj(original, copy)
            if not _is_intact(draft):
                raise InputError(
                    f"{path} is damaged, or is not a backup. Give a file that `subspan backup` wrote."
                )
            database = stack.enter_context(Database(sqlite_url(draft)))
        if not _has_run(database):
            raise InputError(
                f"{path} is empty: it was taken from a database on which no coordinator had run. Give "
                "another backup. Nothing was changed."
            )
        yield database


@contextmanager
def _explained(action: str, place: object) -> Iterator[None]:
    """Turn a failure of a disk or a database, such as a lack of space in `place`, into a plain error."""
    try:
        yield
    except (OSError, sqlite3.Error, DBAPIError, StateError) as error:
        # A database that fails to open advises on the coordinator's state, which is not what is at fault.
        cause = error.__context__ if isinstance(error, StateError) else error
        if isinstance(cause, DBAPIError):
            cause = cause.orig
        elif not isinstance(cause, OSError | sqlite3.Error):
            raise
        reason = cause.strerror if isinstance(cause, OSError) else str(cause).partition("\n")[0]
        raise StateError(
            f"Cannot {action}: {reason}. Check that {place} can be written to and has room for the whole "
            "state. Nothing was changed."
        ) from None


def _is_intact(copy: Path) -> bool:
    try:
        with closing(sqlite3.connect(copy)) as connection:
            connection.execute("SELECT version_num FROM alembic_version, admin")
            return connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    except sqlite3.Error:
        return False


def _copy(reading: Session, writing: Session, layout: Session) -> None:
    """Copy the tables that exist in `layout`, the backup, and ignore those of other programs."""
    found = MetaData()
    found.reflect(layout.connection())
    metadata = MetaData()
    for table in found.sorted_tables:
        for column in table.to_metadata(metadata).columns:
            column.type = column.type.as_generic()
    for table in reversed(metadata.sorted_tables):
        if table.name != "alembic_version":
            writing.execute(delete(table))
    for table in metadata.sorted_tables:
        if table.name not in _NOT_COPIED:
            rows = reading.execute(select(table).execution_options(yield_per=_ROWS_AT_ONCE))
            for part in rows.mappings().partitions():
                writing.execute(insert(table), [dict(row) for row in part])
