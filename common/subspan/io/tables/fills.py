"""The values that go into a table's gaps: levels as their column spells them, and numbers with due digits."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.blocks import Block, Completed
from subspan.data.observations import Observations
from subspan.errors import InputError

_LEVEL, _STANDARD_ERRORS = 0.95, 3.92  # A 95% interval is 3.92 standard errors wide.
_ERROR_DIGITS = 2  # Rounding then adds under 0.1% to the variance of an estimate's error.
_PLAIN_DIGITS = 6  # Significant digits for a result that has no intervals.
_MOST_DIGITS = 12  # Further digits are only floating-point noise.


class RoundedBlock(NamedTuple):
    """A block of a result with rounded estimates, and a mask of the cells that the input `held`."""

    block: Block
    held: Booleans

    @property
    def fills(self) -> Booleans:
        return ~self.held & ~np.isnan(self.block.filled)


def rounded_blocks(result: Completed, level: float | None = None) -> Iterator[RoundedBlock]:
    """Round each estimate to the second digit of its standard error. Observed cells keep every digit."""
    held = held_cells(result.observations)
    for block in _with_bounds(result) if level is None else result.blocks(level):
        filled = np.array(block.filled, float)
        mask = block_mask(held, block.start, filled.shape)
        if block.lower is None or block.upper is None:
            filled[~mask] = _rounded(filled[~mask], _PLAIN_DIGITS - 1 - _exponent(filled[~mask]))
            yield RoundedBlock(Block(block.start, filled), mask)
            continue
        values, lower, upper = (np.asarray(part, float)[~mask] for part in block[1:])
        decimals = _decimals(values, upper - lower)
        # 81.98 would be written as 82, which looks like a count, so it keeps one more digit.
        short = _rounded(values, decimals + (_rounded(values, decimals) % 1 == 0) * (decimals == 1))
        # An estimate that lies at a column's bound must not be rounded past it.
        crosses = ((short < lower) & (values >= lower)) | ((short > upper) & (values <= upper))
        filled[~mask] = np.where(crosses, values, short)
        yield RoundedBlock(block._replace(filled=filled), mask)


def rounded_bounds(block: Block) -> list[Floats]:
    """Round a block's bounds to one more digit than its estimates, so that they still contain them."""
    lower, upper = (np.asarray(part, float) for part in block[2:])
    decimals = _decimals(np.fmax(np.abs(lower), np.abs(upper)), upper - lower) + 1
    low, high = _rounded(lower, decimals), _rounded(upper, decimals)
    return [np.where(lower == block.filled, lower, low), np.where(upper == block.filled, upper, high)]


def spelled(observations: Observations, columns: Integers, values: Floats) -> Any:
    """Convert values to cells: a number, the level of a coded column, or None for NaN."""
    cells = values.astype(object)
    cells[np.isnan(values)] = None
    levels = observations.annotations.levels
    coded = np.isin(columns, list(levels)) & ~np.isnan(values)
    places = zip(columns[coded].tolist(), np.rint(values[coded]).astype(int).tolist(), strict=True)
    cells[coded] = np.fromiter((levels[column].names[code] for column, code in places), object, coded.sum())
    return cells


def held_cells(observations: Observations) -> Integers:
    """Return the sorted positions of the observed and censored cells in the flattened matrix."""
    width, censored = observations.shape[1], observations.annotations.censored
    cells = observations.rows * width + observations.columns
    if len(censored.rows):
        cells = np.append(cells, censored.rows * width + censored.columns)
    cells.sort(kind="stable")
    return cells


def block_mask(cells: Any, start: int, shape: tuple[int, ...]) -> Any:
    """Return a mask of the sorted flat positions `cells` within the block that begins at row `start`."""
    mask = np.zeros(shape, dtype=bool)
    offset = start * shape[1]
    first, last = np.searchsorted(cells, [offset, offset + mask.size])
    mask.flat[cells[first:last] - offset] = True
    return mask


def _with_bounds(result: Completed) -> Iterator[Block]:
    """Return the blocks with bounds if possible. A coordinator's answer has them only on request."""
    try:
        blocks = iter(result.blocks(_LEVEL))
        first = next(blocks, None)
    except InputError:
        return result.blocks()
    return blocks if first is None else chain([first], blocks)


def _exponent(values: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.floor(np.log10(np.abs(values)))


def _decimals(values: Floats, widths: Floats) -> Floats:
    """Return how many decimals to keep. The whole part is never rounded, as 1200 is no shorter than 1234."""
    wanted = np.maximum(_ERROR_DIGITS - 1 - _exponent(widths / _STANDARD_ERRORS), 0)
    return np.fmin(wanted, np.maximum(_MOST_DIGITS - 1 - _exponent(values), 0))


def _rounded(values: Floats, decimals: Floats) -> Floats:
    # Powers of ten up to 1e22 are exact, so the quotient prints with exactly that many decimals.
    is_usual = ~(decimals > 22) | (values == 0)
    scales = 10.0 ** np.clip(decimals, 0, 22)
    short: Floats = np.rint(values * scales) / scales + 0.0
    for index in map(tuple, np.argwhere(~is_usual)):
        short[index] = round(float(values[index]), int(min(decimals[index], 400)))
    return short
