"""Backup, restore and a new admin token: what is done at the coordinator's own machine.

A backup is a SQLite database whichever kind it was taken from, so it also moves state between the two.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import delete, insert, select, text

from subspan.errors import InputError
from subspan_coordinator.settings import CoordinatorSettings
from subspan_coordinator.store import callers
from subspan_coordinator.store.database import FILE_NAME, Database, StateError, database_url, sqlite_url
from subspan_coordinator.store.tables import AuditRow, SignInRow, Table

_ROWS_AT_ONCE = 50


def backup(settings: CoordinatorSettings, path: Path) -> None:
    """Write the state as it is at one moment to a new file. The coordinator may be running."""
    if path.exists():
        raise InputError(f"{path} exists, and a backup overwrites nothing. Give a new file name.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Create it, or give another file name.")
    with _existing(settings) as source, TemporaryDirectory(dir=path.parent, prefix=".subspan-") as folder:
        draft = Path(folder, FILE_NAME)
        with Database(sqlite_url(draft)) as copy:
            _copy(source, copy)
        with closing(sqlite3.connect(draft)) as connection:
            # So that the backup is one file, which opens on a read-only disk too.
            connection.execute("PRAGMA journal_mode = DELETE")
        draft.rename(path)


def restore(settings: CoordinatorSettings, path: Path, replace: bool = False) -> None:
    """Load a backup, wholly or not at all. Stop the coordinators first.

    Args:
        replace: Discard the studies that the state holds. Without it, state that was ever used is refused.
    """
    with TemporaryDirectory() as folder:
        # Opening migrates, and the backup itself must stay as it is.
        draft = Path(shutil.copyfile(path, Path(folder, FILE_NAME)))
        _check_backup(draft, path)
        with Database(sqlite_url(draft)) as source, Database(database_url(settings)) as destination:
            with destination.read() as session:
                if session.scalar(select(AuditRow.id).limit(1)) and not replace:
                    raise StateError(
                        f"{destination.place} is in use already. Restore into a new state folder or "
                        "database, or add --replace to discard what it holds."
                    )
            _copy(source, destination)
            destination.erase_deleted()


def reset_admin_token(settings: CoordinatorSettings) -> str:
    """Return a new admin token. The old one stops working at once, on running coordinators too."""
    token = callers.new_token()
    with _existing(settings) as database, database.write() as session:
        callers.set_admin_token(session, token)
    return token


def _existing(settings: CoordinatorSettings) -> Database:
    url = database_url(settings)
    if url.get_backend_name() == "sqlite" and not Path(str(url.database)).is_file():
        raise StateError(f"There is no coordinator's state at {url.database}. Give its folder with --state.")
    return Database(url)


def _check_backup(copy: Path, path: Path) -> None:
    try:
        with closing(sqlite3.connect(copy)) as connection:
            connection.execute("SELECT version_num FROM alembic_version, admin")
            is_whole = connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    except sqlite3.Error:
        is_whole = False
    if not is_whole:
        raise InputError(f"{path} is damaged, or is not a backup. Give a file that `subspan backup` wrote.")


def _copy(source: Database, destination: Database) -> None:
    tables = Table.metadata.sorted_tables
    with source.read() as reading, destination.write() as writing:
        for table in reversed(tables):
            writing.execute(delete(table))
        for table in tables:
            if table.name != SignInRow.__tablename__:
                rows = reading.execute(select(table).execution_options(yield_per=_ROWS_AT_ONCE))
                for part in rows.mappings().partitions():
                    writing.execute(insert(table), [dict(row) for row in part])
        if not destination.is_sqlite:
            writing.execute(text("SELECT setval(pg_get_serial_sequence('audit', 'id'), max(id)) FROM audit"))
