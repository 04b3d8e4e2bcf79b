"""NIfTI images. A volume is a stack of slices along its third axis. The header's free text is dropped."""

import io
import math
from dataclasses import dataclass
from typing import IO, Any

import nibabel
import numpy as np

from subspan.errors import InputError
from subspan.io.formats.arrays import as_stored, gap_mask, number_matrix
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile
from subspan.io.formats.images import Depth
from subspan.io.formats.libraries import damaged, parsing, silenced

# Converters put names, dates and whole DICOM headers in these fields, and in the header's extensions.
_FREE_TEXT = ("descrip", "aux_file", "intent_name", "db_name", "data_type", "unused_str")
_LONGEST_SIDE = 2**15 - 1  # This is the limit of NIfTI-1.


@dataclass(frozen=True, repr=False)
class _Volume:
    """The header without its free text, and the stored numbers with shape (rows, columns, slices)."""

    header: Any
    stored: Any


def read(source: InputFile) -> Decoded:
    content = source.content
    kind: Any = nibabel.Nifti1Header if content[344:347] == b"n+1" else nibabel.Nifti2Header
    with silenced(nibabel.imageglobals.logger), parsing("NIfTI", private=True):
        header = kind(content[: kind.sizeof_hdr])
        shape, dtype, start = header.get_data_shape(), header.get_data_dtype(), header.get_data_offset()
        slope, intercept = _scale(header)
    if dtype.kind not in "iuf" or len(shape) < 2:
        raise InputError("The image does not hold planes of real numbers. Save it as greyscale.")
    source.limits.check_array(shape, dtype.itemsize)
    source.limits.check_shape(*shape[:2])
    start = max(start, kind.single_vox_offset)
    if min(shape) < 1 or start + math.prod(shape) * dtype.itemsize > len(content):
        raise damaged("NIfTI")
    # A single slice may lie in any plane.
    sides = [size for size in shape if size > 1]
    plane = sides if len(sides) == 2 else shape[:2]
    stored = np.frombuffer(content, dtype, math.prod(shape), start).reshape((*plane, -1), order="F")
    for name in set(_FREE_TEXT).intersection(header.keys()):
        header[name] = b""
    with np.errstate(invalid="ignore", over="ignore"):
        slices = np.moveaxis(stored, 2, 0).astype(np.float64) * slope + intercept
    depth = Depth(dtype.name if (slope, intercept) == (1, 0) else "float64", _Volume(header, stored))
    return Decoded(slices[0] if len(slices) == 1 else slices, depth)


def write(output: OutputFile, file: IO[bytes]) -> None:
    """Write the input's whole volume with one slice filled, or else a new image of one slice."""
    pixels = number_matrix(output)
    if output.form is None:
        kind: Any = nibabel.Nifti1Image if max(pixels.shape) <= _LONGEST_SIDE else nibabel.Nifti2Image
        file.write(kind(pixels, np.eye(4)).to_bytes())
        return
    header, stored = output.form.details.header.copy(), output.form.details.stored.copy(order="F")
    (slope, intercept), gaps = _scale(header), gap_mask(output)
    stored[..., output.origin.page or 0][gaps] = as_stored((pixels[gaps] - intercept) / slope, stored.dtype)
    header.set_data_offset(header.single_vox_offset)
    header.write_to(start := io.BytesIO())
    file.write(start.getvalue().ljust(header.single_vox_offset, b"\0"))
    file.write(stored.tobytes(order="F"))


def _scale(header: Any) -> tuple[float, float]:
    slope, intercept = header.get_slope_inter()
    return 1.0 if slope is None else slope, intercept or 0.0


CODEC = Codec(read, write)
