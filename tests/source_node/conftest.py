import pytest

from tests.source_node.harness import table, write


@pytest.fixture
def data(tmp_path):
    return write(tmp_path / "ward-seven.csv", table())


@pytest.fixture(autouse=True)
def _own_home(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
