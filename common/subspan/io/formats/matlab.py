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
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile
from subspan.io.formats.libraries import damaged, needing, parsing, silenced
from subspan.io.unpacking import check_deflated

_NUMERIC = (
    "double",
    "single",
    "sparse",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
# MAT-File Format, chapter 1: a 128-byte header, then the variables, each preceded by its type and length.
_HEADER, _ARRAY, _COMPRESSED = 128, 14, 15
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_DEEPEST = 4  # Labels are strings in a cell array, which may be compressed.


@dataclass(frozen=True, repr=False)
class _MatlabForm:
    """The array that was read and, where they can be kept, the file's bytes before and after it."""

    name: str
    array: Any
    around: tuple[bytes, bytes] | None = None


def read(source: InputFile) -> Decoded:
    with silenced():
        form, labels = _read_hdf5(source) if source.content[512:516] == b"\x89HDF" else _read_classic(source)
    if form.array.dtype.kind not in "iuf":
        raise InputError(f"The array {form.name!r} is not of real numbers. Save its real part.")
    if sparse.issparse(form.array):
        return Decoded(as_observations(form.array), form)
    return Decoded(np.moveaxis(form.array, 2, 0) if form.array.ndim == 3 else form.array, form, labels)


def write(output: OutputFile, file: IO[bytes]) -> None:
    """Write the input's variables with the array filled, or else "values", or "lower" and "upper"."""
    form = output.form
    if form is not None:
        variables = {form.name: _filled(form.array, output)}
    elif output.matrix:
        variables = {"values": number_matrix(output)}
    else:
        blocks: list[Any] = list(number_blocks(output))
        variables = {"lower": np.vstack([block.lower for block in blocks])}
        variables["upper"] = np.vstack([block.upper for block in blocks])
    if form is None or form.around is None:
        for names, labels in zip(LABEL_NAMES, label_arrays(output.observations), strict=True):
            if labels is not None:
                variables[names[0]] = labels.astype(object) if labels.dtype.kind == "U" else labels
    savemat(whole := _file(), variables, do_compression=True, oned_as="column")
    file.write(_spliced(whole.getvalue(), *form.around) if form and form.around else whole.getvalue())


def check(output: OutputFile) -> None:
    if 8 * output.observations.shape[0] * output.observations.shape[1] >= 2**31:
        raise InputError("An array in a .mat file holds 2 GiB at most. Write the result as .npy or .nc.")


def _file(content: bytes = b"") -> Any:
    """Wrap bytes as a file. SciPy accepts one, although its annotations allow only a path."""
    return io.BytesIO(content)


def _filled(array: Any, output: OutputFile) -> Any:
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
    """Put the new array between the original bytes, and correct the header's offset of the object data."""
    offset, body = int.from_bytes(before[116:124], "little"), new[_HEADER:]
    if 0 < offset < 2**40 and offset > len(before):
        last = [start for start, _, _ in _elements(after, 0, "<")][-1:] or [0]
        before = before[:116] + (len(before) + len(body) + last[0]).to_bytes(8, "little") + before[124:]
    return before + body + after


def _elements(content: bytes, start: int, order: str) -> Iterator[tuple[int, int, int]]:
    """Yield the start, end and type of each variable."""
    while start + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        if start + 8 + size > len(content):
            raise damaged("MATLAB")
        yield start, (start := start + 8 + size), kind


def _check_parts(content: memoryview, order: str, depth: int) -> int:
    """Validate the data elements of a variable, and return how many there are.

    SciPy's compiled reader crashes on an element of an unknown type, and on an array that lacks an element.
    """
    start = count = 0
    while start < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        # An element of up to four bytes keeps its size in the upper half of its type.
        kind, size = (kind % 2**16, 0) if kind >= 2**16 else (kind, size)
        body = content[start + 8 : start + 8 + size]
        if len(body) < size or depth > _DEEPEST:
            raise damaged("MATLAB")
        if kind == _COMPRESSED and not depth:
            _check_parts(memoryview(zlib.decompress(body)), order, depth + 1)
        elif kind == _ARRAY and size and depth < _DEEPEST:
            flags, _, _, side_bytes = struct.unpack_from(f"{order}4I", body, 8)
            is_cell, is_sparse, is_complex = flags % 256 == 1, flags % 256 == 5, bool(flags & 0x800)
            # Flags, dimensions and name come first, and then cells, or indices and real and imaginary parts.
            found = _check_parts(body, order, depth + 1 if is_cell else _DEEPEST)
            if side_bytes < 8 or (not is_cell and found != 4 + 2 * is_sparse + is_complex):
                raise damaged("MATLAB")
        elif kind not in _PLAIN_TYPES and (kind != _ARRAY or depth == _DEEPEST):
            raise damaged("MATLAB")
        start, count = start + 8 + size + (-size % 8 if depth else 0), count + 1
    return count


def _matrices(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    return [name for name, shape in shapes.items() if len(shape) in (2, 3) and min(shape[:2]) > 1]


def _read_classic(source: InputFile) -> tuple[_MatlabForm, list[Any]]:
    content, limits = source.content, source.limits
    order = {b"IM": "<", b"MI": ">"}.get(content[126:_HEADER]) if 0 not in content[:4] else None
    elements, size = list(_elements(content, _HEADER, order)) if order else [], 0
    for start, stop, kind in elements:
        if kind == _COMPRESSED:
            size = check_deflated(memoryview(content)[start + 8 : stop], limits, size)
    # SciPy cannot list a file that has objects, so each variable is listed alone.
    files = [content[:_HEADER] + content[start:stop] for start, stop, _ in elements] or [content]
    found = {
        name: (index, shape, kind) for index, file in enumerate(files) for name, shape, kind in _listing(file)
    }

    def load(name: str) -> Any:
        index, shape, kind = found[name]
        limits.check_shape(*shape[:2]) if kind == "sparse" else limits.check_array(shape, 8)
        if order:
            try:
                _check_parts(memoryview(files[index])[_HEADER:], order, depth=0)
            except (struct.error, zlib.error):
                raise damaged("MATLAB") from None
        with parsing("MATLAB"):
            array: Any = loadmat(_file(files[index]), variable_names=[name])[name]
            if kind == "sparse":
                sparse.csc_matrix(array).check_format(full_check=True)
        # MATLAB stores whole-valued doubles in the smallest integer type that fits.
        return array.astype(kind) if kind in ("double", "single") and array.dtype.kind in "iu" else array

    shapes = {name: shape for name, (_, shape, kind) in found.items() if kind in _NUMERIC}
    name = choose_array(_matrices(shapes), source)
    array, index = load(name), found[name][0]
    vectors = {name for name, (_, _, kind) in found.items() if kind in (*_NUMERIC, "cell", "char")}
    labels = [
        next((axis for key in keys if key in vectors and (axis := _labels(load(key), size))), None)
        for keys, size in zip(LABEL_NAMES, array.shape, strict=False)
    ]
    around = (content[: elements[index][0]], content[elements[index][1] :]) if order == "<" else None
    return _MatlabForm(name, array, around), labels


def _listing(content: bytes) -> list[tuple[str, tuple[int, ...], str]]:
    listing = []
    with parsing("MATLAB"), suppress(TypeError):
        listing = whosmat(_file(content))
    return [entry for entry in listing if entry[0] and not entry[0].startswith("__")]


def _labels(array: Any, size: int) -> list[Any] | None:
    """Return a vector, cell array or character matrix as labels, if it has `size` entries."""
    if not isinstance(array, np.ndarray) or array.size != size or array.dtype.kind not in "iufUO":
        return None
    items = [np.asarray(item) for item in array.ravel()]
    if any(item.size != 1 or item.dtype.kind not in "iufU" for item in items):
        return None
    return [item.item().strip() if item.dtype.kind == "U" else item.item() for item in items]


def _read_hdf5(source: InputFile) -> tuple[_MatlabForm, list[Any]]:
    with needing("netcdf", "Files of MATLAB 7.3"):
        from subspan.io.formats.hdf5 import opened

    with opened(source.content, "MATLAB", source.limits) as file:
        with parsing("MATLAB"):
            classes = {
                name: bytes(item.attrs.get("MATLAB_class", b"")).decode() for name, item in file.items()
            }
            arrays = {name: file[name] for name in file if classes[name] in _NUMERIC}
            # HDF5 lists an array's axes in the opposite order.
            shapes = {name: getattr(item, "shape", ())[::-1] for name, item in arrays.items()}
        name = choose_array(_matrices(shapes), source)
        with parsing("MATLAB"):
            source.limits.check_array(shapes[name], arrays[name].dtype.itemsize)
            return _MatlabForm(name, arrays[name][()].T), [None, None]


CODEC = Codec(read, write, check)
