"""A real PostgreSQL on loopback, in a temporary folder."""

import os
import secrets
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psycopg

from tests.support.processes import Process, free_port, missing


class Postgres:
    def __init__(self, folder, programs, account):
        self._folder, self._programs, self._account = folder, programs, account
        self._port, self.password = free_port(), secrets.token_hex(12)
        Path(folder, "password").write_text(self.password)
        options = ["--username=subspan", "--pwfile=password", "--auth=scram-sha-256", "--encoding=UTF8"]
        command = [programs / "initdb", *options, "--locale=C", "--no-sync", "data"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True, **account)

    def start(self):
        options = ["-D", "data", "-h", "127.0.0.1", "-p", self._port, "-k", "", "-F"]
        self._process = Process([self._programs / "postgres", *options], cwd=self._folder, **self._account)
        self._process.wait_for("ready to accept connections")

    def stop(self):
        with self._process:
            self._process.stop(signal.SIGINT)

    def new_database(self, encoding="UTF8"):
        """The URL of an empty database."""
        server = f"postgresql://subspan:{self.password}@127.0.0.1:{self._port}"
        name = f"test_{secrets.token_hex(6)}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} TEMPLATE template0 ENCODING '{encoding}'")
        return f"{server}/{name}"


@contextmanager
def running_postgres():
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if found is None:
        missing("PostgreSQL")
    # PostgreSQL will not run as root.
    account = {"user": "nobody"} if os.geteuid() == 0 else {}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="subspan-postgres-"))
        if account:
            shutil.chown(folder, account["user"])
        postgres = Postgres(folder, Path(found).resolve().parent, account)
        postgres.start()
        stack.callback(postgres.stop)
        yield postgres
