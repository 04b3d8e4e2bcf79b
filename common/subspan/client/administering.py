"""The client's calls for studies, members and administrators."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from pydantic_core import to_json

from subspan.client.base import BaseClient, given, study_path
from subspan.protocol.problems import RefusedError, SetupError
from subspan.protocol.schemas import (
    Administrator,
    AdminRole,
    Appointment,
    AuditEntry,
    Invitation,
    Member,
    Role,
    Study,
    StudyOverview,
    StudySettings,
    check_name,
)
from subspan.settings import Settings


class AdministeringClient(BaseClient):
    """The part of `Client` that runs a federation. All but `studies` need an admin's token."""

    def create_study(
        self,
        name: str,
        settings: StudySettings | Settings | None = None,
        *,
        description: str | None = None,
        contact: str | None = None,
    ) -> Study:
        """Create a study.

        Args:
            name: Up to 100 characters, with no slash.
            settings: What binds its members. None is needed.
            description: What it is for, as members see it; likewise `contact`, whom they can ask.

        Returns:
            The study, which has no representation yet.

        Raises:
            RefusedError: The name is taken ("exists").

        Example:
            >>> client.create_study("air", subspan.StudySettings(lower=0))  # doctest: +SKIP
        """
        chosen = settings.model_dump(mode="json", exclude_defaults=True) if settings else {}
        # Release 1 does not know `detect_units`, which follows from whether `standardize` is given.
        if settings and chosen.pop("detect_units", True) is False:
            chosen["standardize"] = settings.standardize
        about = given(description=description, contact=contact)
        body = {"name": check_name(name), "settings": chosen, **about}
        with self._needing_format_2(
            "a dictionary, a description or a contact", bool(about or "columns" in chosen)
        ):
            return self._call(Study, "POST", "/v1/studies", json=body, repeatable=False)

    def update_study(
        self,
        study: str,
        settings: Settings | Mapping[str, Any] | None = None,
        *,
        description: str | None = None,
        contact: str | None = None,
    ) -> StudyOverview:
        """Change a study at once. What is not given stays, and so do its tokens.

        Args:
            study: The study's name.
            settings: Those to change. In a mapping, None brings back a setting's default.
            description: What it is for; likewise `contact`.

        Returns:
            The study. Each of its `sites` whose summary must be made again has the status "stale".

        Raises:
            RefusedError: A setting is unknown, or contradicts another ("input").

        Example:
            >>> client.update_study("air", {"minimum_sites": 4, "upper": None})  # doctest: +SKIP
        """
        if isinstance(settings, Settings):
            settings = settings.model_dump(mode="json", exclude_unset=True)
        body = to_json({"settings": dict(settings or {}), **given(description=description, contact=contact)})
        with self._needing_format_2("changing a study"):
            return self._call(StudyOverview, "PATCH", study_path(study), content=body)

    def studies(self) -> list[StudyOverview]:
        """List the studies.

        Returns:
            Every study for an admin, and its own for a member, with settings and deliveries.

        Raises:
            RefusedError: The token is unknown, expired or revoked ("token").

        Example:
            >>> [study.name for study in client.studies()]  # doctest: +SKIP
            ['air']
        """
        return self._call(list[StudyOverview], "GET", "/v1/studies")

    def delete_study(self, study: str) -> None:
        """Remove a study's tokens, summaries and stored targets. Its audit log stays.

        Args:
            study: The study's name.

        Raises:
            RefusedError: There is no such study ("not-found").

        Example:
            >>> client.delete_study("air")  # doctest: +SKIP
        """
        self._transport.request("DELETE", study_path(study), repeatable=False)

    def audit(self, study: str | None, *, before: int | None = None, limit: int = 100) -> list[AuditEntry]:
        """Read who did what.

        Args:
            study: The study's name, or None for the log of administrators and restores.
            before: Give only entries older than the one with this id.
            limit: The most entries to give.

        Returns:
            The entries, newest first.

        Raises:
            RefusedError: There is no such study ("not-found").

        Example:
            >>> client.audit("air")[-1].action  # doctest: +SKIP
            'study.created'
        """
        path = "/v1/audit" if study is None else study_path(study, "audit")
        with self._needing_format_2("a log of its own", study is None):
            return self._call(list[AuditEntry], "GET", path, params=given(before=before, limit=limit))

    def invite(
        self, study: str, name: str, role: Role = "site", *, expires_in: float | None = None
    ) -> Invitation:
        """Make a member.

        Args:
            study: The study's name.
            name: The member's. One whose token has ended finds its summary and targets again.
            role: A "site" delivers a summary and completes; an "analyst" only completes.
            expires_in: The token's life in seconds. By default it does not expire.

        Returns:
            The member with its `token`, which is shown only now.

        Raises:
            RefusedError: It has a working token ("exists").

        Example:
            >>> token = client.invite("air", "north").token  # doctest: +SKIP
        """
        body = to_json(given(name=check_name(name), role=role, expires_in=expires_in))
        return self._call(Invitation, "POST", study_path(study, "tokens"), content=body, repeatable=False)

    def members(self, study: str) -> list[Member]:
        """List a study's members.

        Args:
            study: The study's name.

        Returns:
            Each with its token's state, when it was last seen, and any refusal of its last delivery.

        Raises:
            RefusedError: There is no such study ("not-found").

        Example:
            >>> client.members("air")[0].status  # doctest: +SKIP
            'active'
        """
        return self._call(list[Member], "GET", study_path(study, "tokens"))

    def rotate(self, study: str, name: str, *, expires_in: float | None = None) -> Invitation:
        """Give a member a new token. The old one stops working.

        Args:
            study: The study's name.
            name: The member's.
            expires_in: The token's life in seconds. By default as long as the old one was given.

        Returns:
            The member with its new `token`.

        Raises:
            UnreachableError: The answer was lost. The old token may have ended, so rotate again.

        Example:
            >>> token = client.rotate("air", "north").token  # doctest: +SKIP
        """
        path, body = study_path(study, "tokens", name, "rotation"), to_json(given(expires_in=expires_in))
        # A first attempt that arrived late would end the token that the second had returned.
        return self._call(Invitation, "POST", path, content=body, repeatable=False)

    def revoke(self, study: str, name: str, *, purge: bool = False) -> None:
        """End a member's token.

        Args:
            study: The study's name.
            name: The member's.
            purge: Remove its summary and its stored targets too.

        Raises:
            RefusedError: There is no such study or member ("not-found").

        Example:
            >>> client.revoke("air", "north", purge=True)  # doctest: +SKIP
        """
        self._transport.request("DELETE", study_path(study, "tokens", name), params={"purge": purge})

    def add_admin(
        self, name: str, role: AdminRole = "admin", *, expires_in: float | None = None
    ) -> Appointment:
        """Make an administrator, who acts under its own name in the audit log.

        Args:
            name: Any but "admin".
            role: "metrics" for a token that reads /metrics and nothing else.
            expires_in: The token's life in seconds. By default it does not expire.

        Returns:
            The administrator with its `token`, which is shown only now.

        Raises:
            RefusedError: It has a working token ("exists").

        Example:
            >>> token = client.add_admin("prometheus", "metrics").token  # doctest: +SKIP
        """
        body = to_json(given(name=check_name(name), role=role, expires_in=expires_in))
        with self._needing_format_2("named administrators"):
            return self._call(Appointment, "POST", "/v1/admins", content=body, repeatable=False)

    def admins(self) -> list[Administrator]:
        """List the administrators.

        Returns:
            Each with its role and its token's state; first "admin", whom the first start made.

        Raises:
            RefusedError: The token is not an admin's ("forbidden").

        Example:
            >>> [admin.name for admin in client.admins()]  # doctest: +SKIP
            ['admin', 'prometheus']
        """
        with self._needing_format_2("named administrators"):
            return self._call(list[Administrator], "GET", "/v1/admins")

    def revoke_admin(self, name: str) -> None:
        """End an administrator's token.

        Args:
            name: Any but "admin", whose token `subspan reset-admin-token` replaces.

        Raises:
            RefusedError: There is no such administrator ("not-found"), or it is "admin" ("forbidden").

        Example:
            >>> client.revoke_admin("prometheus")  # doctest: +SKIP
        """
        with self._needing_format_2("named administrators"):
            self._transport.request("DELETE", "/v1/admins/" + quote(check_name(name), safe=""))

    @contextmanager
    def _needing_format_2(self, what: str, needed: bool = True) -> Iterator[None]:
        """Release 1 would say that it knows no such route or field, which is not the cure."""
        try:
            yield
        except RefusedError as error:
            if needed and self._transport.coordinator_format == 1 and error.status in (404, 405, 422):
                raise SetupError(
                    f"The coordinator at {self._transport.host} is too old for {what}. Upgrade it."
                ) from None
            raise
