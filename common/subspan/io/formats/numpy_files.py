"""NumPy's .npy and .npz files, and SciPy's sparse .npz files. Nothing is ever unpickled."""

import io
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from subspan.data.conversion import as_observations
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.io.formats.arrays import LABEL_NAMES, choose_array, label_arrays, named_arrays, result_type
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile
from subspan.io.formats.libraries import parsing
from subspan.io.limits import Limits
from subspan.io.unpacking import open_zip


@dataclass(frozen=True)
class _NumpyForm:
    """The type of a file's numbers, and the names of the arrays that hold its values and its labels."""

    dtype: str = "<f8"
    name: str = "values"
    label_names: tuple[str, str] = ("row_labels", "column_labels")
    sparse: bool = False


def read(source: InputFile) -> Decoded:
    if source.format.name == "npz":
        return _read_archive(source)
    array = _load_array(io.BytesIO(source.content), source.limits)
    return Decoded(array, _NumpyForm(result_type(array)))


def write(output: OutputFile, file: IO[bytes]) -> None:
    """Write the matrix or its intervals. In an .npy file the lower bounds are stacked on the upper ones."""
    form, shape = output.form or _NumpyForm(), output.observations.shape
    if output.format.name == "npz":
        _write_archive(output, form, file)
    else:
        blocks = chain.from_iterable(named_arrays(output).values())
        _stream_array(file, shape if output.matrix else (2, *shape), form.dtype, blocks)


def _read_archive(source: InputFile) -> Decoded:
    archive = open_zip(source.content, source.limits, "NumPy")
    members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
    shapes = {name: _read_header(archive.open(member))[0] for name, member in members.items()}

    def load(name: str) -> Any:
        return _load_array(archive.open(members[name]), source.limits)

    if {"format", "shape", "data"} <= set(members):
        for shape in shapes.values():
            source.limits.check("values", int(np.prod(shape, dtype=float)))
        return Decoded(_read_sparse(source, load("shape")), _NumpyForm(sparse=True))
    name = choose_array([name for name, shape in shapes.items() if len(shape) in (2, 3)], source)
    array = load(name)
    found = [next((key for key in keys if len(shapes.get(key, ())) == 1), None) for keys in LABEL_NAMES]
    form = _NumpyForm(result_type(array), name, (found[0] or "row_labels", found[1] or "column_labels"))
    return Decoded(array, form, [None if key is None else _as_labels(load(key)) for key in found])


def _write_archive(output: OutputFile, form: _NumpyForm, file: IO[bytes]) -> None:
    height, width = shape = output.observations.shape
    with zipfile.ZipFile(file, "w") as archive:
        if form.sparse:
            _add(archive, "data", (height * width,), "<f8", named_arrays(output)["values"])
            _add(archive, "indices", (height * width,), "<i4", (np.arange(width) for _ in range(height)))
            _add(archive, "indptr", (height + 1,), "<i8", [np.arange(height + 1) * width])
            _add(archive, "shape", (2,), "<i8", [shape])
            _add(archive, "format", (), "|S3", [b"csr"])
            return
        for name, blocks in named_arrays(output, form.name).items():
            _add(archive, name, shape, form.dtype, blocks)
        for name, labels in zip(form.label_names, label_arrays(output.observations), strict=True):
            if labels is not None:
                _add(archive, name, labels.shape, labels.dtype.str, [labels])


def _as_labels(array: Any) -> list[Any]:
    return list(array.astype("datetime64[us]").tolist() if array.dtype.kind == "M" else array.tolist())


def _read_sparse(source: InputFile, shape: Any) -> Observations:
    from scipy import sparse

    if shape.shape != (2,) or shape.dtype.kind not in "iu":
        raise InputError("The sparse array is not a matrix. Give one with rows and columns.")
    source.limits.check_shape(*map(int, shape))
    with parsing("sparse .npz"):
        matrix = sparse.load_npz(io.BytesIO(source.content))
        # SciPy's compiled code trusts the indices.
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return as_observations(matrix)


def _add(
    archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], dtype: str, blocks: Iterable[Any]
) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        _stream_array(member, shape, dtype, blocks)


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    """Return an array's shape and type without loading it."""
    with parsing("NumPy"):
        parse = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = parse(stream)
    return shape, dtype


def _load_array(stream: IO[bytes], limits: Limits) -> Any:
    shape, dtype = _read_header(stream)
    if dtype.hasobject:
        raise InputError(
            "An array holds Python objects, which are unsafe to load. "
            "Save values with astype(float) and labels with astype(str)."
        )
    limits.check_array(shape, dtype.itemsize)
    stream.seek(0)
    with parsing("NumPy"):
        return npy.read_array(stream, allow_pickle=False)


def _stream_array(file: IO[bytes], shape: tuple[int, ...], dtype: str, blocks: Iterable[Any]) -> None:
    npy.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": shape})
    for block in blocks:
        file.write(np.asarray(block, dtype=dtype).tobytes())


CODEC = Codec(read, write)
