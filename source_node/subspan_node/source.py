"""Where a site's data is (`DataSource`), and the data as it was last read (`Reading`)."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from subspan.data.conversion import as_matrices
from subspan.data.declared import as_declared
from subspan.errors import InputError
from subspan.io.options import ReadOptions
from subspan.io.places import Place
from subspan.io.reading import Matrices, blaming, matrix_files, read
from subspan.protocol.schemas import StudySettings
from subspan.settings import Settings
from subspan_node.profile import profile
from subspan_node.site import data_hash

Stamp = tuple[object, ...]
# A file that has not changed for this long is assumed to be completely written.
_QUIET_SECONDS = 0.5


@dataclass(frozen=True)
class DataSource:
    """The location of a site's data, and the options for reading it.

    Attributes:
        join: Whether a folder's files are parts of one matrix. None detects this.
        is_private: Whether the summary has differential privacy. If so, nothing is guessed from the data,
            since one row must not affect how the others are read.
    """

    place: Place
    options: ReadOptions
    mask: Path | None = None
    join: bool | None = None
    is_private: bool = False

    @property
    def name(self) -> str:
        """Return the name to show to the steward, as valid Unicode even if the file's name is not."""
        name = self.place.path.resolve().name if self.place.path else str(self.place)
        return name.encode(errors="replace").decode()

    @property
    def key(self) -> bytes:
        """Return an identifier that is independent of the working directory and has no password."""
        return os.fsencode(self.place.path.resolve() if self.place.path else str(self.place))

    @property
    def is_query(self) -> bool:
        return self.place.url is not None

    @property
    def is_stream(self) -> bool:
        """Return whether the data can be read only once, like standard input or a pipe."""
        path = self.place.path
        return not self.is_query and (path is None or _is_special(path))

    def read(self, study: Settings | None = None) -> Matrices:
        options = self.options.model_dump() | ({"guess": False} if self.is_private else {})
        if self.join is None and not self.is_private:
            return read(self.place, mask=self.mask, join="auto", settings=study, **options)
        return read(self.place, mask=self.mask, join=bool(self.join), settings=study, **options)

    def stamp(self) -> Stamp:
        """Return a value that changes when a file is written, added or removed. It is empty for a query."""
        path = self.place.path
        if path is None or self.is_stream:
            return ()
        try:
            files = matrix_files(path) if self.place.is_folder else [path]
            facts = [(file, file.stat()) for file in (*files, *filter(None, [self.mask]))]
        except (OSError, InputError) as error:
            return (str(error),)
        # A copy can preserve a file's modification time, but not its change time, so both are used.
        return tuple((file.name, fact.st_size, fact.st_mtime_ns, fact.st_ctime_ns) for file, fact in facts)


def _is_special(path: Path) -> bool:
    try:
        return path.exists() and not (path.is_file() or path.is_dir())
    except OSError:
        return False


class Reading:
    """One reading of `source`, as `study` declares its columns.

    Raises:
        InputError: The data cannot be read.
    """

    def __init__(
        self, source: DataSource, study: StudySettings | None = None, stream: Matrices | None = None
    ) -> None:
        self.source, self._declared, self._stamp = source, declarations(study), source.stamp()
        self.data = source.read(study) if stream is None else _as_declared(stream, source, study)
        self._stream = (self.data if stream is None else stream) if source.is_stream else None
        self.hash = data_hash(self.data)
        self.profile = profile(source.name, as_matrices(self.data))

    def follows(self, study: StudySettings) -> bool:
        return self._declared == declarations(study)

    def again(self, study: StudySettings) -> "Reading":
        return Reading(self.source, study, self._stream)

    def is_outdated(self) -> bool:
        """Return whether the data may have changed and is no longer being written."""
        if self.source.is_query:
            return True
        if (stamp := self.source.stamp()) == self._stamp:
            return False
        time.sleep(_QUIET_SECONDS)
        return self.source.stamp() == stamp


def first_reading(source: DataSource, ask_study: Callable[[], StudySettings | None]) -> Reading:
    """Read the data before waiting for the coordinator, so that a bad file is reported at once.

    Some tables can be read only with their study's dictionary, so a failure is retried once with that.
    """
    try:
        return Reading(source)
    except InputError:
        if source.is_stream or not declarations(study := ask_study()):
            raise
    return Reading(source, study)


def declarations(study: StudySettings | None) -> list[object]:
    """Return the study's settings that affect how a table is read, or an empty list if it has none."""
    declared = [study.columns, study.column_labels] if study else []
    return list(declared) if any(declared) else []


def _as_declared(data: Matrices, source: DataSource, study: StudySettings | None) -> Matrices:
    settings, guess = study or StudySettings(), not source.is_private
    with blaming(source.name):
        matrices = [as_declared(matrix, settings, guess=guess) for matrix in as_matrices(data)]
    return matrices if isinstance(data, list) else matrices[0]
