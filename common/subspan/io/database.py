"""Reading a table from a site's own database. Access is read-only, and no message shows the password."""

import os
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any
from urllib.parse import quote

import sqlalchemy as sql

from subspan.errors import InputError
from subspan.io.formats.base import listed
from subspan.io.formats.libraries import needing
from subspan.io.limits import Limits
from subspan.io.tables.table import Table, TableBuilder
from subspan.wording import option

_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    "postgresql": "SET TRANSACTION READ ONLY",
    "mysql": "START TRANSACTION READ ONLY",
    "mariadb": "START TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
}
_SELECT = re.compile(r"(?is)(?:\s|\(|--[^\n]*+\n|/\*.*?\*/)*+(?:select|with|values|table)\b")
_QUOTED_OR_COMMENT = re.compile(r"""(?s)'[^']*+'|"[^"]*+"|--[^\n]*+|/\*.*?\*/""")
_CONNECT_SECONDS = 30  # Without a timeout, the driver waits minutes for an unreachable server.
_ROWS_AT_ONCE = 2000


def run_query(address: str, query: str | None, limits: Limits) -> Table:
    """Return the rows of a SELECT statement or a named table. A database's only table needs no name."""
    url = _url(address)
    engine = _engine(url)
    try:
        # The transaction is never committed.
        with engine.connect() as connection:
            if guard := _READ_ONLY.get(url.get_backend_name()):
                connection.exec_driver_sql(guard)
            builder = TableBuilder(limits)
            builder.add_lines(_lines(connection, _statement(connection, query)), typed=True)
    except sql.exc.SQLAlchemyError as error:
        message, fix = _driver_message(error, url), f"Check the URL and {option('query')}."
        if "invalid byte sequence" in message:
            fix = "Name the text's encoding in the URL, as in ?client_encoding=latin1."
        raise InputError(f"The database said: {message}. {fix}") from None
    finally:
        engine.dispose()
    if builder.height < 2:
        raise InputError("The query gave no rows. Check its conditions.")
    return builder.finish(implied={"header": True})


def _url(address: str) -> sql.URL:
    try:
        url = sql.make_url(address)
    except (sql.exc.ArgumentError, ValueError):
        url = None
    # The text after an unescaped @ in a password would be taken for the host, and shown in messages.
    if url is None or (not address.startswith("sqlite") and "@" in f"{url.host}{url.database}"):
        raise InputError(
            "The URL is malformed. Write it as postgresql://user:password@host:5432/name, with %40 for @ "
            "and %2F for / in the password."
        )
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "postgresql" and url.get_driver_name().startswith("psycopg"):
        # Unless an encoding is named, the driver returns bytes for the text of an SQL_ASCII database.
        defaults = {"connect_timeout": str(_CONNECT_SECONDS), "client_encoding": "utf8"}
        return url.set(query={**defaults, **url.query})
    if url.get_backend_name() == "sqlite" and "uri" not in url.query:
        # Given a mistyped name, SQLite would create an empty database.
        if not os.path.isfile(url.database or ""):  # noqa: PTH113 (Path.is_file may raise)
            raise InputError(
                "There is no such file. An absolute path takes four slashes: sqlite:////data/a.db."
            )
        return url.set(database=f"file:{quote(url.database or '')}", query={"mode": "ro", "uri": "true"})
    return url


def _engine(url: sql.URL) -> sql.Engine:
    try:
        with needing("postgres" if url.drivername == "postgresql+psycopg" else None, "PostgreSQL databases"):
            return sql.create_engine(url, poolclass=sql.NullPool)
    except ModuleNotFoundError as error:
        raise InputError(f"The driver {error.name} is not installed. Install it with pip.") from None
    except sql.exc.NoSuchModuleError:
        raise InputError(
            f"SQLAlchemy knows no database {url.drivername!r}. Check the URL, or install that dialect."
        ) from None
    except sql.exc.ArgumentError as error:
        raise InputError(f"The URL is malformed: {_driver_message(error, url)}.") from None


def _statement(connection: sql.Connection, query: str | None) -> str:
    query = (query or "").strip()
    if _SELECT.match(query) and not re.fullmatch(r"[\w.]+", query):
        if ";" in _QUOTED_OR_COMMENT.sub("", query).rstrip("; \t\r\n"):
            raise InputError("The query has several statements. Give one SELECT.")
        return query.removesuffix(";")
    inspector = sql.inspect(connection)
    names = sorted([*inspector.get_table_names(), *inspector.get_view_names()])
    schema, _, name = ("", "", query) if query in names else query.rpartition(".")
    if not query and len(names) == 1:
        name = names[0]
    elif not names and not schema:
        raise InputError("The database has no table that this user can see. Check the URL.")
    elif query not in names and not (
        re.fullmatch(r"\w+", name) and inspector.has_table(name, schema or None)
    ):
        raise InputError(
            f"Give a SELECT statement or a table's name, as in {option('query', (names or ['visits'])[0])}. "
            f"The tables are {listed(names)}."
        )
    table = sql.table(name, schema=schema or None)
    # Without ORDER BY, a database may return the rows in a different order each time.
    key = inspector.get_pk_constraint(name, schema or None)["constrained_columns"]
    select: Any = sql.select(sql.text("*")).select_from(table).order_by(*map(sql.column, key))
    return str(select.compile(connection)).replace("%%", "%")


def _lines(connection: sql.Connection, statement: str) -> Iterator[list[Any]]:
    # Neither ":" nor "%" marks a parameter. Rows are streamed, so that the limits can stop a large result.
    options = {"no_parameters": True, "stream_results": True, "max_row_buffer": _ROWS_AT_ONCE}
    with connection.exec_driver_sql(statement, execution_options=options) as rows:
        yield list(rows.keys())
        for row in rows:
            yield list(map(_cell, row))


def _cell(value: Any) -> Any:
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value.as_tuple().exponent == 0 else float(value)
    if isinstance(value, bytes | memoryview):
        return value.hex()
    return str(value) if type(value).__name__ == "UUID" else value


def _driver_message(error: Exception, url: sql.URL) -> str:
    """Return the first line of the driver's message, without passwords. Later lines may quote rows."""
    text = (str(getattr(error, "orig", None) or error).strip().splitlines() or ["nothing"])[0]
    hidden = [
        url.password,
        *(value for name, value in url.query.items() if re.search("(?i)pass|pwd|odbc", name)),
    ]
    for secret in filter(None, hidden):
        text = text.replace(str(secret), "***")
    return text[:300].rstrip(".")
