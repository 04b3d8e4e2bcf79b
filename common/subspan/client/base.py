"""What every call of the client rests on: the connection, the caller's identity and its study."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter, ValidationError

from subspan.client.transport import Transport
from subspan.protocol.problems import SetupError
from subspan.protocol.schemas import (
    Identity,
    Study,
    check_name,
)

if TYPE_CHECKING:
    from subspan.integration.representation import Representation

_Body = TypeVar("_Body")

# The coordinator's own time limit ends such work first.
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
        """Ask whom the token names.

        Returns:
            Its name and role; for a member also its study, the settings, and how its own summary stands.

        Raises:
            RefusedError: The token is unknown, expired or revoked ("token").

        Example:
            >>> settings = client.identity().summary_settings()  # doctest: +SKIP
            >>> summary = subspan.summarize(frame, settings=settings)  # doctest: +SKIP
        """
        return self._call(Identity, "GET", "/v1/identity")

    def study(self, study: str) -> Study:
        """Look at a study. The coordinator integrates first if a summary has changed.

        Args:
            study: The study's name.

        Returns:
            Its settings and deliveries, and in `representation` who is kept on each side and why. If there is
            no representation yet, `waiting` says why.

        Raises:
            RefusedError: There is no such study ("not-found"), or the token is another's ("forbidden").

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
            The barycenter of the sites; for a site's token, that of the other sites.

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
