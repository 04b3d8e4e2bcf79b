"""PostgreSQL connections that time out when the server stops responding.

If a proxy or the server freezes, the connection stays open but silent. Neither TCP keep-alives nor the
server's own timeouts detect that, so the client limits the wait itself.
"""

import threading
import time
from collections.abc import Generator
from typing import Any

import psycopg
from sqlalchemy import URL, Engine, create_engine, event
from sqlalchemy.exc import ArgumentError, InvalidatePoolError

# This is as long as SQLite waits for a lock. The timer restarts whenever data arrives.
_STATEMENT_SECONDS = 60.0
# Together these are less than the 8 seconds that a request gets at a shutdown.
_PING_SECONDS = 2.0
_CONNECT_SECONDS = 5


class _Connection(psycopg.Connection[Any]):
    patience = _STATEMENT_SECONDS

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.closing = threading.Event()

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        return super().wait(self._watched(gen), *arguments, **options)

    def _watched(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """Run an operation with a time limit. psycopg resumes it at least every tenth of a second."""
        heard = time.monotonic()
        try:
            wanted = next(steps)
            while True:
                if ready := (yield wanted):
                    heard = time.monotonic()
                elif self.closing.is_set() or time.monotonic() - heard > self.patience:
                    self.pgconn.finish()
                    raise psycopg.OperationalError("the database has stopped answering")
                wanted = steps.send(ready)
        except StopIteration as end:
            return end.value


def postgres_engine(url: URL, closing: threading.Event) -> Engine:
    """Create an engine whose pending operations are aborted when `closing` is set."""
    if url.query.keys() - {option.keyword.decode() for option in psycopg.pq.Conninfo.get_defaults()}:
        # The driver's own error would quote the option, which may be part of a password.
        raise ArgumentError("an unknown option")
    # With no encoding named, the driver gives bytes for the text of an SQL_ASCII database.
    options = {"connect_timeout": str(_CONNECT_SECONDS), **url.query, "client_encoding": "utf8"}
    engine = create_engine(url.update_query_dict(options), pool_size=10, hide_parameters=True)

    @event.listens_for(engine, "do_connect")
    def connect(_: object, __: object, arguments: list[Any], parameters: dict[str, Any]) -> _Connection:
        connection = _Connection.connect(*arguments, **parameters)
        connection.closing = closing
        return connection

    @event.listens_for(engine, "checkout")
    def ping(connection: _Connection, *_: object) -> None:
        connection.patience = _PING_SECONDS
        try:
            engine.dialect.do_ping(connection)  # type: ignore[arg-type]
        except psycopg.Error:
            # The pool's other connections have probably failed too, so replace them all.
            raise InvalidatePoolError from None
        finally:
            connection.patience = _STATEMENT_SECONDS

    return engine
