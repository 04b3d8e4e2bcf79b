"""Timed work on files and on a coordinator's store. Each function makes its input, as in `workloads`."""

import asyncio
import gzip
import os
import tempfile
from itertools import count
from pathlib import Path

import numpy as np

import subspan
from subspan.errors import LimitError
from subspan.io.writing import check_output
from subspan.protocol.completion_schemas import ObservationBatch
from subspan.protocol.schemas import StudySettings
from subspan.serving.workers import Workers
from subspan_coordinator.actions import stored_values
from subspan_coordinator.service import Service, Visit
from subspan_coordinator.settings import CoordinatorSettings
from subspan_coordinator.store import callers, studies
from subspan_coordinator.store.database import Database, database_url

_ADDED_ROWS = 20


def _refusal(work, folder):
    def refused():
        try:
            work(Path(folder.name))
        except LimitError:
            return "refused"
        raise SystemExit("The work was expected to pass a limit, and did not.")

    return refused


def refuse_compressed(limit):
    """Read a .csv.gz of 100 columns that has just over `limit` values."""
    os.environ["SUBSPAN_MAX_VALUES"], folder = str(limit), tempfile.TemporaryDirectory()
    digits = np.random.default_rng(0).integers(10, size=(20, 100)).astype(str)
    lines = "".join(",".join(row) + "\n" for row in digits).encode()
    with gzip.open(Path(folder.name, "table.csv.gz"), "wb", compresslevel=1) as file:
        file.writelines(lines for _ in range(limit // digits.size + 1))
    return _refusal(lambda path: subspan.read(path / "table.csv.gz"), folder)


def refuse_output(height, width):
    """Read a long file with two values in each column, and check its output."""
    folder, random = tempfile.TemporaryDirectory(), np.random.default_rng(0)
    cells = zip(random.permutation(2 * width) % height, np.tile(range(width), 2), strict=True)
    lines = (f"r{row},c{column},{random.normal():.2f}\n" for row, column in cells)
    Path(folder.name, "long.csv").write_text("row,column,value\n" + "".join(lines))
    return _refusal(lambda path: check_output(subspan.read(path / "long.csv"), path / "out.csv"), folder)


def add_rows(height):
    """Add rows, one at a time, to a stored target of nine numbers and a category in each of `height` rows."""
    folder, numbers = tempfile.TemporaryDirectory(), count()
    settings = CoordinatorSettings(state=Path(folder.name))
    database = Database(database_url(settings))
    with database.write() as session:
        callers.set_admin_token(session, token := callers.new_token())
        study = studies.create(session, "timing", StudySettings())
    with database.read() as session:
        caller = callers.identify(session, callers.hash_secret(token))
    visit = Visit(Service(settings, database, Workers(1)), caller, study)

    def add(rows):
        cells = [
            {"row": f"visit {row}", "column": f"test {k}", "value": row / k if k else "ABC"[row % 3]}
            for row in (next(numbers) for _ in range(rows))
            for k in range(10)
        ]
        return asyncio.run(stored_values.add(visit, "target", ObservationBatch(observations=cells))).added

    add(height)
    return lambda folder=folder: f"{sum(add(1) for _ in range(_ADDED_ROWS))} values added"
