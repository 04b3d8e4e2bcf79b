"""Adding a row to a stored target reads only the batches that it needs."""

import pytest

from subspan.serving.batches import StoredBatch
from subspan_coordinator.store import studies, targets
from subspan_coordinator.store.batch_index import BatchIndex
from subspan_coordinator.store.database import Database, sqlite_url
from tests.support.state import fill


def batch(row, **values):
    return StoredBatch(observations=[{"row": row, "column": k, "value": v} for k, v in values.items()])


@pytest.fixture
def session(tmp_path):
    with Database(sqlite_url(tmp_path / "state")) as database:
        fill(database)
        with database.write() as opened:
            yield opened


def add(session, new):
    return targets.add(session, studies.named(session, "air"), "north", "visits", new, 1, "")[0]


@pytest.mark.parametrize(
    ("new", "concerned"),
    [
        (batch("2024-03-09", dose=3.0, ward="east"), set()),
        (batch("2024-03-09", dose="<0.1"), set()),
        (batch("2 March 2024", dose=3.0), {2}),
        (batch("2024-03-09", ward="nort"), None),
        (batch("2024-03-09", dose="high"), None),
        (batch("2024-03-09", ward=4.0), None),
    ],
)
def test_only_an_unfamiliar_value_needs_every_batch(session, new, concerned):
    add(session, batch("2024-03-01", dose=1.0, ward="east"))
    target = add(session, batch("2024-03-02", dose="<0.5", ward="north"))
    assert BatchIndex().outline(session, target).concerned(new) == concerned


def test_an_outline_follows_changes_that_were_made_elsewhere(session, monkeypatch):
    index, first, second = BatchIndex(), batch("a", dose=1.0), batch("b", dose=2.0)
    index.outline(session, add(session, first))
    asked, read = [], targets.batches_after
    monkeypatch.setattr(targets, "batches_after", lambda *given: asked.append(given[2]) or read(*given))
    target = add(session, second)
    assert index.outline(session, target).concerned(second) == {2}
    assert asked == [1]

    targets.empty_cells(session, target, first.observations, replaced=False)
    targets.revise(target)
    assert index.outline(session, target).concerned(first) == set()
