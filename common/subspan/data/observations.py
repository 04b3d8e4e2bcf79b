"""The observed cells of one matrix: the form that all input takes."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field

from subspan.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Observations:
    """Cell (rows[k], columns[k]) was measured as values[k]. A cell may repeat."""

    rows: Integers
    columns: Integers
    values: Floats
    _: KW_ONLY
    shape: tuple[int, int]
    row_labels: Sequence[Hashable] | None = None
    column_labels: Sequence[Hashable] | None = None
    grid: bool = False
    origin: object = field(default=None, repr=False)
