"""Convert arrays, frames and sparse arrays to `Observations`, and results back to the same containers."""

import os
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from subspan.arrays import Floats
from subspan.data.containers import Container, FrameOrigin, is_instance
from subspan.data.flags import FlagCodes, flag_words
from subspan.data.observations import Observations, as_floats
from subspan.data.observations import from_dense as from_dense
from subspan.errors import InputError
from subspan.settings import Settings

if TYPE_CHECKING:
    from subspan.data.frames import View

Data: TypeAlias = Any
"""An array with NaN, a masked array, nested lists, a frame or series, a sparse array or `Observations`."""


def as_observations(data: Data, settings: Settings | None = None) -> Observations:
    """Return the observed cells of one matrix, without changing `data`.

    A frame is read as the dictionary in `settings` declares it.
    """
    if isinstance(data, Observations):
        return data
    container = None if _holds_matrices(data) else Container.of(data)
    if container or is_instance(data, "pandas", "DataFrame"):
        from subspan.data.frames import from_frame

        frame = container.to_pandas() if container else data
        return from_frame(frame, settings.columns if settings else None, container)
    if _is_sparse(data):
        return _from_sparse(data)
    if isinstance(data, str | bytes | os.PathLike):
        raise InputError("The data is text or a path, not a matrix. Read a file with subspan.read(path).")
    if _holds_matrices(data):
        raise InputError(f"The data holds {len(data)} matrices where one is needed. Give them one at a time.")
    if data is None or isinstance(data, Mapping):
        raise InputError("The data is not a matrix. Give an array, DataFrame, sparse array or Observations.")
    return from_dense(as_floats(data))


def as_matrices(data: Data, settings: Settings | None = None) -> list[Observations]:
    """Return a site's matrices, given a list of them, a three-dimensional array, or one matrix."""
    if not isinstance(data, list | tuple) and hasattr(data, "__next__"):
        data = list(data)
    if not _holds_matrices(data):
        return [as_observations(data, settings)]
    matrices = []
    for position, matrix in enumerate(data):
        try:
            matrices.append(as_observations(matrix, settings))
        except InputError as error:
            raise InputError(f"Matrix {position} (from 0): {error}") from None
    return matrices


def labelled_like(observations: Observations, array: Floats, view: "View" = "filled") -> Any:
    """Put `array`, coded as the matrix is, in the input's container. Other labelled input gives a frame."""
    origin = observations.origin
    if _is_bare(observations):
        return array
    from subspan.data.frames import to_frame

    if not isinstance(origin, FrameOrigin):
        return to_frame(observations, None, array, view)
    frame = to_frame(observations, origin, array, view)
    return origin.container.from_pandas(frame) if origin.container else frame


def flags_like(observations: Observations, codes: FlagCodes) -> Any:
    """Spell the flags of the matrix's cells, in the same kind of container as `labelled_like` gives."""
    origin, words = observations.origin, flag_words(codes)
    if _is_bare(observations):
        return words
    from subspan.data.frames import flags_frame

    if not isinstance(origin, FrameOrigin):
        return flags_frame(observations, None, words)
    frame = flags_frame(observations, origin, words)
    return origin.container.from_pandas(frame, keeps_levels=False) if origin.container else frame


def _is_bare(observations: Observations) -> bool:
    origin, annotations = observations.origin, observations.annotations
    is_plain = not (annotations.levels or len(annotations.censored.rows) or isinstance(origin, FrameOrigin))
    return is_plain and observations.row_labels is None and observations.column_labels is None


def _is_sparse(data: Data) -> bool:
    return (
        "scipy.sparse" in sys.modules
        and hasattr(data, "tocoo")
        and sys.modules["scipy.sparse"].issparse(data)
    )


def _holds_matrices(data: Data) -> bool:
    if not isinstance(data, list | tuple):
        return hasattr(data, "ndim") and data.ndim == 3 and len(data) > 0
    if not data:
        return False
    first = data[0]
    if isinstance(first, list | tuple):
        return bool(first) and (isinstance(first[0], list | tuple) or _dimensions(first[0]) == 1)
    return _dimensions(first) == 2


def _dimensions(data: Data) -> int:
    """Count the dimensions of any kind of array or frame, without converting it as `np.ndim` would."""
    return len(data.shape) if hasattr(data, "shape") else 0


def _from_sparse(data: Any) -> Observations:
    if data.ndim != 2:
        raise InputError(f"The sparse array has shape {data.shape}. Give a matrix, with rows and columns.")
    if data.format == "dia":
        # SciPy drops this format's stored zeros when it converts, so convert the entries' numbers instead.
        numbers = np.arange(1, data.data.size + 1).reshape(data.data.shape)
        entries = type(data)((numbers, data.offsets), shape=data.shape).tocoo()
        return Observations(entries.row, entries.col, data.data.ravel()[entries.data - 1], shape=data.shape)
    entries = data.tocoo(copy=True)
    return Observations(entries.row, entries.col, entries.data, shape=data.shape)
