"""The client's calls that have a target completed."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import httpx
from pydantic_core import to_json

from subspan.client.base import WORK_SECONDS, BaseClient, given, study_path
from subspan.client.transport import retry_after
from subspan.protocol.completion_schemas import LONGEST_QUERY, CompletionResponse, Pending
from subspan.protocol.outputs import DEFAULT_LEVEL
from subspan.protocol.problems import RefusedError, SetupError, uploads_forbidden
from subspan.protocol.schemas import StudySettings
from subspan.settings import Column, Method, Settings

if TYPE_CHECKING:
    from subspan.client.answers import RemoteCompletion
    from subspan.data.conversion import Data
    from subspan.data.observations import Observations

_Body = TypeVar("_Body")
_Weights = Sequence[float] | Mapping[str, float]

# Up to this size an answer brings `estimate` and intervals unasked: about 20 MB of JSON in all.
_MOST_CELLS_IN_FULL = 250_000
_SINCE_RELEASE_2 = ("levels", "draws", "dictionary", "replace")
_JSON = {"Content-Type": "application/json"}


class CompletingClient(BaseClient):
    """The part of `Client` that has targets completed."""

    def complete(
        self,
        study: str,
        data: Data,
        method: Method = "auto",
        *,
        level: float | None = None,
        cells: Iterable[tuple[Any, Any]] | None = None,
        contrasts: Iterable[tuple[_Weights, _Weights]] | None = None,
        seed: int = 0,
        draws: int | None = None,
        dictionary: Mapping[str, Column] | None = None,
    ) -> RemoteCompletion:
        """Send a target to be completed. The coordinator stores nothing of it.

        A table's identifiers, free text and dates stay here, and are put back into the answer. So do its
        rows' labels, unless they are times or the sites share their rows. Of a series or a panel, each
        row's time is sent, with a number in the place of its unit.

        Args:
            study: The study's name.
            data: Whatever `subspan.complete` takes.
            method: "auto", or the paper's "nora" or "oracle".
            level: Add intervals at this level. Up to 250,000 cells, `interval(0.95)` works without it.
            cells: The (row, column) pairs to answer, instead of the whole matrix.
            contrasts: Pairs of weights (u, v), for u' Theta v: each a list, or a mapping by label.
            seed: Chooses the folds and the draws.
            draws: The number of completed copies to bring, for multiple imputation.
            dictionary: A `Column` for each name that the study's dictionary does not describe.

        Returns:
            Like a local result: `filled`, `estimate`, `interval`, `draws`, `plot` and `report`.

        Raises:
            InputError: `data` is not a matrix.
            RefusedError: The target does not fit the study, too few sites have delivered, or the study
                forbids uploads. In the last case nothing was sent.

        Example:
            ``client.complete("air", frame).filled``; see docs/api-completions.md.
        """
        from subspan.client.answers import RemoteCompletion
        from subspan.client.incoming import put_back
        from subspan.data.conversion import as_observations
        from subspan.data.declared import as_declared
        from subspan.protocol.outgoing import Outgoing, as_key, completion_body, row_fields

        declared = self._upload_settings(study).columns or {}
        known = Settings(columns={**declared, **(dictionary or {})} or None)
        target = as_declared(as_observations(data, known), known)
        outgoing = Outgoing.of(target, known, row_labels=self._needs_row_labels(study, target))
        body = completion_body(outgoing.sent)
        body |= given(method=method, level=level, seed=seed, draws=draws, dictionary=dictionary)
        if cells is not None:
            body["cells"] = outgoing.cells(cells := list(cells))
        if contrasts is not None:
            body["contrasts"] = [outgoing.contrast(u, v) for u, v in contrasts]
        unasked: dict[str, Any] = {}
        if self._transport.coordinator_format != 1:
            body |= given(row_fields=row_fields(target) or None)
            if cells is None and target.shape[0] * target.shape[1] <= _MOST_CELLS_IN_FULL:
                unasked = {"estimate": True, "intervals": [] if level == DEFAULT_LEVEL else [DEFAULT_LEVEL]}
        ask = partial(self._upload, CompletionResponse, study_path(study, "completions"))
        try:
            response = ask(unasked | body)
        except RefusedError as error:
            # What nobody asked for must not be what passes a coordinator's limit.
            if error.kind != "limit" or not unasked:
                raise
            response = ask(body)
        response = put_back(response, outgoing)
        if cells is not None and response.cells:
            response.cells[:] = [
                cell.model_copy(update={"row": as_key(row), "column": as_key(column)})
                for cell, (row, column) in zip(response.cells, cells, strict=True)
            ]
        return RemoteCompletion.of(response, target, level, seed)

    def completion(
        self,
        study: str,
        target: str,
        method: Method = "auto",
        *,
        level: float | None = None,
        cells: Iterable[tuple[Any, Any]] | None = None,
        on_wait: Callable[[float], None] | None = None,
        seed: int | None = None,
        draws: int | None = None,
    ) -> RemoteCompletion:
        """Wait for the completion of a stored target, from its newest values and the newest representation.

        Args:
            study: The study's name.
            target: The stored target's name.
            method: "auto", or the paper's "nora" or "oracle".
            level: Add intervals at this level.
            cells: The (row, column) pairs to answer instead of the whole matrix, however many.
            on_wait: Called with the seconds spent, while it is computed.
            seed: Chooses the folds and the draws.
            draws: The number of completed copies to bring, for multiple imputation.

        Returns:
            An answer like that of `complete`, with the study's rows and columns. It has no `estimate`.

        Raises:
            RefusedError: You have no such target, or too few sites have delivered.

        Example:
            ``client.completion("air", "harbour", level=0.9).interval()``; see docs/api-completions.md.
        """
        from subspan.client.answers import RemoteCompletion
        from subspan.data.labels import label_text

        path = study_path(study, "targets", target, "completion")
        question = given(method=method, level=level, seed=seed, draws=draws)
        pairs = None if cells is None else [(label_text(row), label_text(column)) for row, column in cells]
        while (response := self._ask(path, question, pairs)).status_code == 202:
            pending = self._parse(Pending, response)
            question["revision"] = pending.revision
            if on_wait:
                on_wait(pending.seconds)
            time.sleep(retry_after(response) or 1)
        if draws or seed:
            self._needs_release_2("draw copies of a stored target, or take a seed for it")
        return RemoteCompletion.of(self._parse(CompletionResponse, response), None, level, seed or 0)

    def _ask(
        self, path: str, question: dict[str, Any], cells: list[tuple[str, str]] | None
    ) -> httpx.Response:
        """Ask in a query, which any coordinator takes, unless the cells are too many for one."""
        query = question | {"row": [row for row, _ in cells or ()], "column": [at for _, at in cells or ()]}
        if cells is None or (cells and len(str(httpx.QueryParams(query))) <= LONGEST_QUERY):
            return self._transport.request("GET", path, params=query, timeout=WORK_SECONDS)
        body = to_json(question | {"cells": [{"row": row, "column": column} for row, column in cells]})
        with self._new_route("answer so many cells of a stored target at once"):
            return self._transport.request("POST", path, content=body, headers=_JSON, timeout=WORK_SECONDS)

    def _needs_row_labels(self, study: str, target: Observations) -> bool:
        from subspan.protocol.outgoing import is_table, tells_times

        labels = target.labels("rows")
        if labels is None or not is_table(target) or tells_times(labels):
            return True
        selection = self.study(study).representation
        return selection is not None and "rows" in selection.sides

    def _upload_settings(self, study: str) -> StudySettings:
        """Ask first, because a target that the study forbids should not leave this machine at all."""
        identity = self.identity()
        settings = (identity.settings if identity.study == study else None) or self.study(study).settings
        if not settings.allow_uploads:
            raise uploads_forbidden()
        return settings

    def _upload(
        self, kind: type[_Body], path: str, body: dict[str, Any], headers: dict[str, str] | None = None
    ) -> _Body:
        for name in body.keys() & _SINCE_RELEASE_2:
            self._needs_release_2(f"take {name!r}")
        headers = _JSON | (headers or {})
        return self._call(kind, "POST", path, content=to_json(body), headers=headers, timeout=WORK_SECONDS)

    def _needs_release_2(self, ability: str) -> None:
        """Raise if the coordinator's last answer showed that it is of release 1."""
        if self._transport.coordinator_format == 1:
            raise SetupError(
                f"The coordinator at {self._transport.host} is of release 1, which cannot {ability}. "
                "Have it upgraded."
            )

    @contextmanager
    def _new_route(self, ability: str) -> Iterator[None]:
        """For a request on a route that release 1 lacks."""
        try:
            yield
        except RefusedError as error:
            if error.status in (404, 405):
                self._needs_release_2(ability)
            raise
