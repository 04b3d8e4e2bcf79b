"""Decompressing inputs without trusting the sizes that they declare, and compressing results."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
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

_CHUNK = 2**22  # Bytes decompressed between two checks of the size limit.

_NOTE = re.compile(r"(?:read_?me|licen[cs]e|notes|citation|terms)(?:\.(?:txt|md))?")
_METADATA = re.compile(r"(?i)metadat(?:a|en)[_ -].*|.*[_ -]metadata\.\w+")


class _Compression(NamedTuple):
    title: str
    recognises: Callable[[bytes], bool]
    reader: Callable[[IO[bytes]], Any]
    writer: Callable[[IO[bytes]], Any]


_COMPRESSIONS = {
    ".gz": _Compression(
        "gzip",
        starts(rb"\x1f\x8b"),
        gzip.open,
        lambda file: gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0),
    ),
    ".bz2": _Compression("bzip2", starts(rb"BZh\d1AY&SY"), bz2.open, partial(bz2.open, mode="wb")),
    ".xz": _Compression("xz", starts(rb"\xfd7zXZ\0"), lzma.open, partial(lzma.open, mode="wb", preset=1)),
}


class Unpacked(NamedTuple):
    """A decompressed file, the extension of its compression (`packing`), and its name in a zip archive."""

    content: bytes
    packing: str = ""
    member: str | None = None


def unpack(content: bytes, limits: Limits, choice: str | None = None) -> Unpacked:
    """Remove one layer of compression, if there is one. `choice` may name a member of a zip archive."""
    for packing, stream in _COMPRESSIONS.items():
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
def unpacking(file: "io.BufferedReader[Any]") -> Iterator[IO[bytes]]:
    """Open a stream that decompresses `file` as it is read. That is `file` itself if it is not compressed."""
    stream = next((each for each in _COMPRESSIONS.values() if each.recognises(file.peek(16))), None)
    with nullcontext(file) if stream is None else stream.reader(file) as unpacked:
        yield unpacked


@contextmanager
def packed(file: IO[bytes], packing: str, member: str) -> Iterator[IO[bytes]]:
    """Open a stream that writes to `file` with the compression that `packing` names, if any."""
    if packing == ".zip":
        with (
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open(member, "w", force_zip64=True) as stream,
        ):
            yield stream
    elif packing:
        with _COMPRESSIONS[packing].writer(file) as stream:
            yield stream
    else:
        yield file


def open_zip(content: bytes, limits: Limits, title: str) -> zipfile.ZipFile:
    """Open an archive, after checking that every member decompresses to the size that it declares."""
    with parsing(title):
        archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check("unpacked_bytes", sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        if member.flag_bits & 1:
            raise InputError("The archive has a password. Unpack it, and give the file inside.")
        # Python decompresses the other methods without a size limit.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("The archive is damaged, or packed in an unusual way. Unpack it first.")
        with parsing(title), archive.open(member) as stream:
            while stream.read(_CHUNK):
                pass
    return archive


def is_auxiliary(name: str) -> bool:
    """Return whether a file in a folder or an archive is hidden, or is a note such as a README."""
    return name.startswith((".", "~$")) or bool(_NOTE.fullmatch(name.lower()))


def names_member(choice: str | None, member: str) -> bool:
    return choice in (member, PurePosixPath(member).name)


def companions(name: str, extension: str) -> list[str]:
    """List the possible names of a companion file. SAS calls its catalog of value labels "formats"."""
    return [name.partition(".")[0] + extension, "formats" + extension]


def member_beside(content: bytes, member: str, extension: str) -> bytes | None:
    """Return the companion file of `member`, from an archive that `unpack` has already checked."""
    archive, path = zipfile.ZipFile(io.BytesIO(content)), PurePosixPath(member)
    names = (str(path.with_name(name)) for name in companions(path.name, extension))
    return next((archive.read(name) for name in names if name in archive.namelist()), None)


def check_deflated(stream: bytes | memoryview, limits: Limits, size: int = 0, *, bare: bool = False) -> int:
    """Check the decompressed size of a zlib stream, and add it to `size`. A `bare` stream has no header."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS if bare else zlib.MAX_WBITS)
    with parsing("compressed"):
        while not inflater.eof and (chunk := inflater.decompress(stream, _CHUNK)):
            limits.check("unpacked_bytes", size := size + len(chunk))
            stream = inflater.unconsumed_tail
    return size


def _inflate(content: bytes, stream: _Compression, limits: Limits) -> bytes:
    # The size in a gzip trailer rejects most oversized files at once. It may be false, so count as well.
    declared = int.from_bytes(content[-4:], "little") if stream.title == "gzip" else 0
    if declared <= 1032 * len(content):  # Deflate's highest compression ratio is 1032.
        limits.check("unpacked_bytes", declared)
    size = 0
    with parsing(stream.title), stream.reader(io.BytesIO(content)) as file:
        while chunk := file.read(_CHUNK):
            size += len(chunk)
            limits.check("unpacked_bytes", size)
        file.seek(0)
        return bytes(file.read(size))


def _choose_member(archive: zipfile.ZipFile, choice: str | None) -> str:
    names = {name: PurePosixPath(name).name for name in archive.namelist() if not name.endswith("/")}
    files = [name for name, base_name in names.items() if not is_auxiliary(base_name)]
    for name in files:
        if names_member(choice, name):
            return name
    known = [name for name in files if split_extension(name)[0] in EXTENSIONS] or files
    # Agencies often put descriptions of their stations or indicators beside the table.
    tables = [name for name in known if not _METADATA.fullmatch(names[name])] or known
    if not tables:
        raise InputError("The archive holds no table. Give a file such as .csv or .xlsx.")
    if len(tables) > 1:
        problem = "holds several files" if choice is None else f"has no file {quoted(choice)}"
        raise InputError(
            f"The archive {problem}. Unpack it, or name one with {option('sheet', tables[0])}. "
            f"It has {listed(tables)}."
        )
    return tables[0]
