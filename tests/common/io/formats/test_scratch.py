import os
import sys
import tempfile

import pytest

from subspan.io.formats import libraries


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has files in memory.")
def test_it_is_in_memory_under_a_python_without_memfd_create(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    with libraries.scratch_path() as path:
        path.write_bytes(b"cells")
        assert path.read_bytes() == b"cells"
        assert str(path.readlink()).startswith("/memfd:")
        assert not os.get_inheritable(int(path.name))


def test_elsewhere_it_is_in_a_private_folder_that_is_removed(monkeypatch, tmp_path):
    monkeypatch.setattr(libraries, "_file_in_memory", lambda: None)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with libraries.scratch_path() as path:
        path.write_bytes(b"cells")
        assert path.parent.parent == tmp_path
        assert path.parent.stat().st_mode & 0o077 == 0
    assert not list(tmp_path.iterdir())
