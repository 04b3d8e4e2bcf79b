"""Opening and migrating the database, and its read and write transactions."""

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
from sqlalchemy import URL, Connection, Engine, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError, OperationalError
from sqlalchemy.orm import Session

from subspan.errors import InputError, LimitError, SubspanError
from subspan_coordinator.settings import CoordinatorSettings

FILE_NAME = "coordinator.db"
_MIGRATION_LOCK = int.from_bytes(b"subspan")
_BUSY_TIMEOUT = "busy_timeout = 60000"
# On macOS a plain fsync leaves the bytes in the drive's cache. Elsewhere `fullfsync` changes nothing.
_PRAGMAS = (_BUSY_TIMEOUT, "foreign_keys = ON", "synchronous = FULL", "fullfsync = ON", "secure_delete = ON")
_URL_FORM = (
    "Give the database's URL as postgresql://user:password@host/name or sqlite:///file. In a password, "
    "write @ as %40, & as %26 and % as %25."
)

LARGEST_VALUE = 500_000_000
"""SQLite holds 10^9 bytes in a row. PostgreSQL sends a value as hexadecimal text of less than 2^30 bytes."""


class StateError(SubspanError):
    """The coordinator's state cannot be opened."""


def sqlite_url(path: Path) -> URL:
    return URL.create("sqlite", database=str(path))


def database_url(settings: CoordinatorSettings) -> URL:
    if settings.database_url is None:
        return sqlite_url(settings.state / FILE_NAME)
    given = settings.database_url.get_secret_value().strip()
    with suppress(ArgumentError, ValueError):
        url = make_url(given)
        if url.get_backend_name() in ("postgres", "postgresql") and _is_unambiguous(url, given):
            return url.set(drivername="postgresql+psycopg")
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return sqlite_url(Path(str(url.database)))
    raise InputError(_URL_FORM)


def _is_unambiguous(url: URL, given: str) -> bool:
    """Check that no part of the password would be parsed as the host, which messages print."""
    place = given.split(":", 2)[2].partition("@")[2] if url.password is not None else given.partition("?")[0]
    if url.password is None and url.username is not None:
        place = place.partition("@")[2]
    return "@" not in place and "=" not in place.partition("?")[0]


class Database:
    """A coordinator's database.

    Args:
        migrate: Create the tables, or bring them to the current format. Without it, nothing is changed.
        format: The format version to migrate to.
    """

    def __init__(self, url: URL, *, migrate: bool = True, format: str = "head") -> None:
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.place = str(url.database) if self.is_sqlite else url.set(query={}).render_as_string()
        # SQLite makes a second writer sleep and poll. Waiting on a lock avoids that delay.
        self._writer: AbstractContextManager[Any] = threading.Lock() if self.is_sqlite else nullcontext()
        self._closing = threading.Event()
        self._engine = _sqlite_engine(url) if self.is_sqlite else _postgres_engine(url, self._closing)
        snapshot = {} if self.is_sqlite else {"isolation_level": "REPEATABLE READ"}
        self._reading = self._engine.execution_options(**snapshot)
        self._writing = self._engine.execution_options(writes=True)
        try:
            if migrate:
                self._migrate(format)
            with self._reading.connect() as connection:
                self.format = self._format(connection)
        except (DBAPIError, UnicodeError) as error:
            self.close()
            reason = error.orig if isinstance(error, DBAPIError) else "its address is not valid"
            cause = str(reason).partition("\n")[0]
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
        self._closing.set()
        self._engine.dispose()

    @contextmanager
    def read(self) -> Iterator[Session]:
        """Open a transaction that sees a consistent snapshot of the database."""
        with Session(self._reading) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """Open a transaction that is durably committed when the block ends, or rolled back on an error."""
        with self._writer, Session(self._writing, expire_on_commit=False) as session, session.begin():
            event.listen(session, "before_flush", _check_sizes)
            yield session

    def erase_deleted(self) -> None:
        """Empty SQLite's journal, which still holds copies of deleted rows.

        This blocks writers, so it gives up if a long read such as a backup is running. The next call will
        then do the work.
        """
        if self.is_sqlite:
            with self._writer:
                self._pragma("busy_timeout = 2000", "wal_checkpoint(TRUNCATE)", _BUSY_TIMEOUT)

    def _pragma(self, *pragmas: str) -> None:
        with self._engine.execution_options(bare=True).connect() as connection:
            for pragma in pragmas:
                connection.exec_driver_sql(f"PRAGMA {pragma}")

    def _format(self, connection: Connection) -> str | None:
        """Return the format version of the tables, or None if there are no tables."""
        known = [script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()]
        found = MigrationContext.configure(connection).get_current_heads()
        if found and not {"admin", "studies"} <= set(inspect(connection).get_table_names()):
            raise StateError(
                f"The database at {self.place} is another program's. Nothing was changed. Give the "
                "coordinator's, or a new one."
            )
        if found and found[0] not in known:
            raise StateError(
                f"This state has format {found[0]!r}, from a newer Subspan; this one reads up to format "
                f"{known[0]}. Upgrade Subspan. Nothing was changed in {self.place}."
            )
        return found[0] if found else None

    def _migrate(self, format: str) -> None:
        config = _config()
        with self._writing.begin() as connection:
            if not self.is_sqlite:
                connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _MIGRATION_LOCK})
            self._format(connection)
            config.attributes["connection"] = connection
            command.upgrade(config, format)
        if self.is_sqlite:
            # This fails instead of waiting if another process is opening the file, so it is retried.
            for attempt in stamina.retry_context(OperationalError, timeout=60, wait_jitter=0.1):
                with attempt:
                    self._pragma("journal_mode = WAL")


def _config() -> Config:
    config = Config()
    config.set_main_option("script_location", "subspan_coordinator.store:migrations")
    return config


def _check_sizes(session: Session, *_: object) -> None:
    for row in (*session.new, *session.dirty):
        if (size := len(vars(row).get("content") or b"")) > LARGEST_VALUE:
            raise LimitError(
                f"This takes {size:,} bytes, and the coordinator's database holds at most {LARGEST_VALUE:,} "
                "in one piece. Send observations in several batches, or summaries of a lower rank."
            )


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
        # By default the driver begins no transaction for a read or a schema change, so we begin our own.
        connection.isolation_level = None
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        options = connection.get_execution_options()
        if not options.get("bare"):
            connection.exec_driver_sql("BEGIN IMMEDIATE" if options.get("writes") else "BEGIN")

    return engine


def _postgres_engine(url: URL, closing: threading.Event) -> Engine:
    try:
        from subspan_coordinator.store.postgres import postgres_engine
    except ImportError:
        raise InputError("PostgreSQL needs its driver. Install Subspan with its `postgres` extra.") from None
    try:
        return postgres_engine(url, closing)
    except ArgumentError:
        raise InputError(_URL_FORM) from None
