"""Keeping a summary of the site's current data ready to send, along with the node's status."""

import threading
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from subspan.arrays import Progress
from subspan.data.conversion import as_matrices
from subspan.errors import InputError
from subspan.io.disclosure import Disclosure, disclose
from subspan.io.subspace_files import decode_summary
from subspan.protocol.schemas import Identity, StudySettings
from subspan.wording import option
from subspan_node import compat
from subspan_node.columns import outcomes
from subspan_node.consent import Consent, PendingSummary, decide
from subspan_node.settings import NodeSettings
from subspan_node.site import Site, recipe
from subspan_node.source import Reading
from subspan_node.state import Kept, State, default_folder
from subspan_node.status import Status


class Display(Protocol):
    """Receives the node's progress and each change of its status."""

    def show(self, before: Status, after: Status) -> None: ...

    def progress(self) -> AbstractContextManager[Progress]: ...


class Prepared(NamedTuple):
    """A summary that is ready to send. `basis` is the hash of its data and the study's settings."""

    kept: Kept
    disclosure: Disclosure
    has_doubtful_header: bool
    basis: tuple[str, StudySettings]


class Preparation:
    """Finds or computes the summary.

    Only one thread may call `notice` and `prepare`. Any thread may read `prepared` and `status`, and call
    `update`.
    """

    def __init__(self, site: Site, reading: Reading, settings: NodeSettings, display: Display) -> None:
        if settings.budget is not None and site.policy.epsilon is None:
            raise InputError(
                f"A budget cannot cover a release without privacy. Give {option('epsilon')} and "
                f"{option('delta')}."
            )
        self.site, self.source, self._reading = site, reading.source, reading
        self._approve, self._display = settings.approve, display
        self._is_outdated = False
        self._failure: tuple[object, InputError] | None = None
        self._lock = threading.Lock()
        self.state = State(settings.state or default_folder(self.source.key))
        self.prepared: Prepared | None = None
        self.status = Status(
            data=reading.profile,
            state=str(self.state.folder).encode(errors="replace").decode(),
            spending=self.state.spending(),
            budget=settings.budget,
        )

    def notice(self) -> None:
        """Check whether the data has changed. If so, the next call of `prepare` reads it again."""
        self._is_outdated = self._is_outdated or self._reading.is_outdated()

    def is_ready_for(self, identity: Identity) -> bool:
        basis = self._reading.hash, identity.summary_settings()
        return not self._is_outdated and self.prepared is not None and self.prepared.basis == basis

    def prepare(self, identity: Identity | None) -> Prepared:
        """Find or compute the summary under the study's settings, or the defaults if `identity` is None."""
        study = identity.summary_settings() if identity else StudySettings()
        try:
            if self._is_outdated or not self._reading.follows(study):
                self._reading, self._is_outdated = self._reading.again(study), False
            if self.prepared is None or self.prepared.basis != (self._reading.hash, study):
                self._adopt(self._find(identity, study) or self._compute(identity, study), study)
        except Exception:
            # The earlier summary no longer describes the data, so the steward must not be able to approve it.
            self.prepared = None
            self.update(phase="blocked", disclosure=None, columns=[], warnings=[], **_NO_ASSESSMENT)
            raise
        assert self.prepared is not None
        return self.prepared

    def preview_alone(self) -> None:
        """Do a dry run under the default settings, without contacting a coordinator."""
        prepared = self.prepare(None)
        summary = decode_summary(prepared.kept.content)
        pending = PendingSummary(summary, self.site.policy, doubtful_header=prepared.has_doubtful_header)
        self.update(obstacles=decide(pending, Consent()).obstacles)

    def update(self, **changes: Any) -> None:
        with self._lock:
            before, self.status = self.status, self.status.model_copy(update=changes)
            self._display.show(before, self.status)

    def _adopt(self, kept: Kept, study: StudySettings) -> None:
        matrices, summary = as_matrices(self._reading.data), decode_summary(kept.content)
        is_doubtful = summary.column_labels is not None and any(
            m.annotations.doubtful_header for m in matrices
        )
        is_new = self.status.disclosure is None or self.status.disclosure.digest != kept.digest
        self.prepared = Prepared(kept, disclose(kept.content), is_doubtful, (self._reading.hash, study))
        self.update(
            data=self._reading.profile,
            disclosure=self.prepared.disclosure,
            columns=outcomes(matrices[0], summary, study) if len(matrices) == 1 else [],
            warnings=kept.warnings,
            **({"phase": "ready", **_NO_ASSESSMENT} if is_new else {}),
        )

    def _find(self, identity: Identity | None, study: StudySettings) -> Kept | None:
        """Return a stored summary of this data that the study can use, preferring one already delivered.

        A study decides between a table and a matrix only as its sites deliver. A site whose summary already
        matches that decision need not compute it again, or draw new privacy noise.
        """
        imposed = _imposed_is_table(study)
        recipes = [recipe(self.site, self._reading.hash, study, way) for way in (imposed, None, True, False)]
        own, *others = map(self.state.summary, recipes)
        older = compat.release_1_summary(self.state, self.site, self._reading.data, identity, self._approve)
        usable = [
            kept
            for kept in (own, *others, older)
            if kept and imposed in (None, decode_summary(kept.content).settings.standardize)
        ]
        held = identity.delivery.digest if identity and identity.delivery else None
        for is_preferred in (
            lambda kept: kept.digest == held,
            lambda kept: self._approve and kept.digest.startswith(self._approve),
            lambda kept: kept is own,
            lambda kept: imposed is not None or self.state.has_released(kept.digest),
        ):
            if found := next(filter(is_preferred, usable), None):
                return found
        return None

    def _compute(self, identity: Identity | None, study: StudySettings) -> Kept:
        name = recipe(self.site, self._reading.hash, study, _imposed_is_table(study))
        if self._failure and self._failure[0] == name:
            raise self._failure[1].with_traceback(None)
        self.update(
            phase="computing", data=self._reading.profile, disclosure=None, columns=[], **_NO_ASSESSMENT
        )
        format = compat.summary_format(identity)
        try:
            with self._display.progress() as advance:
                return self.state.keep(name, self.site.summarize(self._reading.data, study, format, advance))
        except InputError as error:
            self._failure = name, error
            raise


_NO_ASSESSMENT: dict[str, Any] = {"changes": None, "obstacles": [], "fit": None}


def _imposed_is_table(study: StudySettings) -> bool | None:
    """Return whether the study requires the data to be a table, or None if the site may decide."""
    return None if study.detect_units and not study.standardize else study.standardize
