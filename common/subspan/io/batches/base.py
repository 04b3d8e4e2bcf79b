"""The contract of a table that is read in batches."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from subspan.arrays import Progress
from subspan.data.blocks import Completed
from subspan.data.known_columns import KnownColumns
from subspan.data.observations import Observations
from subspan.io.limits import Limits
from subspan.io.options import ReadOptions
from subspan.settings import Settings

BATCH_CELLS = 500_000
"""The cells in a batch. Filling it needs some 100 MB, and larger batches are no faster."""

FIRST_CELLS = 100_000
"""The cells in the first rows, from which the layout and the kind of rows are judged."""

_FEWEST_ROWS, _MOST_ROWS = 100, 20_000  # The models answer for this many rows at once.


class Piece(NamedTuple):
    """A batch's share of an output: bytes of text whose first `heading` lines are a header, or Arrow rows."""

    content: Any
    heading: int = 0


class SampledTable(NamedTuple):
    """Rows from throughout a table that has `height` rows in all. If `is_whole`, they are all of them."""

    observations: Observations
    height: int
    is_whole: bool


@dataclass(frozen=True)
class Batch(ABC):
    """Some consecutive rows. A batch can be pickled, to be filled on another machine.

    Attributes:
        file: The file that the rows are from, in which `start` rows come before them.
        share: The share of the whole table that has been read with this batch.
    """

    file: Path
    start: int
    share: float

    @abstractmethod
    def read(self, known: KnownColumns, *, labelled: bool, as_cells: bool) -> Observations:
        """Read the rows. They have labels if `labelled`, and can be written in any format if `as_cells`."""

    def if_empty(self) -> Piece | None:
        """Return the result of a batch that has no rows, as a folder's file may, and None for any other."""
        return None

    @abstractmethod
    def filled(self, result: Completed, known: KnownColumns) -> Piece:
        """Return the rows in their own format, with nothing changed but the gaps."""


class BatchedTable(ABC):
    """A wide table in a file, or in the files of a folder.

    Attributes:
        path: The file or the folder.
        files: The table's files, in order.
        format: The key of their format in `FORMATS`.
        shape: The number of rows, which may be an estimate, and the number of fields.
    """

    path: Path
    files: list[Path]
    format: str
    shape: tuple[int, int]

    def __init__(self, path: Path, options: ReadOptions, settings: Settings | None) -> None:
        # A sample of a series lacks most of its times, and those must not be added as rows.
        self.path, self.options, self.settings = (
            path,
            options.model_copy(update={"add_rows": False}),
            settings,
        )
        self.limits = Limits()

    @cached_property
    def first_rows(self) -> Observations:
        """The first rows, as the ordinary reader takes them."""
        return self._read_first_rows()

    @abstractmethod
    def _read_first_rows(self) -> Observations: ...

    @abstractmethod
    def sample(
        self, progress: Progress, executor: Executor | None = None, *, uniform: bool = False
    ) -> SampledTable:
        """Read rows from throughout the table. Unless `uniform`, seldom measured columns may get more."""

    @abstractmethod
    def batches(self, known: KnownColumns, height: int) -> Iterator[Batch]:
        """Yield every row in order, `height` at a time. Each file gives at least one batch."""

    def rows_in(self, cells: int) -> int:
        return min(max(cells // max(self.shape[1], 1), _FEWEST_ROWS), _MOST_ROWS)

    @property
    def is_partitioned(self) -> bool:
        """Whether the files are in folders such as year=2024, which only a reader of batches looks into."""
        return self.path.is_dir() and all(file.parent != self.path for file in self.files)

    @property
    def exceeds_limits(self) -> bool:
        """Whether the ordinary reader would refuse the table for its size."""
        (height, width), limits = self.shape, self.limits
        size = max(file.stat().st_size for file in self.files)
        return height > limits.axis_length or height * width > limits.values or size > limits.bytes

    def check_total(self, *, every_limit: bool = False, **amounts: int) -> None:
        """Apply to the whole table the limits that the user set. The defaults apply only to each batch."""
        for limit, amount in amounts.items():
            if every_limit or limit in self.limits.model_fields_set:
                self.limits.check(limit, amount)  # type: ignore[arg-type]
