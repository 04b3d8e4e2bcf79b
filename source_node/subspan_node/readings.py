"""The site's data as it was last read."""

import time
from collections.abc import Callable

from subspan.data.conversion import as_matrices
from subspan.data.declared import as_declared
from subspan.errors import InputError
from subspan.io.reading import Matrices, blaming
from subspan.protocol.schemas import StudySettings
from subspan_node.profile import profile
from subspan_node.recipes import data_hash
from subspan_node.source import Source

# A file that has not changed for this long is taken to be written to its end.
_QUIET_SECONDS = 0.5


class Reading:
    """One reading of `source`, as `study` declares its columns.

    Raises:
        InputError: The data cannot be read.
    """

    def __init__(
        self, source: Source, study: StudySettings | None = None, stream: Matrices | None = None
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
        """Whether the data may have changed, and no program is still writing it."""
        if self.source.is_query:
            return True
        if (stamp := self.source.stamp()) == self._stamp:
            return False
        time.sleep(_QUIET_SECONDS)
        return self.source.stamp() == stamp


def first_reading(source: Source, ask_study: Callable[[], StudySettings | None]) -> Reading:
    """Read before the coordinator is waited for, so that bad data is told at once.

    Some tables can be read only as their study declares them. So before giving up, ask for the study once.
    """
    try:
        return Reading(source)
    except InputError:
        if source.is_stream or not declarations(study := ask_study()):
            raise
    return Reading(source, study)


def declarations(study: StudySettings | None) -> list[object]:
    """The settings that bear on how a table is read. Empty if the study has none of them."""
    declared = [study.columns, study.column_labels] if study else []
    return list(declared) if any(declared) else []


def _as_declared(data: Matrices, source: Source, study: StudySettings | None) -> Matrices:
    settings, guess = study or StudySettings(), not source.is_private
    with blaming(source.name):
        matrices = [as_declared(matrix, settings, guess=guess) for matrix in as_matrices(data)]
    return matrices if isinstance(data, list) else matrices[0]
