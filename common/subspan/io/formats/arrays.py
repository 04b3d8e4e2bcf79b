"""A result as plain numbers, for the formats that hold nothing else."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from subspan.arrays import Booleans, Floats
from subspan.data.blocks import Block
from subspan.data.labels import quoted
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.io.formats.base import Input, Output, listed
from subspan.wording import option

LABEL_NAMES = (("row_labels", "rows", "index"), ("column_labels", "columns", "cols"))


def choose_array(names: list[str], source: Input) -> str:
    """Which of a file's matrices to read: the one that was named, or the only one."""
    name = source.options.values or (names[0] if len(names) == 1 else "values")
    if not names:
        raise InputError("The file holds no matrix of numbers. Save one with two dimensions.")
    if name not in names:
        raise InputError(f"Name the array with {option('values', names[0])}: one of {listed(names)}.")
    return name


def label_arrays(observations: Observations) -> list[Any]:
    """The labels of the rows and of the columns, each as an array of numbers or of text, or None."""
    arrays = []
    for side in ("rows", "columns"):
        axis, texts = observations.axis(side), observations.labels(side)
        array = np.array(axis if all(type(label) in (int, float) for label in axis or ()) else texts)
        arrays.append(None if axis is None else np.array(texts) if array.dtype.hasobject else array)
    return arrays


def result_type(array: Any) -> str:
    return "<f4" if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else "<f8"


def check_numbers(output: Output) -> None:
    """Refuse a result with text among its cells, which an array would lose."""
    _level_numbers(output)
    censored = output.observations.annotations.censored
    if len(censored.rows):
        cell = output.observations.name_cell(censored.rows[0], censored.columns[0])
        raise _only_numbers(output, f"{cell} is known only to lie beyond a limit")


def number_blocks(output: Output) -> Iterator[Block]:
    """The result's blocks, with each level's own number in place of its code."""
    levels, known = _level_numbers(output), output.observations
    for block in output.result.blocks(output.level):
        filled = block.filled
        if np.isnan(filled).any():
            filled = filled.copy()
            within = np.flatnonzero((known.rows >= block.start) & (known.rows < block.start + len(filled)))
            cells = known.rows[within] - block.start, known.columns[within]
            filled[cells] = np.where(np.isnan(filled[cells]), known.values[within], filled[cells])
        parts = (filled, block.lower, block.upper)
        yield Block(block.start, *(part if part is None else _decoded(part, levels) for part in parts))  # type: ignore[arg-type]


def named_arrays(output: Output, name: str = "values") -> dict[str, Iterator[Any]]:
    """Return the blocks of rows of each array to write: the matrix as `name`, or else the two bounds."""
    if output.matrix:
        return {name: (block.filled for block in number_blocks(output))}
    return {
        "lower": (block.lower for block in number_blocks(output)),
        "upper": (block.upper for block in number_blocks(output)),
    }


def number_matrix(output: Output) -> Floats:
    """The whole result, for a library that takes nothing less."""
    matrix = np.empty(output.observations.shape)
    for block in number_blocks(output):
        matrix[block.start : block.start + len(block.filled)] = block.filled
    return matrix


def gap_mask(output: Output) -> Booleans:
    """The cells that the input did not hold."""
    gaps = np.ones(output.observations.shape, bool)
    gaps[output.observations.rows, output.observations.columns] = False
    return gaps


def as_stored(values: Floats, dtype: Any) -> Any:
    """The nearest values that `dtype` can hold."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return values.astype(dtype)
    if np.isnan(values).any():
        raise InputError("Some gaps could not be filled, and this format cannot mark them. Write .npy.")
    # The largest 64-bit integers round up as floats, and would wrap.
    largest = min(float(np.iinfo(dtype).max), np.nextafter(np.iinfo(dtype).max + 1.0, 0))
    return np.round(values).clip(np.iinfo(dtype).min, largest).astype(dtype)


def smallest_exact_type(output: Output, dtypes: Iterable[str]) -> str | None:
    """Return the first of `dtypes` that holds every observed value exactly, if any does."""
    values = output.observations.values
    return next((dtype for dtype in dtypes if np.array_equal(values, as_stored(values, dtype))), None)


def _level_numbers(output: Output) -> dict[int, Floats]:
    numbers = {}
    for column, levels in output.observations.annotations.levels.items():
        try:
            numbers[column] = np.array([float(name) for name in levels.names])  # type: ignore[arg-type]
        except (TypeError, ValueError):
            labels = output.observations.labels("columns")
            name = quoted(labels[column]) if labels else column + 1
            raise _only_numbers(output, f"column {name} holds text") from None
    return numbers


def _decoded(part: Floats, levels: dict[int, Floats]) -> Floats:
    part = part.copy() if levels else part
    for column, numbers in levels.items():
        coded = ~np.isnan(part[:, column])
        part[coded, column] = numbers[np.round(part[coded, column]).clip(0, len(numbers) - 1).astype(int)]
    return part


def _only_numbers(output: Output, fault: str) -> InputError:
    return InputError(
        f"A {output.format.extensions[0]} file holds only numbers, and {fault}. "
        "Write a table, such as .csv, .xlsx or .parquet."
    )
