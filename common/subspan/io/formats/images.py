"""Greyscale PNG and JPEG images. A pixel that is not fully opaque is missing."""

import io
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from subspan.arrays import Floats
from subspan.errors import InputError
from subspan.io.formats.arrays import as_stored, number_matrix, smallest_exact_type
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile
from subspan.io.formats.libraries import parsing
from subspan.wording import option

IN_COLOUR = "The image is in colour. Convert it to greyscale, or give each channel as an image."
_TRACE_OF_COLOUR = 4  # Out of 255. JPEG compression leaves this much colour in a grey picture.


class _PillowFormat(NamedTuple):
    # Image.open is avoided because it applies its own size limit, which the user cannot set.
    opener: Any
    depths: tuple[str, ...]
    save_options: dict[str, Any]


_PILLOW_FORMATS = {
    "png": _PillowFormat(PngImageFile, ("uint8", "uint16"), {}),
    "jpeg": _PillowFormat(JpegImageFile, ("uint8",), {"quality": 100}),
}


class Depth(NamedTuple):
    """The type of an image's pixels, which a result keeps in any image format that supports it.

    Attributes:
        details: Further information that only the input's own format can keep.
        stored: The type in the file, if the file stores rescaled values.
    """

    dtype: str
    details: Any = None
    stored: str | None = None


def read(source: InputFile) -> Decoded:
    with parsing(source.format.title):
        image = _PILLOW_FORMATS[source.format.name].opener(io.BytesIO(source.content))
    # Pillow would silently drop the low byte of each pixel.
    if image.format == "PNG" and source.content[24] == 16 and source.content[25] != 0 and not source.as_mask:
        raise InputError(
            "A 16-bit PNG with transparency or colour cannot be read exactly. "
            f"Save it as plain greyscale, and mark the gaps with {option('mask')}."
        )
    source.limits.check_shape(image.height, image.width)
    source.limits.check("values", image.width * image.height)
    pixels, dtype = grey_pixels(image, source)
    if source.as_mask and image.format == "JPEG":
        # JPEG leaves specks of grey around the edges of a mask.
        return Decoded(pixels > 127)
    return Decoded(pixels, Depth(dtype))


def write(output: OutputFile, file: IO[bytes]) -> None:
    image = Image.fromarray(as_stored(number_matrix(output), _depth(output)))
    image.save(file, output.format.title, **_PILLOW_FORMATS[output.format.name].save_options)


def grey_pixels(image: Any, source: InputFile) -> tuple[Floats, str]:
    """Return the pixels of a Pillow image, turned upright and with NaN where missing, and their type."""
    with parsing(source.format.title):
        image = ImageOps.exif_transpose(image)
        is_deep = image.mode.startswith(("I", "F"))
        image = image if is_deep else image.convert("RGBA")
    stored = np.asarray(image)
    if is_deep:
        pixels = stored.astype(np.float64)
        if isinstance(transparent := image.info.get("transparency"), int):
            pixels[stored == transparent] = np.nan
        return pixels, stored.dtype.name
    opaque = stored[..., 3] == 255
    if not source.as_mask and np.ptp(stored[..., :3], axis=2)[opaque].max(initial=0) > _TRACE_OF_COLOUR:
        raise InputError(IN_COLOUR)
    return np.where(opaque, np.asarray(image.convert("L"), dtype=np.float64), np.nan), "uint8"


def _depth(output: OutputFile) -> str:
    """Choose the type of the pixels: the input's, or else the smallest that holds the observed values."""
    depths, form = _PILLOW_FORMATS[output.format.name].depths, output.origin.form
    if isinstance(form, Depth) and form.dtype in depths:
        return form.dtype
    if dtype := smallest_exact_type(output, depths):
        return dtype
    raise InputError(
        f"A {output.format.title} image holds whole numbers from 0 to {np.iinfo(depths[-1]).max}, and the "
        "observed values do not fit those. Write a .tif file instead, or plot the result."
    )


CODEC = Codec(read, write, check=_depth)
