"""NetCDF and plain HDF5 files. Coordinates, fill values and packing follow the CF conventions."""

import contextlib
import io
import itertools
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import IO, Any

import h5py
import netCDF4
import numpy as np

from subspan.arrays import Floats
from subspan.data.labels import first_repeat, label_text
from subspan.errors import InputError
from subspan.io.formats import hdf5
from subspan.io.formats.arrays import (
    as_stored,
    choose_array,
    gap_mask,
    label_arrays,
    number_blocks,
    number_matrix,
)
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile, listed
from subspan.io.formats.libraries import damaged, parsing, scratch_path, silenced
from subspan.wording import option

_LIBRARY_LOCK = threading.RLock()  # The C library is not thread-safe.
# These attributes name the variables that only describe another variable.
_DESCRIBING = ("bounds", "climatology", "coordinates", "ancillary_variables", "cell_measures", "grid_mapping")
_CODED = ("flag_values", "flag_masks")  # A variable with one of these holds codes, and not quantities.
_MOST_CHARACTERS = 2**26  # This limits the total length of the labels along one dimension.


@dataclass(frozen=True, repr=False)
class _NetcdfForm:
    """A file, and the variables that were read from it.

    Attributes:
        names: One variable that is a matrix, or several one-dimensional variables that are its columns.
        order: For a matrix, its axes in the order stack, rows, columns.
    """

    content: bytes
    names: list[str]
    order: tuple[int, ...] = ()


def read(source: InputFile) -> Decoded:
    if not source.content.startswith(b"CDF"):
        with hdf5.opened(source.content, "NetCDF", source.limits):
            pass
    with _opened(source.content) as dataset:
        with parsing("NetCDF"):
            variables = _data_variables(dataset)
        ranks = {name: sum(size > 1 for size in variable.shape) for name, variable in variables.items()}
        matrices = [name for name, rank in ranks.items() if rank > 1]
        if not matrices:
            return _read_series({name: variables[name] for name in ranks if ranks[name] == 1}, source)
        if len(matrices) > 1 and source.options.values is None:
            matrices = [name for name in matrices if not _is_blank(variables[name], source)] or matrices
        name = choose_array(matrices, source)
        return _read_variable(name, variables[name], source)


def write(output: OutputFile, file: IO[bytes]) -> None:
    """Write the input with its gaps filled, or else a new file with "values", or "lower" and "upper"."""
    form = output.form
    if form is None:
        file.write(_new_file(output))
        return
    fills, stored = np.where(gap_mask(output), number_matrix(output), np.nan), {}
    with _opened(form.content) as dataset:
        for column, name in enumerate(form.names):
            variable = dataset[name]
            if form.order:
                shape = [variable.shape[axis] for axis in form.order]
                stack = np.full((math.prod(shape) // fills.size, *fills.shape), np.nan)
                stack[output.origin.page or 0] = fills
                whole = stack.reshape(shape).transpose(np.argsort(form.order))
            else:
                whole = fills[:, column].reshape(variable.shape)
            stored[name] = _Packing(variable).insert(_raw(variable), whole)
    file.write(_replaced(form.content, stored))


@contextmanager
def _opened(content: bytes) -> Iterator[Any]:
    with _LIBRARY_LOCK, silenced():
        with parsing("NetCDF"):
            dataset = netCDF4.Dataset("input.nc", memory=content)
        with dataset:
            yield dataset


def _values(variable: Any, source: InputFile) -> Floats:
    source.limits.check_array(variable.shape, 8)
    # The classic formats are not compressed, and the library invents the values that a short file lacks.
    if source.content.startswith(b"CDF") and variable.size * variable.dtype.itemsize > len(source.content):
        raise damaged("NetCDF")
    with parsing("NetCDF"):
        # The library would compare such a range with the stored numbers, and mask most of the values.
        if (packing := _Packing(variable)).has_unpacked_range:
            return packing.unpack(_raw(variable))
        return np.ma.filled(np.ma.asarray(variable[...]).astype(np.float64), np.nan)


def _is_blank(variable: Any, source: InputFile) -> bool:
    """Return whether a small variable holds no values. A large one is not read just to find out."""
    return math.prod(variable.shape) <= 2**16 and bool(np.isnan(_values(variable, source)).all())


def _read_variable(name: str, variable: Any, source: InputFile) -> Decoded:
    names, options = variable.dimensions, source.options
    sides = [
        [part.strip() for text in side for part in text.split(",")]
        for side in (options.rows, options.columns)
    ]
    chosen = [part for side in sides for part in side]
    if not set(chosen) <= set(names) or len(set(chosen)) < len(chosen):
        raise InputError(f"Give {option('rows')} and {option('columns')} different ones of {listed(names)}.")
    rows, columns = ([names.index(part) for part in side] for side in sides)
    rest = [axis for axis, size in enumerate(variable.shape) if size > 1 and axis not in rows + columns]
    if not chosen:
        rows, columns = rest[-2:-1], rest[-1:]
    rows, columns = rows or rest, columns or rest
    stack = [axis for axis in range(len(names)) if axis not in rows + columns]
    height, width = (math.prod(variable.shape[axis] for axis in side) for side in (rows, columns))
    source.limits.check_shape(height, width)
    if not math.prod(variable.shape):
        raise InputError(f"The variable {name!r} has no values. Export it again.")
    order = (*stack, *rows, *columns)
    pages = _values(variable, source).transpose(order).reshape(-1, height, width)
    labels = [_axis_labels(variable, side) for side in (rows, columns)]
    stacked = next((names[axis] for axis in stack if variable.shape[axis] > 1), None)
    form = _NetcdfForm(source.content, [name], order)
    return Decoded(pages if stacked else pages[0], form, labels, stack_dimension=stacked)


def _read_series(variables: dict[str, Any], source: InputFile) -> Decoded:
    """Read a station's file, in which the variables along the longest dimension are the columns."""
    use, ignore = (
        {name for text in names for name in text.split(",")}
        for names in (source.options.use, source.options.ignore)
    )
    if unknown := (use | ignore) - set(variables):
        raise InputError(f"There is no variable {listed(sorted(unknown))}. The file has {listed(variables)}.")
    variables = {
        name: variables[name] for name in variables if name in (use or variables) and name not in ignore
    }
    along = {name: series.dimensions[int(np.argmax(series.shape))] for name, series in variables.items()}
    longest = max(variables, key=lambda name: max(variables[name].shape), default="")
    names = [name for name in variables if along[name] == along[longest]]
    if len(names) < 2:
        raise InputError(
            "The file holds no matrix: no variable of two dimensions, and no two along one. Coordinates and "
            "flags do not count. Export the measurements too."
        )
    first = variables[names[0]]
    source.limits.check_array((max(first.shape), len(names)), 8)
    values = np.column_stack([_values(variables[name], source).ravel() for name in names])
    labels = [_axis_labels(first, [int(np.argmax(first.shape))]), names]
    return Decoded(values, _NetcdfForm(source.content, names), labels)


def _replaced(content: bytes, stored: dict[str, Any]) -> bytes:
    """Return the file with the stored numbers of some variables replaced, and everything else unchanged."""
    if not content.startswith(b"CDF"):
        with h5py.File(whole := io.BytesIO(content), "r+") as file:
            for name, array in stored.items():
                # A variable that shares a dimension's name without being its coordinate is stored with a
                # prefix.
                group, slash, leaf = name.rpartition("/")
                target = file.get(f"{group}{slash}_nc4_non_coord_{leaf}", file[name])
                if target.shape != array.shape:
                    target.resize(array.shape)
                target[...] = array
        return whole.getvalue()
    with _LIBRARY_LOCK, scratch_path() as path:
        path.write_bytes(content)
        with netCDF4.Dataset(path, "r+") as dataset:
            dataset.set_auto_maskandscale(False)
            for name, array in stored.items():
                dataset[name][...] = array
        return path.read_bytes()


def _new_file(output: OutputFile) -> bytes:
    sides = zip(("row", "column"), output.observations.shape, label_arrays(output.observations), strict=True)
    with _LIBRARY_LOCK:
        dataset = netCDF4.Dataset("output.nc", "w", memory=1)
        for name, size, labels in sides:
            dataset.createDimension(name, size)
            if labels is not None:
                is_text = labels.dtype.kind == "U"
                coordinate = dataset.createVariable(name, str if is_text else labels.dtype, (name,))
                coordinate[:] = labels.astype(object) if is_text else labels
        names = ("values",) if output.matrix else ("lower", "upper")
        for name in names:
            dataset.createVariable(name, "f8", ("row", "column"), fill_value=np.nan)
        for block in number_blocks(output):
            parts = (block.filled,) if output.matrix else (block.lower, block.upper)
            for name, part in zip(names, parts, strict=True):
                dataset[name][block.start : block.start + len(block.filled)] = part
        return bytes(dataset.close())


def _data_variables(group: Any) -> dict[str, Any]:
    """Return the numeric variables of a group and its subgroups, leaving out coordinates and flags."""
    variables = group.variables
    describing = {
        name
        for member in variables.values()
        for key in _DESCRIBING
        for name in str(_attribute(member, key, "")).split()
    }
    found = {
        f"{group.path}/{name}".lstrip("/"): member
        for name, member in variables.items()
        if _kind(member) in "iuf" and member.dimensions != (name,) and name not in describing
        if not set(_CODED) & set(member.ncattrs())
    }
    for child in group.groups.values():
        found |= _data_variables(child)
    return found


def _axis_labels(variable: Any, axes: list[int]) -> list[Any] | None:
    """Return the labels along some axes. Those of several axes are joined, as in "52.5/13.25"."""
    with parsing("NetCDF"):
        found = [_coordinate(variable.get_dims()[axis]) for axis in axes]
    if len(found) == 1 or all(labels is None for labels in found):
        return found[0] if found else None
    texts = [
        map(label_text, labels or range(variable.shape[axis]))
        for labels, axis in zip(found, axes, strict=True)
    ]
    return ["/".join(parts) for parts in itertools.product(*texts)]


class _Packing:
    """How a variable stores its values: value = stored × scale_factor + add_offset.

    Attributes:
        valid: The lowest and the highest stored number that is a value.
        codes: The stored numbers that mark a gap.
        has_unpacked_range: Whether the file states the valid range as values. CF asks for stored numbers, but
            many files give it the type of `scale_factor`, and netCDF-Java then reads it as values.
    """

    def __init__(self, variable: Any) -> None:
        dtype = np.dtype(variable.dtype)
        self._is_unsigned = dtype.kind == "i" and str(_attribute(variable, "_Unsigned")).lower() == "true"

        def numbers(name: str, default: Any) -> Any:
            value = np.ravel(_attribute(variable, name, default))
            value = value if value.dtype.kind in "iuf" else np.ravel(default)
            return self._unsigned(value) if value.dtype == dtype else value

        self.scale, self.offset = numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0]
        default_code = netCDF4.default_fillvals[dtype.str[1:]]
        self.codes = [*numbers("_FillValue", default_code), *numbers("missing_value", [])]
        stated = [numbers(name, []) for name in ("valid_range", "valid_min", "valid_max")]
        self.has_unpacked_range = (
            dtype.kind in "iu"
            and "f" in (self.scale.dtype.kind, self.offset.dtype.kind)
            and any(len(limits) and limits.dtype.kind == "f" for limits in stated)
        )
        ends = [numbers("valid_min", -math.inf)[0], numbers("valid_max", math.inf)[0]]
        self.valid = numbers("valid_range", ends)[[0, -1]]
        if self.has_unpacked_range:
            self.valid = np.sort(np.round((self.valid - self.offset) / self.scale))

    def _unsigned(self, raw: Any) -> Any:
        return raw.view(raw.dtype.str.replace("i", "u")) if self._is_unsigned else raw

    def unpack(self, raw: Any) -> Floats:
        """Convert stored numbers to values, with NaN for a gap."""
        stored = self._unsigned(raw)
        is_value = (self.valid[0] <= stored) & (stored <= self.valid[1]) & ~np.isin(stored, self.codes)
        return np.where(is_value, stored * self.scale + self.offset, np.nan).astype(np.float64)

    def insert(self, raw: Any, fills: Floats) -> Any:
        """Store the `fills` that are not NaN in `raw`, within the valid range and off the codes."""
        stored, where = self._unsigned(raw), ~np.isnan(fills)
        new = as_stored(((fills[where] - self.offset) / self.scale).clip(*self.valid), stored.dtype)
        if stored.dtype.kind != "f":
            # A fill that lands on a code is moved towards the middle of the range, where there are no codes.
            kind = np.iinfo(stored.dtype)
            is_high = new > (max(float(self.valid[0]), kind.min) + min(float(self.valid[1]), kind.max)) / 2
            for _ in self.codes:
                taken = np.isin(new, self.codes)
                new[taken & is_high] -= 1
                new[taken & ~is_high] += 1
        stored[where] = new
        return raw


def _raw(variable: Any) -> Any:
    """Return a variable's numbers as they are stored."""
    variable.set_auto_maskandscale(False)
    return np.array(variable[...])


def _attribute(variable: Any, name: str, default: Any = None) -> Any:
    return variable.getncattr(name) if name in variable.ncattrs() else default


def _kind(variable: Any) -> str:
    """Return NumPy's letter for a variable's type, with "U" for strings and "O" for user-defined types."""
    return "U" if variable.dtype is str else getattr(variable.datatype, "kind", "O")


def _coordinate(dimension: Any) -> list[Any] | None:
    """Return a dimension's labels, from its coordinate variable or else from one of names or times."""
    variables, size = dimension.group().variables, len(dimension)
    along = {
        name: variable
        for name, variable in variables.items()
        if variable.dimensions[:1] == (dimension.name,)
        and (
            variable.ndim == 1
            or (
                variable.ndim == 2
                and _kind(variable) == "S"
                and math.prod(variable.shape) <= _MOST_CHARACTERS
            )
        )
    }
    for name in sorted(along, key=lambda name: name != dimension.name):
        variable = along[name]
        if (
            name == dimension.name
            or _kind(variable) in "SU"
            or " since " in str(_attribute(variable, "units"))
        ):
            labels = _read_labels(variable)
            if len(labels) == size and None not in labels and not first_repeat(list(map(label_text, labels))):
                return labels
    return None


def _read_labels(variable: Any) -> list[Any]:
    variable.set_auto_chartostring(False)
    values, units = variable[...], str(_attribute(variable, "units"))
    if _kind(variable) == "S":
        rows = np.ma.filled(values, b"").reshape(len(values), -1)
        return [b"".join(row).decode(errors="replace").strip() for row in rows]
    if _kind(variable) == "O" or np.ma.is_masked(values):
        return []
    if " since " in units:
        with contextlib.suppress(ValueError, OverflowError, TypeError):
            moments: Any = netCDF4.num2date(values, units, _attribute(variable, "calendar", "standard"))
            return [_time_label(value) for value in np.ravel(moments)]
    # Going through text keeps a single-precision 0.1 from becoming 0.10000000149.
    return [float(str(value)) for value in values] if values.dtype.kind == "f" else list(values.tolist())


def _time_label(moment: Any) -> str:
    """Format a time to the nearest second. It stays text, since a model's calendar may have 30 February."""
    text = (moment + timedelta(microseconds=500_000)).strftime("%Y-%m-%d %H:%M:%S")
    return str(text.removesuffix(":00").removesuffix(" 00:00"))


CODEC = Codec(read, write)
