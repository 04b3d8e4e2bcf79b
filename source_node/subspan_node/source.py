"""Where a site's data lies, how it is read, and whether it has changed since."""

import os
from dataclasses import dataclass
from pathlib import Path

from subspan.errors import InputError
from subspan.io.options import ReadOptions
from subspan.io.places import Place
from subspan.io.reading import Matrices, matrix_files, read
from subspan.protocol.schemas import StudySettings

Stamp = tuple[object, ...]


@dataclass(frozen=True)
class Source:
    """Attributes:
    join: Whether a folder's files are parts of one matrix. None finds out.
    is_private: Whether the summary has differential privacy. One row must then have no say in how the others
        are read, so nothing is guessed from the data.
    """

    place: Place
    options: ReadOptions
    mask: Path | None = None
    join: bool | None = None
    is_private: bool = False

    @property
    def name(self) -> str:
        """As the steward knows it. A file's name need not be valid Unicode, and JSON and HTML must be."""
        name = self.place.path.resolve().name if self.place.path else str(self.place)
        return name.encode(errors="replace").decode()

    @property
    def key(self) -> bytes:
        """The same wherever the node starts from, and without a database's password."""
        return os.fsencode(self.place.path.resolve() if self.place.path else str(self.place))

    @property
    def is_query(self) -> bool:
        return self.place.url is not None

    @property
    def is_stream(self) -> bool:
        """Whether it can be read only once, as standard input and a pipe."""
        path = self.place.path
        return not self.is_query and (path is None or _is_special(path))

    def read(self, study: StudySettings | None = None) -> Matrices:
        options = self.options.model_dump() | ({"guess": False} if self.is_private else {})
        if self.join is None and not self.is_private:
            return read(self.place, mask=self.mask, join="auto", settings=study, **options)
        return read(self.place, mask=self.mask, join=bool(self.join), settings=study, **options)

    def stamp(self) -> Stamp:
        """Changes whenever a file is written, added or removed. It tells nothing of a query."""
        path = self.place.path
        if path is None or self.is_stream:
            return ()
        try:
            files = matrix_files(path) if self.place.is_folder else [path]
            facts = [(file, file.stat()) for file in (*files, *filter(None, [self.mask]))]
        except (OSError, InputError) as error:
            return (str(error),)
        # The time of the last change, unlike that of the last write, cannot be set back by a copy.
        return tuple((file.name, fact.st_size, fact.st_mtime_ns, fact.st_ctime_ns) for file, fact in facts)


def _is_special(path: Path) -> bool:
    try:
        return path.exists() and not (path.is_file() or path.is_dir())
    except OSError:
        return False
