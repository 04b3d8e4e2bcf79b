"""Matrix Market files. The entries that a file lists are the observed ones."""

import io
import re
from typing import IO

from scipy.io import mminfo, mmread

from subspan.data.conversion import as_observations
from subspan.errors import InputError
from subspan.io.formats.arrays import number_blocks, number_matrix
from subspan.io.formats.base import Codec, Decoded, InputFile, OutputFile
from subspan.io.formats.libraries import parsing

_REAL = rb"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|nan|inf(?:inity)?)"
_HEAD = re.compile(rb"(?:[ \t\r]*+(?:%.*)?\n)*+.*")


def read(source: InputFile) -> Decoded:
    """Read the matrix. Its form is the file's kind of storage, "coordinate" or "array"."""
    content, limits = source.content.removeprefix(b"\xef\xbb\xbf"), source.limits
    with parsing("Matrix Market"):
        height, width, entries, storage, field, _ = mminfo(io.BytesIO(content))
    limits.check_shape(height, width)
    limits.check("values", entries)
    if field in ("pattern", "complex"):
        raise InputError(f"The file holds a {field} matrix. Give one of real or integer values.")
    _check_entries(content, storage, whole="integer" in field)
    if entries > 2 * len(content):
        raise InputError(f"The file declares {entries:,} entries but holds fewer. Export it again.")
    with parsing("Matrix Market"):
        matrix = mmread(io.BytesIO(content + b"\n"))
    return Decoded(as_observations(matrix), storage)


def _check_entries(content: bytes, storage: str, *, whole: bool) -> None:
    """Refuse malformed entries, since SciPy would read "1,5" as 1 and ignore the rest of the line."""
    entry = rb"(?:\d++[ \t]++){2}" * (storage == "coordinate") + (rb"[-+]?\d++(?:\.0*+)?" if whole else _REAL)
    head = _HEAD.match(content)
    strays = re.compile(rb"(?im)^(?![ \t]*+(?:%b)?[ \t\r]*+$).+" % entry)
    if stray := strays.search(content, head.end() if head else 0):
        line = content.count(b"\n", 0, stray.start()) + 1
        wanted = "a row, a column and " * (storage == "coordinate") + f"one {'whole ' * whole}number"
        raise InputError(f"Line {line} should hold {wanted}. Fix that line.")


def write(output: OutputFile, file: IO[bytes]) -> None:
    (height, width), storage = output.observations.shape, output.form or "coordinate"
    file.write(f"%%MatrixMarket matrix {storage} real general\n".encode())
    if storage == "array":
        # This storage goes column by column. The input held every cell too, so the matrix fits in memory.
        file.write(f"{height} {width}\n".encode())
        for column in number_matrix(output).T:
            file.write("".join(f"{value!r}\n" for value in column.tolist()).encode())
        return
    file.write(f"{height} {width} {height * width}\n".encode())
    rows = (row for block in number_blocks(output) for row in block.filled)
    for row, values in enumerate(rows, start=1):
        entries = enumerate(values.tolist(), start=1)
        file.write("".join(f"{row} {column} {value!r}\n" for column, value in entries).encode())


CODEC = Codec(read, write)
