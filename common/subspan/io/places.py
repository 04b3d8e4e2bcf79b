"""The places that data is read from: a file, a folder, standard input or a database."""

import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from subspan.errors import InputError
from subspan.io.limits import Limits

FilePath = str | os.PathLike[str]

_URL = re.compile(r"([A-Za-z][\w+.-]+)://")
# This matches a database URL that pathlib has mangled. Its password must not be shown as a file's name.
_MANGLED = re.compile(
    r"(?:sqlite|postgres|mysql|mariadb|mssql|oracle)[\w+]*:[/\\]|[\w+]{2,}:[/\\][^/\\]*:.*@"
)
_DOWNLOADS = ("http", "https", "ftp", "sftp", "s3", "gs", "az", "abfs", "hdfs", "file")


@dataclass(frozen=True)
class Place:
    """The location that a user named. Its string form has no password, so it is safe in messages and logs.

    Attributes:
        path: The file or folder; None for standard input and a database.
        url: A database's SQLAlchemy URL, with its password. Never print or store it.
    """

    path: Path | None = None
    url: str | None = field(default=None, repr=False)

    @property
    def is_folder(self) -> bool:
        return self.path is not None and os.path.isdir(self.path)  # noqa: PTH112 (Path.is_dir may raise)

    @property
    def is_standard_input(self) -> bool:
        return self.path is None and self.url is None

    @property
    def name(self) -> str:
        """Return a short name that is safe to use in a file's name."""
        return self.path.name if self.path else "database" if self.url else "stdin"

    def __str__(self) -> str:
        if self.url is None:
            return "standard input" if self.path is None else str(self.path)
        scheme, _, rest = self.url.partition("://")
        if scheme.startswith("sqlite") and rest.startswith("/"):
            return self.url.partition("?")[0]
        # A password may contain any character, and may also be among the parameters after "?".
        host = rest.rpartition("@")[2] if "@" not in rest.partition("?")[2] else ""
        plain = re.fullmatch(r"[\w.\[\]-]*(?::\d{1,5})?/[\w.-]*", host.partition("?")[0])
        return f"{scheme}://{plain[0] if plain else '...'}"


def locate(location: FilePath | Place) -> Place:
    """Interpret a path, "-" or a database URL. Pass a URL as a string, because `Path` would mangle it.

    >>> str(locate("postgresql://ann:secret@db.example.org/clinic")), str(locate("-"))
    ('postgresql://db.example.org/clinic', 'standard input')
    """
    if isinstance(location, Place):
        return location
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"A {type(location).__name__} is not a path. Give the name of a file or a folder.")
    text = os.fspath(location)
    if location == "-":
        return Place()
    if url := _URL.match(text):
        if url[1].lower() in _DOWNLOADS:
            raise InputError(f"Subspan does not fetch {url[1]}:// addresses. Save the file first.")
        return Place(url=text)
    if _MANGLED.match(text) and not os.path.lexists(text):
        raise InputError("Give a database's URL as text, with two slashes: postgresql://user@host/name.")
    return Place(Path(os.path.expanduser(text)))  # noqa: PTH111 (Path.expanduser raises on an unknown user)


def content_of(place: Place, limits: Limits) -> bytes:
    """Read a file or standard input, up to the size limit."""
    try:
        if place.path is not None:
            with place.path.open("rb") as file:
                limits.check("bytes", os.fstat(file.fileno()).st_size)
                return _drain(file, limits)
        if not place.is_standard_input:
            raise InputError(f"{place} is a database, and a file is needed here. Give a file's path.")
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a file in, or give its path.")
        return _drain(sys.stdin.buffer, limits)
    except OSError as error:
        raise InputError(f"Cannot read {str(place)!r}: {error.strerror}. Check the path.") from None


def _drain(file: IO[bytes], limits: Limits) -> bytes:
    # A pipe has no size, so read it piece by piece up to the limit.
    pieces, size = [], 0
    while piece := file.read(2**24):
        pieces.append(piece)
        limits.check("bytes", size := size + len(piece))
    return b"".join(pieces)
