"""Greyscale TIFF images of any depth. Several pages are several matrices."""

import contextlib
import importlib.util
import io
import logging
from typing import IO, Any, NamedTuple

import numpy as np
import tifffile
from PIL.TiffImagePlugin import TiffImageFile

from subspan.arrays import Floats
from subspan.errors import InputError
from subspan.io.formats.arrays import as_stored, number_matrix
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile
from subspan.io.formats.images import IN_COLOUR, Depth, grey_pixels
from subspan.io.formats.libraries import damaged, parsed, parsing, silenced

_NO_DATA, _ORIENTATION = 42113, 274
# These tags hold GeoTIFF's georeferencing, and GDAL's scale and missing-value code.
_KEPT_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, _NO_DATA)
# For each orientation: whether to transpose, and the steps along the rows and the columns.
_UPRIGHT = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1), 7: (1, -1, -1)}
_UPRIGHT[8] = (1, -1, 1)
_EXACT_IN_PILLOW = ("int8", "uint16", "int16", "uint32", "int32", "float32")


class _Tags(NamedTuple):
    """The arguments of `tifffile.imwrite` that preserve the input's tags."""

    photometric: str = "minisblack"
    extratags: tuple[Any, ...] = ()


def read(source: InputFile) -> Decoded:
    with silenced(logging.getLogger("tifffile")):
        with parsing("TIFF"):
            file = tifffile.TiffFile(io.BytesIO(source.content))
        pages: list[Any] = []
        page: Any
        size = 0
        for page in parsed("TIFF", file.pages):
            with parsing("TIFF"):
                height, width, size = int(page.imagelength), int(page.imagewidth), size + int(page.size)
                source.limits.check("unpacked_bytes", int(np.prod(page.chunks, dtype=float)))
                # Thumbnails and a map's overviews repeat a page at a smaller size.
                pages += [] if page.is_reduced and pages else [page]
            source.limits.check_shape(height, width)
            source.limits.check("values", size // max(1, min(4, page.samplesperpixel)))
        if not pages or pages[0].dtype is None:
            raise damaged("TIFF", "no image of a known type")
        planes = [_pixels(page, source) for page in pages]
    if len({plane.shape for plane in planes}) > 1:
        raise InputError("The pages differ in size. Save each as a file of its own, in one folder.")
    return Decoded(planes[0] if len(planes) == 1 else np.stack(planes), _form(pages[0]))


def write(output: OutputFile, file: IO[bytes]) -> None:
    form = output.origin.form
    dtype = form.dtype if isinstance(form, Depth) else "float32"
    tags = output.form.details if output.form else _Tags()
    pixels = as_stored(number_matrix(output), dtype)
    tifffile.imwrite(whole := io.BytesIO(), pixels, metadata=None, **tags._asdict())
    file.write(whole.getbuffer())


def _is_shallow(page: Any) -> bool:
    """Return whether a page has at most 8 bits a sample. Pillow reads those exactly, palettes included."""
    return page.dtype in (np.uint8, np.bool_)


def _form(page: Any) -> Depth:
    with parsing("TIFF"):
        kept = [tag for code in _KEPT_TAGS if (tag := page.tags.get(code))]
        extra = tuple((tag.code, int(tag.dtype), tag.count, tag.value, True) for tag in kept)
    is_inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not _is_shallow(page)
    tags = _Tags("miniswhite" if is_inverted else "minisblack", extra)
    return Depth("uint8" if _is_shallow(page) else page.dtype.name, tags)


def _pixels(page: Any, source: InputFile) -> Floats:
    has_bands = page.photometric == tifffile.PHOTOMETRIC.MINISBLACK and page.samplesperpixel > 2
    if _is_shallow(page) and not has_bands:
        pixels = grey_pixels(_by_pillow(page, source), source)[0]
    else:
        pixels = _deep_pixels(page, source)
    with contextlib.suppress(TypeError, ValueError), np.errstate(over="ignore"):
        code = float(str(page.tags.valueof(_NO_DATA)).replace(",", "."))
        pixels[(pixels == code) | (pixels == float(np.float32(code)))] = np.nan
    return pixels


def _by_pillow(page: Any, source: InputFile) -> Any:
    with parsing("TIFF"):
        image = TiffImageFile(io.BytesIO(source.content))
        image.seek(page.index)
    return image


def _deep_pixels(page: Any, source: InputFile) -> Floats:
    if page.dtype is None or page.dtype.kind not in "iuf" or page.imagedepth != 1:
        raise InputError("The image does not hold a plane of real numbers. Save it as greyscale.")
    if not _can_decode(page):
        if page.samplesperpixel != 1 or page.dtype.name not in _EXACT_IN_PILLOW:
            raise InputError("The image's compression needs one more package. Run: pip install imagecodecs")
        # For int8 and uint32, Pillow returns the right bits with the wrong sign, which the cast corrects.
        pixels, dtype = grey_pixels(_by_pillow(page, source), source)
        return pixels if dtype == "float32" else pixels.astype(np.int64).astype(page.dtype).astype(np.float64)
    with parsing("TIFF"):
        stored = page.asarray(squeeze=False, maxworkers=1)
        samples = np.moveaxis(stored[:, 0], 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        has_alpha = tuple(page.extrasamples)[-1:] in ((1,), (2,)) and samples.shape[2] > 1
        transposed, down, across = _UPRIGHT.get(page.tags.valueof(_ORIENTATION), (0, 1, 1))
    opaque = np.ones(samples.shape[:2], bool)
    if has_alpha:
        opaque = samples[..., -1] >= (1 if page.dtype.kind == "f" else np.iinfo(page.dtype).max)
        samples = samples[..., :-1]
    channels = samples[opaque]
    if not source.as_mask and not np.array_equal(channels.min(axis=1), channels.max(axis=1), equal_nan=True):
        raise InputError(IN_COLOUR)
    with np.errstate(invalid="ignore"):
        pixels = np.where(opaque, samples.max(axis=2).astype(np.float64), np.nan)
    return (pixels.T if transposed else pixels)[::down, ::across]


def _can_decode(page: Any) -> bool:
    """Return whether tifffile can decode a page. LZW, float predictors and odd depths need imagecodecs."""
    is_plain = page.compression in (1, 8, 32773, 32946, 34925) and page.predictor in (1, 2)
    has_plain_depth = page.bitspersample in (8, 16, 32, 64)
    return (is_plain and has_plain_depth) or bool(importlib.util.find_spec("imagecodecs"))


CODEC = Codec(read, write)
