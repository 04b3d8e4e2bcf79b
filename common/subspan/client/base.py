"""The foundation of the client: its connection, and the calls that read an identity or a study."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter, ValidationError

from subspan.client.transport import Transport
from subspan.compat import Feature
from subspan.protocol.problems import RefusedError, SetupError
from subspan.protocol.schemas import Identity, Study, check_name

if TYPE_CHECKING:
    from subspan.integration.representation import Representation

_Body = TypeVar("_Body")

# How long to wait for a computation. It is generous, so that the coordinator's own time limit applies first.
WORK_SECONDS = 6 * 3600


class BaseClient:
    """The connection to a coordinator, and the calls that only read a study."""

    def __init__(
        self, url: str, token: str, *, ca: str | os.PathLike[str] | None = None, retry_for: float = 30
    ) -> None:
        self._transport = Transport(url, token, ca, retry_for)
        self._representations: dict[str, tuple[str, Representation]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. Leaving a `with` block does this.

        Example:
            >>> client.close()  # doctest: +SKIP
        """
        self._transport.close()

    def identity(self) -> Identity:
        """Ask the coordinator whose token this is.

        Returns:
            The holder's name and role. For a member, also its study, the settings and its summary's status.

        Raises:
            RefusedError: The token is unknown, expired or revoked ("token").

        Example:
            >>> settings = client.identity().summary_settings()  # doctest: +SKIP
            >>> summary = subspan.summarize(frame, settings=settings)  # doctest: +SKIP
        """
        return self._call(Identity, "GET", "/v1/identity")

    def study(self, study: str) -> Study:
        """Fetch a study. If a summary has changed, the coordinator integrates the summaries first.

        Args:
            study: The study's name.

        Returns:
            Its settings and deliveries. `representation` says which sites are used on each side and why. If
            there is no representation yet, `waiting` says why.

        Raises:
            RefusedError: There is no such study ("not-found"), or the token is not for it ("forbidden").

        Example:
            >>> client.study("air").representation.sides["rows"].sites[0].selected  # doctest: +SKIP
            True
        """
        return self._call(Study, "GET", study_path(study), timeout=WORK_SECONDS)

    def representation(self, study: str) -> Representation:
        """Download what `subspan.complete` needs. It is downloaded again only if it has changed.

        Args:
            study: The study's name.

        Returns:
            The barycenter of the sites' subspaces. For a site's token, that site is left out.

        Raises:
            RefusedError: Too few sites have delivered, or agree ("too-few-sites").

        Example:
            >>> result = subspan.complete(frame, client.representation("air"))  # doctest: +SKIP
        """
        from subspan.io.subspace_files import decode_representation

        known = self._representations.get(study)
        headers = {"If-None-Match": known[0]} if known else {}
        path = study_path(study, "representation")
        response = self._transport.request("GET", path, headers=headers, timeout=WORK_SECONDS)
        if known is None or response.status_code != 304:
            known = response.headers.get("ETag", '""'), decode_representation(response.content)
            self._representations[study] = known
        return known[1]

    def _supports(self, feature: Feature) -> bool:
        """Tell whether the coordinator has a feature, judging by its last response."""
        known = self._transport.coordinator_format
        return known is None or known >= feature.since

    def _require(self, feature: Feature) -> None:
        if not self._supports(feature):
            host, release = self._transport.host, self._transport.coordinator_format
            raise SetupError(
                f"The coordinator at {host} is of release {release}, which is too old for "
                f"{feature.description}. Have it upgraded."
            ) from None

    @contextmanager
    def _using(self, feature: Feature | None) -> Iterator[None]:
        """Report an unknown route or field as a need to upgrade, if the coordinator lacks `feature`."""
        try:
            yield
        except RefusedError as error:
            if feature and error.status in (404, 405, 422):
                self._require(feature)
            raise

    def _call(self, kind: type[_Body], method: str, path: str, **request: Any) -> _Body:
        return self._parse(kind, self._transport.request(method, path, **request))

    def _parse(self, kind: type[_Body], response: httpx.Response) -> _Body:
        try:
            return TypeAdapter(kind).validate_json(response.content)
        except ValidationError:
            raise SetupError(
                f"The answer of the coordinator at {self._transport.host} is not one that this version of "
                "Subspan knows. Upgrade the older of the two."
            ) from None


def study_path(study: str, *steps: str) -> str:
    return "/v1/studies/" + "/".join(quote(check_name(step), safe="") for step in (study, *steps))


def given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
