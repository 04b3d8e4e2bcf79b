"""A backup or a restore that meets a full disk or a signal."""

import os
import resource
import signal
import tempfile
from contextlib import contextmanager

import pytest

from subspan_coordinator import maintenance
from subspan_coordinator.scratch import working_copy
from subspan_coordinator.store.database import FILE_NAME, Database, sqlite_url
from tests.support.commands import run
from tests.support.state import fill


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with a state, a backup of it, and a folder for temporary files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", tempfile.mkdtemp(dir=tmp_path))
    with Database(sqlite_url(tmp_path / "state" / FILE_NAME)) as database:
        fill(database)
    run("backup", "first", "--state", "state")
    return tmp_path


@contextmanager
def files_limited_to(size):
    """Make writing beyond `size` bytes of any file fail, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def copies(folder):
    return list(folder.rglob(".subspan-*"))


def test_a_full_disk_is_explained_and_leaves_nothing(folder):
    with files_limited_to(50_000):
        backing_up = run("backup", "second", "--state", "state", status=1).stderr
        restoring = run("restore", "first", "--state", "new", status=1).stderr
    assert "Cannot write the backup second" in backing_up
    assert "Cannot make a working copy of first" in restoring
    assert all("has room for the whole state" in " ".join(text.split()) for text in (backing_up, restoring))
    assert not copies(folder)
    assert not (folder / "second").exists()


@pytest.mark.parametrize("command", [("backup", "second"), ("restore", "first", "--replace")])
def test_a_signal_leaves_no_copy_of_the_state(folder, monkeypatch, command):
    def interrupted(*_, **__):
        assert copies(folder)
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(maintenance, "_copy", interrupted)
    run(*command, "--state", "state", status=128 + signal.SIGTERM)
    assert not copies(folder)


@pytest.mark.filterwarnings("always:Removed")
def test_the_next_run_removes_what_a_killed_one_left_and_nothing_else(folder):
    left = [folder / ".subspan-killed", folder / tempfile.gettempdir() / ".subspan-killed"]
    for path in (*(each / FILE_NAME for each in left), folder / ".subspan-mine" / "notes.txt"):
        path.parent.mkdir()
        path.write_text("private")
    with working_copy(folder) as in_use:
        in_use.write_text("private")
        assert run("backup", "second", "--state", "state").stderr.count("Removed") == 2
        assert set(copies(folder)) == {in_use.parent, folder / ".subspan-mine"}
