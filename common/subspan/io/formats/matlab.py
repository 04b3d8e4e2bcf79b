"""MATLAB's .mat files. NaN is missing, and a three-dimensional array is a stack along its last axis."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, savemat, whosmat

from subspan.data.conversion import as_observations
from subspan.errors import InputError
from subspan.io.formats.arrays import (
    LABEL_NAMES,
    choose_array,
    gap_mask,
    label_arrays,
    number_blocks,
    number_matrix,
    result_type,
)
from subspan.io.formats.base import Codec, Decoded, Input, Output
from subspan.io.formats.libraries import damaged, needing, parsing, silenced
from subspan.io.unpacking import check_deflated

_NUMERIC = (
    "double",
    "single",
    "sparse",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
# The MAT-File Format, chapter 1: a header of 128 bytes, then each variable behind its type and its length.
_HEADER, _ARRAY, _COMPRESSED = 128, 14, 15
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_DEEPEST = 4  # labels are texts in a cell array, which may be compressed


@dataclass(frozen=True, repr=False)
class _Workspace:
    """The array that was read, and the file's bytes before and after it, where they can be kept."""

    name: str
    array: Any
    around: tuple[bytes, bytes] | None = None


def read(source: Input) -> Decoded:
    with silenced():
        own, labels = _read_hdf5(source) if source.content[512:516] == b"\x89HDF" else _read_classic(source)
    if own.array.dtype.kind not in "iuf":
        raise InputError(f"The array {own.name!r} is not of real numbers. Save its real part.")
    if sparse.issparse(own.array):
        return Decoded(as_observations(own.array), own)
    return Decoded(np.moveaxis(own.array, 2, 0) if own.array.ndim == 3 else own.array, own, labels)


def write(output: Output, file: IO[bytes]) -> None:
    """The input's variables with the one array filled; or else "values", or "lower" and "upper"."""
    own = output.form
    if own is not None:
        variables = {own.name: _filled(own.array, output)}
    elif output.matrix:
        variables = {"values": number_matrix(output)}
    else:
        blocks = list(number_blocks(output))
        variables = {part: np.vstack([getattr(own, part) for own in blocks]) for part in ("lower", "upper")}
    if own is None or own.around is None:
        for names, labels in zip(LABEL_NAMES, label_arrays(output.observations), strict=True):
            if labels is not None:
                variables[names[0]] = labels.astype(object) if labels.dtype.kind == "U" else labels
    savemat(whole := _file(), variables, do_compression=True, oned_as="column")
    file.write(
        whole.getvalue() if own is None or own.around is None else _spliced(whole.getvalue(), *own.around)
    )


def check(output: Output) -> None:
    if 8 * output.observations.shape[0] * output.observations.shape[1] >= 2**31:
        raise InputError("An array in a .mat file holds 2 GiB at most. Write the result as .npy or .nc.")


def _file(content: bytes = b"") -> Any:
    """SciPy takes an open file, though its annotations allow only a path."""
    return io.BytesIO(content)


def _filled(array: Any, output: Output) -> Any:
    matrix = number_matrix(output)
    if sparse.issparse(array):
        return sparse.csc_matrix(matrix)
    gaps = gap_mask(output)
    is_exact = array.dtype.kind in "iu" and (not gaps.any() or np.abs(matrix).max() > 2**53)
    whole = array.astype(array.dtype if is_exact else result_type(array))
    page = whole if whole.ndim == 2 else whole[..., output.origin.page or 0]
    page[gaps] = matrix[gaps]
    return whole


def _spliced(new: bytes, before: bytes, after: bytes) -> bytes:
    """Objects, such as tables, keep their data at an offset that the header states: it may have moved."""
    offset, body = int.from_bytes(before[116:124], "little"), new[_HEADER:]
    if 0 < offset < 2**40 and offset > len(before):
        last = [start for start, _, _ in _elements(after, 0, "<")][-1:] or [0]
        before = before[:116] + (len(before) + len(body) + last[0]).to_bytes(8, "little") + before[124:]
    return before + body + after


def _elements(content: bytes, start: int, order: str) -> Iterator[tuple[int, int, int]]:
    """Where each variable starts and stops, and its type."""
    while start + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        if start + 8 + size > len(content):
            raise damaged("MATLAB")
        yield start, (start := start + 8 + size), kind


def _check_parts(content: memoryview, order: str, depth: int) -> int:
    """SciPy's compiled reader crashes on a part of an unknown type, or on an array that lacks a part.

    Returns how many parts there are.
    """
    start = count = 0
    while start < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        # A part of up to four bytes keeps its size in the upper half of its type.
        kind, size = (kind % 2**16, 0) if kind >= 2**16 else (kind, size)
        body = content[start + 8 : start + 8 + size]
        if len(body) < size or depth > _DEEPEST:
            raise damaged("MATLAB")
        if kind == _COMPRESSED and not depth:
            _check_parts(memoryview(zlib.decompress(body)), order, depth + 1)
        elif kind == _ARRAY and size and depth < _DEEPEST:
            flags, _, _, side_bytes = struct.unpack_from(f"{order}4I", body, 8)
            is_cell, is_sparse, is_complex = flags % 256 == 1, flags % 256 == 5, bool(flags & 0x800)
            # Its flags, sides and name, and then its cells; or any indices, and its real and imaginary parts.
            found = _check_parts(body, order, depth + 1 if is_cell else _DEEPEST)
            if side_bytes < 8 or (not is_cell and found != 4 + 2 * is_sparse + is_complex):
                raise damaged("MATLAB")
        elif kind not in _PLAIN_TYPES and (kind != _ARRAY or depth == _DEEPEST):
            raise damaged("MATLAB")
        start, count = start + 8 + size + (-size % 8 if depth else 0), count + 1
    return count


def _matrices(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    return [name for name, shape in shapes.items() if len(shape) in (2, 3) and min(shape[:2]) > 1]


def _read_classic(source: Input) -> tuple[_Workspace, list[Any]]:
    content, limits = source.content, source.limits
    order = {b"IM": "<", b"MI": ">"}.get(content[126:_HEADER]) if 0 not in content[:4] else None
    elements, size = list(_elements(content, _HEADER, order)) if order else [], 0
    for start, stop, kind in elements:
        if kind == _COMPRESSED:
            size = check_deflated(memoryview(content)[start + 8 : stop], limits, size)
    # SciPy cannot list a file that has objects, so each variable is listed alone.
    files = [content[:_HEADER] + content[start:stop] for start, stop, _ in elements] or [content]
    found = {name: (at, shape, kind) for at, own in enumerate(files) for name, shape, kind in _listing(own)}

    def load(name: str) -> Any:
        at, shape, kind = found[name]
        limits.check_shape(*shape[:2]) if kind == "sparse" else limits.check_array(shape, 8)
        if order:
            try:
                _check_parts(memoryview(files[at])[_HEADER:], order, depth=0)
            except (struct.error, zlib.error):
                raise damaged("MATLAB") from None
        with parsing("MATLAB"):
            array: Any = loadmat(_file(files[at]), variable_names=[name])[name]
            if kind == "sparse":
                sparse.csc_matrix(array).check_format(full_check=True)
        # MATLAB stores a double that is whole in the smallest type of integers.
        return array.astype(kind) if kind in ("double", "single") and array.dtype.kind in "iu" else array

    name = choose_array(
        _matrices({name: own[1] for name, own in found.items() if own[2] in _NUMERIC}), source
    )
    array, at = load(name), found[name][0]
    vectors = {name for name, own in found.items() if own[2] in (*_NUMERIC, "cell", "char")}
    labels = [
        next((own for key in keys if key in vectors and (own := _labels(load(key), size))), None)
        for keys, size in zip(LABEL_NAMES, array.shape, strict=False)
    ]
    around = (content[: elements[at][0]], content[elements[at][1] :]) if order == "<" else None
    return _Workspace(name, array, around), labels


def _listing(content: bytes) -> list[tuple[str, tuple[int, ...], str]]:
    listing = []
    with parsing("MATLAB"), suppress(TypeError):
        listing = whosmat(_file(content))
    return [own for own in listing if own[0] and not own[0].startswith("__")]


def _labels(array: Any, size: int) -> list[Any] | None:
    """A vector of numbers, a cell array of texts or a matrix of characters, if it is as long as the side."""
    if not isinstance(array, np.ndarray) or array.size != size or array.dtype.kind not in "iufUO":
        return None
    items = [np.asarray(item) for item in array.ravel()]
    if any(item.size != 1 or item.dtype.kind not in "iufU" for item in items):
        return None
    return [item.item().strip() if item.dtype.kind == "U" else item.item() for item in items]


def _read_hdf5(source: Input) -> tuple[_Workspace, list[Any]]:
    with needing("netcdf", "Files of MATLAB 7.3"):
        from subspan.io.formats.hdf5 import opened

    with opened(source.content, "MATLAB", source.limits) as file:
        with parsing("MATLAB"):
            classes = {name: bytes(own.attrs.get("MATLAB_class", b"")).decode() for name, own in file.items()}
            arrays = {name: file[name] for name in file if classes[name] in _NUMERIC}
            # HDF5 lists an array's axes in the opposite order.
            shapes = {name: getattr(own, "shape", ())[::-1] for name, own in arrays.items()}
        name = choose_array(_matrices(shapes), source)
        with parsing("MATLAB"):
            source.limits.check_array(shapes[name], arrays[name].dtype.itemsize)
            return _Workspace(name, arrays[name][()].T), [None, None]


CODEC = Codec(read, write, check)
