"""Opening the database, and its two kinds of transaction."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Self

import stamina
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError, OperationalError
from sqlalchemy.orm import Session

from subspan.errors import InputError, SubspanError
from subspan_coordinator.settings import CoordinatorSettings

FILE_NAME = "coordinator.db"
_MIGRATION_LOCK = int.from_bytes(b"subspan")
_PATIENT = "busy_timeout = 60000"
_PRAGMAS = (_PATIENT, "foreign_keys = ON", "synchronous = FULL", "secure_delete = ON")


class StateError(SubspanError):
    """The coordinator's state cannot be opened."""


def sqlite_url(path: Path) -> URL:
    return URL.create("sqlite", database=str(path))


def database_url(settings: CoordinatorSettings) -> URL:
    if settings.database_url is None:
        return sqlite_url(settings.state / FILE_NAME)
    with suppress(ArgumentError, ValueError):
        url = make_url(settings.database_url.get_secret_value())
        if url.get_backend_name() in ("postgres", "postgresql"):
            return url.set(drivername="postgresql+psycopg")
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return sqlite_url(Path(str(url.database)))
    raise InputError("Give the database's URL as postgresql://user:password@host/name or sqlite:///file.")


class Database:
    """A database in the current format: opening it creates or migrates the tables."""

    def __init__(self, url: URL) -> None:
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.place = str(url.database) if self.is_sqlite else url.set(query={}).render_as_string()
        # SQLite makes a second writer sleep and poll; a lock hands over at once.
        self._writer: AbstractContextManager[Any] = threading.Lock() if self.is_sqlite else nullcontext()
        self._engine = _sqlite_engine(url) if self.is_sqlite else _postgres_engine(url)
        snapshot = {} if self.is_sqlite else {"isolation_level": "REPEATABLE READ"}
        self._reading = self._engine.execution_options(**snapshot)
        self._writing = self._engine.execution_options(writes=True)
        try:
            self._migrate()
        except DBAPIError as error:
            self.close()
            cause = str(error.orig).partition("\n")[0]
            raise StateError(
                f"Cannot open the database at {self.place}: {cause}. Check that it is there and is a "
                "coordinator's, or restore it from a backup."
            ) from None
        except StateError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def read(self) -> Iterator[Session]:
        """A transaction that sees the database as it was at one moment."""
        with Session(self._reading) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """A transaction that is on the disk when the block ends, or else leaves no trace."""
        with self._writer, Session(self._writing, expire_on_commit=False) as session, session.begin():
            yield session

    def erase_deleted(self) -> None:
        """Empty SQLite's journal, which still holds copies of rows that were deleted.

        Writers wait meanwhile, so it does not outwait a long reader such as a backup: the next call does it.
        """
        if self.is_sqlite:
            with self._writer:
                self._pragma("busy_timeout = 2000", "wal_checkpoint(TRUNCATE)", _PATIENT)

    def _pragma(self, *pragmas: str) -> None:
        with self._engine.execution_options(bare=True).connect() as connection:
            for pragma in pragmas:
                connection.exec_driver_sql(f"PRAGMA {pragma}")

    def _migrate(self) -> None:
        config = Config()
        config.set_main_option("script_location", "subspan_coordinator.store:migrations")
        known = [script.revision for script in ScriptDirectory.from_config(config).walk_revisions()]
        with self._writing.begin() as connection:
            if not self.is_sqlite:
                connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _MIGRATION_LOCK})
            for found in MigrationContext.configure(connection).get_current_heads():
                if found not in known:
                    raise StateError(
                        f"This state has format {found!r}, from a newer Subspan; this one reads up to format "
                        f"{known[0]}. Upgrade Subspan. Nothing was changed in {self.place}."
                    )
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
        if self.is_sqlite:
            # Unlike a transaction, this does not wait for another process that is opening the file too.
            for attempt in stamina.retry_context(OperationalError, timeout=60, wait_jitter=0.1):
                with attempt:
                    self._pragma("journal_mode = WAL")


def _sqlite_engine(url: URL) -> Engine:
    path = Path(str(url.database))
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not path.exists():
            path.touch(mode=0o600)
    except OSError as error:
        raise StateError(f"Cannot keep state in {path.parent}: {error.strerror}. Change --state.") from None
    engine = create_engine(url, max_overflow=-1, hide_parameters=True)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        # Left to itself, the driver begins no transaction for a read or for a change to the tables.
        connection.isolation_level = None
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        options = connection.get_execution_options()
        if not options.get("bare"):
            connection.exec_driver_sql("BEGIN IMMEDIATE" if options.get("writes") else "BEGIN")

    return engine


def _postgres_engine(url: URL) -> Engine:
    try:
        return create_engine(
            url.update_query_dict({"connect_timeout": "10", **url.query}),
            pool_size=10,
            pool_pre_ping=True,
            hide_parameters=True,
        )
    except ImportError:
        raise InputError("PostgreSQL needs its driver. Install Subspan with its `postgres` extra.") from None
