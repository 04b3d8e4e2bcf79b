"""Safe opening of HDF5 files, in which NetCDF-4 and MATLAB 7.3 store their arrays."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from subspan.errors import InputError
from subspan.io.formats.libraries import damaged, parsing
from subspan.io.limits import Limits

_MOST_OBJECTS = 100_000  # This bounds the time that the check of a file can take.
# HDF5 File Format Specification, III.E: a global heap and each of its objects have a 16-byte header ending in
# a size. Objects are padded to 8 bytes. Object 0 is free space, and its size includes its header.
_HEAP, _HEAP_HEADER = b"GCOL\x01", 16


@contextmanager
def opened(content: bytes, title: str, limits: Limits) -> Iterator[Any]:
    """Open a file after checking that it refers to no other, so that an upload cannot read server files."""
    with parsing(title):
        file = h5py.File(io.BytesIO(content), "r")
    with file:
        with parsing(title):
            size_bytes = file.id.get_create_plist().get_sizes()[1]
        if _has_endless_heap(content, size_bytes):
            raise damaged(title)
        with parsing(title):
            _check(file, limits)
        yield file


def _has_endless_heap(content: bytes, size_bytes: int) -> bool:
    """Detect a heap object of size zero, on which the library would loop forever. Heaps have no checksum."""

    def size_at(start: int) -> int:
        return int.from_bytes(content[start + 8 : start + 8 + size_bytes], "little")

    offset = 0
    while (start := content.find(_HEAP, offset)) >= 0:
        offset, stop = start + _HEAP_HEADER, start + size_at(start)
        while offset + _HEAP_HEADER <= stop <= len(content):
            size, is_free = size_at(offset), content[offset : offset + 2] == b"\0\0"
            step = (size if is_free else _HEAP_HEADER + size + -size % 8) % 2**64
            if not step:
                return True
            offset = min(offset + step, stop)
    return False


def _check(file: Any, limits: Limits) -> None:
    # Each group is queued with its ancestors, because a link may lead back to one of them.
    waiting: list[tuple[Any, tuple[Any, ...]]] = [(file, (file.id,))]
    count = 0
    while waiting:
        group, ancestors = waiting.pop()
        for name in group:
            is_inside = isinstance(group.get(name, getlink=True), h5py.HardLink | h5py.SoftLink)
            item: Any = group.get(name) if is_inside else None
            is_array = isinstance(item, h5py.Dataset)
            if not is_inside or (is_array and (item.external or item.is_virtual)):
                raise InputError("The file keeps data in other files. Save it as a self-contained file.")
            if is_array and item.chunks:
                limits.check("unpacked_bytes", item.dtype.itemsize * math.prod(item.chunks))
            if isinstance(item, h5py.Group):
                if item.id in ancestors:
                    raise InputError("The file's groups link to each other in a loop. Save the array alone.")
                waiting.append((item, (*ancestors, item.id)))
            if (count := count + 1) > _MOST_OBJECTS:
                raise InputError(f"The file has over {_MOST_OBJECTS:,} parts. Save the array alone.")
