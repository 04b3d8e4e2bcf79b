import sqlite3
from contextlib import closing

import psycopg
import pytest

import subspan
from subspan import InputError
from subspan.errors import LimitError
from tests.common.io.helpers import GAP, assert_matrix, parse, written

TABLE = """
CREATE TABLE "lab results" (patient text PRIMARY KEY, crp numeric, age integer, sex text);
INSERT INTO "lab results" VALUES ('P2', NULL, 48, 'm'), ('P1', 1.25, 61, 'f'), ('P3', 3, 70, NULL);
"""


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        with closing(sqlite3.connect(tmp_path / "a #1.db")) as connection:
            connection.executescript(TABLE)
        return f"sqlite:///{tmp_path}/a #1.db"
    url = request.getfixturevalue("postgres").new_database()
    with psycopg.connect(url) as connection:
        connection.execute(TABLE)
    return url


def test_a_query_or_a_table_is_read_and_nothing_is_changed(url, monkeypatch):
    for query in "DROP TABLE x", "SELECT 1; COMMIT; DROP TABLE x", "visits":
        with pytest.raises(InputError, match=r"one SELECT|The tables are 'lab results'"):
            subspan.read(url, query=query)
    with pytest.raises(InputError, match="The database said"):
        subspan.read(url, query='WITH x AS (SELECT 1) UPDATE "lab results" SET age = 0')
    query = """SELECT patient, crp, age FROM "lab results" WHERE sex NOT LIKE '%:x;' ORDER BY 1;"""
    assert_matrix(subspan.read(url, query=query), [[1.25, 61], [GAP, 48]], ["P1", "P2"], ["crp", "age"])
    assert written(subspan.read(url)) == b"patient,crp,age,sex\nP1,1.25,61,f\nP2,100.5,48,m\nP3,3,70,m\n"
    monkeypatch.setenv("SUBSPAN_MAX_VALUES", "1000")
    endless = "WITH RECURSIVE n(k) AS (SELECT 1 UNION ALL SELECT k + 1 FROM n) SELECT k, k AS j FROM n"
    with pytest.raises(LimitError):
        subspan.read(url, query=endless)


@pytest.mark.parametrize("password", ["hunter2", "hun@ter2", "hun/ter2:x", "hun?ter2"])
def test_no_message_shows_a_password(postgres, password):
    url = postgres.new_database().replace(postgres.password, password)
    with pytest.raises(InputError) as refusal:
        subspan.read(url, query="t")
    assert "hun" not in str(refusal.value)
    assert "ter2" not in str(refusal.value)


def test_a_mistyped_database_is_not_created_and_a_file_takes_no_query(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        subspan.read(f"sqlite:///{tmp_path}/none.db")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="for a database's URL"):
        parse("1,2\n3,4\n", query="SELECT 1")


@pytest.mark.parametrize("encoding", ["utf8", "latin1"])
def test_a_database_in_sql_ascii_is_read_as_utf_8_or_in_the_encoding_that_is_named(postgres, encoding):
    url = postgres.new_database("SQL_ASCII")
    with psycopg.connect(url, client_encoding=encoding) as connection:
        connection.execute(TABLE.replace("P1", "P1é"))
    if encoding != "utf8":
        with pytest.raises(InputError, match="client_encoding=latin1"):
            subspan.read(url)
        url += "?client_encoding=latin1"
    assert subspan.read(url).row_labels == ("P1é", "P2", "P3")
