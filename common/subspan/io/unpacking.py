"""Opening compressed files without trusting what they say of their size, and packing results again."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from subspan.data.labels import quoted
from subspan.errors import InputError
from subspan.io.formats.base import listed
from subspan.io.formats.libraries import parsing
from subspan.io.limits import Limits
from subspan.io.registry import EXTENSIONS, FORMATS, refuse_unsupported, split_extension, starts
from subspan.wording import option

CHUNK = 2**22

_NOTE = re.compile(r"(?:read_?me|licen[cs]e|notes|citation|terms)(?:\.(?:txt|md))?")
_METADATA = re.compile(r"(?i)metadat(?:a|en)[_ -].*|.*[_ -]metadata\.\w+")


class _Stream(NamedTuple):
    title: str
    recognises: Callable[[bytes], bool]
    reader: Callable[[IO[bytes]], Any]
    writer: Callable[[IO[bytes]], Any]


_STREAMS = {
    ".gz": _Stream(
        "gzip",
        starts(rb"\x1f\x8b"),
        gzip.open,
        lambda file: gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0),
    ),
    ".bz2": _Stream("bzip2", starts(rb"BZh\d1AY&SY"), bz2.open, partial(bz2.open, mode="wb")),
    ".xz": _Stream("xz", starts(rb"\xfd7zXZ\0"), lzma.open, partial(lzma.open, mode="wb", preset=1)),
}


class Unpacked(NamedTuple):
    """A file without its wrapper. `packing` is the wrapper's extension, and `member` the name in a zip."""

    content: bytes
    packing: str = ""
    member: str | None = None


def unpack(content: bytes, limits: Limits, choice: str | None = None) -> Unpacked:
    """Take off one wrapper, if there is one. `choice` may name a member of a zip archive."""
    for packing, stream in _STREAMS.items():
        if stream.recognises(content):
            return Unpacked(_inflate(content, stream, limits), packing)
    is_format = (entry.recognises and entry.recognises(content) for entry in FORMATS.values())
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")) or any(is_format):
        return Unpacked(content)
    refuse_unsupported(content, "")
    archive = open_zip(content, limits, "zip")
    member = _choose_member(archive, choice)
    return Unpacked(archive.read(member), ".zip", member)


@contextmanager
def packed(file: IO[bytes], packing: str, member: str) -> Iterator[IO[bytes]]:
    """A stream that writes into `file` through the wrapper `packing`, if that names one."""
    if packing == ".zip":
        with (
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open(member, "w", force_zip64=True) as stream,
        ):
            yield stream
    elif packing:
        with _STREAMS[packing].writer(file) as stream:
            yield stream
    else:
        yield file


def open_zip(content: bytes, limits: Limits, title: str) -> zipfile.ZipFile:
    """An archive whose members have all been shown to unpack to the sizes that they declare."""
    with parsing(title):
        archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check("unpacked_bytes", sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        if member.flag_bits & 1:
            raise InputError("The archive has a password. Unpack it, and give the file inside.")
        # Python unpacks the other methods without a bound.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("The archive is damaged, or packed in an unusual way. Unpack it first.")
        with parsing(title), archive.open(member) as stream:
            while stream.read(CHUNK):
                pass
    return archive


def is_aside(name: str) -> bool:
    """Whether a file of a folder or an archive is hidden, or is a note on the others."""
    return name.startswith((".", "~$")) or bool(_NOTE.fullmatch(name.lower()))


def names_member(choice: str | None, member: str) -> bool:
    return choice in (member, PurePosixPath(member).name)


def companions(name: str, extension: str) -> list[str]:
    """What a file that goes with `name` may be called. SAS names its catalog of value labels "formats"."""
    return [name.partition(".")[0] + extension, "formats" + extension]


def member_beside(content: bytes, member: str, extension: str) -> bytes | None:
    """The file that goes with `member`, in an archive that `unpack` has checked."""
    archive, path = zipfile.ZipFile(io.BytesIO(content)), PurePosixPath(member)
    names = (str(path.with_name(name)) for name in companions(path.name, extension))
    return next((archive.read(name) for name in names if name in archive.namelist()), None)


def check_deflated(stream: bytes | memoryview, limits: Limits, size: int = 0, *, bare: bool = False) -> int:
    """`size` plus what a zlib stream unpacks to, which is not kept. A `bare` stream has no header."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS if bare else zlib.MAX_WBITS)
    with parsing("compressed"):
        while not inflater.eof and (chunk := inflater.decompress(stream, CHUNK)):
            limits.check("unpacked_bytes", size := size + len(chunk))
            stream = inflater.unconsumed_tail
    return size


def _inflate(content: bytes, stream: _Stream, limits: Limits) -> bytes:
    # A gzip trailer's size refuses most large files at once. It can lie, so count as well, keeping nothing.
    declared = int.from_bytes(content[-4:], "little") if stream.title == "gzip" else 0
    if declared <= 1032 * len(content):  # the most that deflate can pack into a byte
        limits.check("unpacked_bytes", declared)
    size = 0
    with parsing(stream.title), stream.reader(io.BytesIO(content)) as file:
        while chunk := file.read(CHUNK):
            size += len(chunk)
            limits.check("unpacked_bytes", size)
        file.seek(0)
        return bytes(file.read(size))


def _choose_member(archive: zipfile.ZipFile, choice: str | None) -> str:
    names = {name: PurePosixPath(name).name for name in archive.namelist() if not name.endswith("/")}
    files = [name for name, own in names.items() if not is_aside(own)]
    for name in files:
        if names_member(choice, name):
            return name
    known = [name for name in files if split_extension(name)[0] in EXTENSIONS] or files
    # Agencies pack the descriptions of stations and indicators beside the table.
    tables = [name for name in known if not _METADATA.fullmatch(names[name])] or known
    if not tables:
        raise InputError("The archive holds no table. Give a file such as .csv or .xlsx.")
    if len(tables) > 1:
        fault = "holds several files" if choice is None else f"has no file {quoted(choice)}"
        raise InputError(
            f"The archive {fault}. Unpack it, or name one with {option('sheet', tables[0])}. "
            f"It has {listed(tables)}."
        )
    return tables[0]
