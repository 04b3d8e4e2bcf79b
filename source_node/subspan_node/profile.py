"""The size of a site's data and its pattern of missing values, as shown to the steward."""

import numpy as np
from pydantic import BaseModel, Field

from subspan.arrays import Floats, Integers
from subspan.data.observations import Observations

_MAP_SIZE = (48, 48)


class Profile(BaseModel):
    name: str = Field(description="The file, folder or database.")
    matrices: int
    shape: tuple[int, int] = Field(description="The most rows and the most columns of any matrix.")
    observations: int
    observed: float = Field(description="The share of the cells that have a value.")
    empty_rows: int
    empty_columns: int
    coverage: list[list[float]] = Field(
        exclude=True, description="The share of observed cells in each block of a coarse map."
    )

    def __str__(self) -> str:
        size = f"{self.shape[0]:,} x {self.shape[1]:,}"
        matrices = f"{self.matrices:,} matrices of up to {size}" if self.matrices > 1 else size
        return f"{matrices}, {self.observations:,} values, {self.gaps} of the cells missing"

    @property
    def gaps(self) -> str:
        """Format the share of missing cells, without rounding it to 0% or 100% unless it is exactly that."""
        share = 1 - self.observed
        return f"{min(max(share, 0.001), 0.999):.1%}" if 0 < share < 1 else f"{share:.0%}"


def unreadable(name: str) -> Profile:
    """Return the profile of data that can no longer be read, which has no matrices."""
    counts = dict.fromkeys(("matrices", "observations", "empty_rows", "empty_columns"), 0)
    return Profile(name=name, shape=(0, 0), observed=0, coverage=[], **counts)


def profile(name: str, matrices: list[Observations]) -> Profile:
    height, width = (max(matrix.shape[axis] for matrix in matrices) for axis in (0, 1))
    blocks = min(height, _MAP_SIZE[0]), min(width, _MAP_SIZE[1])
    seen, cells = np.zeros(blocks), np.zeros(blocks)
    empty = [0, 0]
    for matrix in matrices:
        rows, columns = _distinct_cells(matrix)
        places = rows * blocks[0] // height * blocks[1] + columns * blocks[1] // width
        seen += np.bincount(places, minlength=seen.size).reshape(blocks)
        cells += np.outer(*map(_block_sizes, matrix.shape, (height, width), blocks))
        for axis, positions in enumerate((rows, columns)):
            empty[axis] += matrix.shape[axis] - int(np.count_nonzero(np.bincount(positions)))
    return Profile(
        name=name,
        matrices=len(matrices),
        shape=(height, width),
        observations=sum(len(matrix.values) for matrix in matrices),
        observed=seen.sum() / cells.sum(),
        empty_rows=empty[0],
        empty_columns=empty[1],
        coverage=(seen / np.maximum(cells, 1)).round(2).tolist(),
    )


def _distinct_cells(matrix: Observations) -> tuple[Integers, Integers]:
    cells = np.sort(matrix.rows * matrix.shape[1] + matrix.columns)
    return np.divmod(cells[np.diff(cells, prepend=-1) > 0], matrix.shape[1])


def _block_sizes(size: int, largest: int, blocks: int) -> Floats:
    return np.bincount(np.arange(size) * blocks // largest, minlength=blocks).astype(float)
