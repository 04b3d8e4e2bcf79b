"""Open a file or a folder for reading in batches, if its format allows that."""

import os
import re
from pathlib import Path

from subspan.io.batches.base import BatchedTable
from subspan.io.formats.libraries import parsing
from subspan.io.options import ReadOptions
from subspan.io.places import Place
from subspan.io.registry import EXTENSIONS, split_extension
from subspan.io.unpacking import is_auxiliary, unpacking
from subspan.settings import Settings

TEXT_FORMATS = ("csv", "tsv")
BATCH_FORMATS = (*TEXT_FORMATS, "parquet")
_START = 4096  # This many bytes show whether a file is text.


def format_of(name: str) -> str | None:
    """Return the format that a file's name stands for, if that can be read and written in batches."""
    extension, packing = split_extension(name)
    found = EXTENSIONS[extension].name if extension in EXTENSIONS else None
    is_possible = found in TEXT_FORMATS and packing != ".zip" if packing else found in BATCH_FORMATS
    return found if is_possible else None


def open_batched(place: Place, options: ReadOptions, settings: Settings | None) -> BatchedTable | None:
    """Open a CSV, TSV or Parquet file, or a folder of Parquet files with the same columns. Else return None.

    Raises:
        InputError: The start of the file cannot be read.
    """
    is_long = options.layout == "long" or options.columns or options.values or options.fold
    if (path := place.path) is None or is_long or options.query or options.sheet:
        return None
    files = parquet_files(path) if place.is_folder else [path] * os.path.isfile(path)  # noqa: PTH113 (it never raises)
    if not files or not os.access(files[0], os.R_OK) or (format := format_of(files[0].name)) is None:
        return None
    if format == "parquet":
        from subspan.io.batches.parquet import ParquetTable

        table = ParquetTable(path, files, options, settings)
        return table if table.has_one_header else None
    from subspan.io.batches.delimited import DelimitedTable

    return DelimitedTable(path, format, options, settings) if _is_plain_text(path) else None


def parquet_files(folder: Path) -> list[Path]:
    """List a folder's files, and those of partitions such as year=2024, if all of the data is Parquet.

    Files are in the order of the numbers in their names, so that part.10 follows part.9 as it does in Dask.
    """
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if "=" in name]
        found += [Path(parent, name) for name in names if not (is_auxiliary(name) or name.startswith("_"))]
    data = [path for path in found if split_extension(path.name)[0] in EXTENSIONS]
    return sorted(data, key=_natural) if all(format_of(path.name) == "parquet" for path in data) else []


def _natural(path: Path) -> list[str | int]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _is_plain_text(path: Path) -> bool:
    """Tell whether a file has lines of text. UTF-16 and most binary formats have zero bytes."""
    with path.open("rb") as raw, unpacking(raw) as file, parsing("compressed"):
        start = file.read(_START)
    return bool(start.strip()) and b"\0" not in start and not start.lstrip().startswith((b"{", b"[", b"<"))
