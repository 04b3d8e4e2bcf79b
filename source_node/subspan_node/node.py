"""The node's course: follow the study and the data, compute, and deliver what is allowed."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from subspan.client.client import Client
from subspan.client.retrying import LONGEST_ASKED_WAIT, retrying
from subspan.errors import InputError, SubspanError
from subspan.io.subspace_files import encode
from subspan.protocol.problems import RefusedError, UnreachableError
from subspan.protocol.schemas import Identity
from subspan_node.identity import site_identity
from subspan_node.preparation import Preparation, Prepared
from subspan_node.sender import Sender
from subspan_node.settings import NodeSettings
from subspan_node.status import Status

_Result = TypeVar("_Result")
_LONGEST_WAIT = 10
# In seconds. A look at the study or at a file's date costs next to nothing, but a query is run in full.
_LOOK_PERIOD, _QUERY_PERIOD = 60, 3600


class Node:
    """One thread runs `start`, and then `preview`, or `settle` and `attend`. Others may call the rest."""

    def __init__(self, preparation: Preparation, settings: NodeSettings, client: Client, token: str) -> None:
        """`client` must make one attempt at each call, since the node looks again before it sends again."""
        self._work, self._settings, self._client = preparation, settings, client
        self._sender = Sender(preparation, settings, client, token)
        if settings.standing:
            self._sender.standing.check()
        self._member: tuple[Identity, str] | None = None
        # Only `_turn`'s holder changes the steward's word, or what is delivered.
        self._turn = threading.Lock()
        self._wake = threading.Event()
        self._rounds, self._round_ended = 0, threading.Condition()
        self._is_attending = False

    @property
    def status(self) -> Status:
        return self._work.status

    def start(self) -> None:
        """Learn the study's settings, and have the summary ready. Nothing is sent."""
        identity, _ = self._patiently(self._identify)
        self._work.update(problem=None)
        summary = self._work.prepare(identity)
        if self._settings.resend and not (self._settings.review or self._settings.approve):
            self._sender.resend = summary.disclosure.digest

    def preview(self) -> None:
        self._patiently(lambda: self._sender.preview(*self._ready(), self._summary()))

    def settle(self) -> None:
        """Deliver if that is allowed, however long it takes. Raises what waiting would not cure."""
        if self._settings.standing is not None:
            self._sender.standing.set(self._ready()[0], self._settings.standing)
        self._patiently(self._step)

    def attend(self) -> None:
        """Look at the study and the data now and then, and when asked to, for ever. No fault ends it."""
        self._is_attending, every, is_query = True, self._settings.every, self._work.source.is_query
        period = every or (_QUERY_PERIOD if is_query else _LOOK_PERIOD)
        pause, due = min(period, _LOOK_PERIOD), time.monotonic() + period
        while True:
            self._wake.wait(pause)
            self._wake.clear()
            is_due = time.monotonic() >= due or not (every or is_query)
            if is_due and self.status.phase != "sending":
                due = time.monotonic() + period
                self._work.notice()
            pause = max(min(period, _LOOK_PERIOD), self._round())
            with self._round_ended:
                self._rounds += 1
                self._round_ended.notify_all()

    def refresh(self, seconds: float) -> Status:
        """The status after a new look, or as it stands if that takes too long."""
        with self._round_ended:
            rounds = self._rounds
            self._wake.set()
            if self._work.prepared or self._is_attending:
                self._round_ended.wait_for(lambda: self._rounds > rounds, seconds)
        return self.status

    def approve(self, digest: str, *, standing: bool = False) -> None:
        """Send the summary that the steward saw, and with `standing` the later ones of its kind."""
        with self._turn:
            identity, _ = self._ready()
            if self.status.disclosure is None or digest != self.status.disclosure.digest:
                raise InputError("The summary is no longer the one that you saw. Look at it again.")
            fault = self._work.state.overspending(self.status.disclosure, self._settings.budget)
            if fault and self.status.needs_approval:
                raise InputError(fault)
            if standing:
                self._sender.standing.set(identity, True)
                self._work.update(standing=True)
            if self.status.needs_approval:
                self._sender.approved = digest
                self._work.update(phase="sending")
        self._wake.set()

    def end_standing(self) -> None:
        with self._turn:
            self._sender.standing.set(self._ready()[0], False)
            self._work.update(standing=False)

    def withdraw(self) -> None:
        with self._turn:
            self._sender.withdraw(*self._ready())

    def summary(self) -> bytes:
        return self._summary().kept.content

    def representation(self) -> bytes:
        """What this site is served: the barycenter of the other sites."""
        return encode(self._client.representation(self._ready()[1]))

    def _round(self) -> float:
        """Take one step, and show what went wrong. Returns the seconds that the coordinator asks to wait."""
        try:
            if self.status.phase == "sending":
                self._patiently(self._step)
            else:
                self._step()
        except UnreachableError as error:
            self._work.update(problem=str(error))
            return min(error.retry_after or 0, LONGEST_ASKED_WAIT)
        except (SubspanError, OSError, MemoryError) as error:
            with self._turn:
                self._sender.approved = self._sender.resend = None
                waiting = "changed" if self.status.delivery else "review"
                phase = waiting if self.status.phase == "sending" else self.status.phase
                self._work.update(phase=phase, problem=str(error) or "The machine ran out of memory.")
        return 0

    def _step(self) -> None:
        # Computing takes long, and the study may change or the steward withdraw meanwhile. So look again.
        while True:
            with self._turn:
                identity, study = self._identify()
                if self._work.is_ready_for(identity):
                    return self._sender.act(identity, study, self._summary())
            self._work.prepare(identity)

    def _identify(self) -> tuple[Identity, str]:
        identity, study = self._member = site_identity(self._client)
        self._work.update(
            study=study,
            site=identity.name,
            delivery=identity.delivery,
            description=identity.description,
            contact=identity.contact,
        )
        return identity, study

    def _ready(self) -> tuple[Identity, str]:
        if self._member is None:
            raise self._not_ready()
        return self._member

    def _summary(self) -> Prepared:
        if (prepared := self._work.prepared) is None:
            raise self._not_ready()
        return prepared

    def _not_ready(self) -> RefusedError:
        return RefusedError(503, "starting", f"The node is not ready. {self.status.message}", retry_after=2)

    def _patiently(self, call: Callable[[], _Result]) -> _Result:
        def attempt() -> _Result:
            try:
                return call()
            except UnreachableError as error:
                if self._settings.retry_for != 0:
                    self._work.update(problem=f"{error} The node keeps trying.")
                raise

        return retrying(attempt, self._settings.retry_for, longest_wait=_LONGEST_WAIT)
