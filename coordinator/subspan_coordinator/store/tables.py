"""The database schema. A change here needs a migration, and a test checks that the two agree."""

import uuid
from datetime import UTC, datetime
from typing import Any, ClassVar

from sqlalchemy import (
    BigInteger,
    DateTime,
    Dialect,
    ForeignKey,
    ForeignKeyConstraint,
    Text,
    TypeDecorator,
    UniqueConstraint,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column


def now() -> datetime:
    return datetime.now(UTC)


def new_id() -> str:
    return uuid.uuid4().hex


def within(parent: str) -> ForeignKey:
    return ForeignKey(f"{parent}.id", ondelete="CASCADE")


class _UtcDateTime(TypeDecorator[datetime]):
    """A time in UTC. It is stored without a zone, as SQLite has none."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


class BaseRow(DeclarativeBase):
    type_annotation_map: ClassVar[dict[Any, Any]] = {str: Text, datetime: _UtcDateTime}


class AdminRow(BaseRow):
    """The single row that holds the token's hash for `admin`, who is created at the first start."""

    __tablename__ = "admin"

    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    token_hash: Mapped[str]


class AdministratorRow(BaseRow):
    """A named administrator, or a reader of the metrics. The token's hash is null once it is revoked."""

    __tablename__ = "administrators"

    name: Mapped[str] = mapped_column(primary_key=True)
    role: Mapped[str]
    token_hash: Mapped[str | None] = mapped_column(unique=True)
    created_at: Mapped[datetime]
    expires_at: Mapped[datetime | None]


class EndedTokenRow(BaseRow):
    """A named administrator's former token. It is remembered so that a restart cannot bring it back."""

    __tablename__ = "ended_tokens"

    token_hash: Mapped[str] = mapped_column(primary_key=True)


class StudyRow(BaseRow):
    """A study. `revision` counts all its changes, and `retractions` those that invalidate old results."""

    __tablename__ = "studies"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    name: Mapped[str] = mapped_column(unique=True)
    settings: Mapped[str]
    revision: Mapped[int] = mapped_column(default=0)
    retractions: Mapped[int] = mapped_column(default=0)
    created_at: Mapped[datetime] = mapped_column(default=now)
    description: Mapped[str] = mapped_column(default="", server_default="")
    contact: Mapped[str] = mapped_column(default="", server_default="")

    @property
    def about(self) -> dict[str, str]:
        return {"description": self.description, "contact": self.contact}


class MemberRow(BaseRow):
    """A member and its one token, whose hash is null once it is revoked."""

    __tablename__ = "members"

    study_id: Mapped[str] = mapped_column(within("studies"), primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    role: Mapped[str]
    token_hash: Mapped[str | None] = mapped_column(unique=True)
    created_at: Mapped[datetime]
    expires_at: Mapped[datetime | None]
    seen_at: Mapped[datetime | None]
    refused_at: Mapped[datetime | None]
    refusal: Mapped[str | None]


class SummaryRow(BaseRow):
    """A site's summary.

    Attributes:
        axes: A digest of its sizes, labels and preparation, which most sites of a study share.
    """

    __tablename__ = "summaries"

    study_id: Mapped[str] = mapped_column(within("studies"), primary_key=True)
    site: Mapped[str] = mapped_column(primary_key=True)
    digest: Mapped[str]
    axes: Mapped[str]
    size: Mapped[int] = mapped_column(BigInteger)
    delivered_at: Mapped[datetime]
    content: Mapped[bytes] = mapped_column(deferred=True)


class StandingRow(BaseRow):
    """A summary's standing. It has its own table, since SQLite would rewrite the summary to update it.

    Attributes:
        extents: JSON: the size and the first and last label of each side.
        standardize: Whether the data was summarised as a table, with standardised columns.
        shaped_by: JSON: for each setting that has changed since its delivery, a digest of the value then.
        status, used, reason, share: As in `Delivery`.
    """

    __tablename__ = "standings"
    __table_args__ = (
        ForeignKeyConstraint(
            ["study_id", "site"], ["summaries.study_id", "summaries.site"], ondelete="CASCADE"
        ),
    )

    study_id: Mapped[str] = mapped_column(primary_key=True)
    site: Mapped[str] = mapped_column(primary_key=True)
    extents: Mapped[str]
    standardize: Mapped[bool]
    share: Mapped[str] = mapped_column(server_default="subspaces")
    shaped_by: Mapped[str]
    status: Mapped[str]
    used: Mapped[bool]
    reason: Mapped[str | None]


class IntegrationRow(BaseRow):
    """The result of integrating one revision: a representation with its selection, or a problem."""

    __tablename__ = "integrations"

    study_id: Mapped[str] = mapped_column(within("studies"), primary_key=True)
    revision: Mapped[int]
    problem: Mapped[str | None]
    selection: Mapped[str | None]
    content: Mapped[bytes | None]


class AnalysisRow(BaseRow):
    """A model that a study asks its sites to fit. It never changes."""

    __tablename__ = "analyses"

    study_id: Mapped[str] = mapped_column(within("studies"), primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    formula: Mapped[str]
    family: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(default=now)


class AnswerRow(BaseRow):
    """A site's answer to an analysis. `set_aside` is the reason why it is not combined, if it is not."""

    __tablename__ = "answers"
    __table_args__ = (
        ForeignKeyConstraint(
            ["study_id", "analysis"], ["analyses.study_id", "analyses.name"], ondelete="CASCADE"
        ),
    )

    study_id: Mapped[str] = mapped_column(primary_key=True)
    analysis: Mapped[str] = mapped_column(primary_key=True)
    site: Mapped[str] = mapped_column(primary_key=True)
    digest: Mapped[str]
    delivered_at: Mapped[datetime]
    set_aside: Mapped[str | None]
    content: Mapped[bytes] = mapped_column(deferred=True)


class AuditRow(BaseRow):
    """An entry of the audit log. It has no foreign key to its study, so that it outlives the study."""

    __tablename__ = "audit"

    id: Mapped[int] = mapped_column(primary_key=True)
    study: Mapped[str] = mapped_column(index=True)
    at: Mapped[datetime] = mapped_column(default=now)
    actor: Mapped[str]
    role: Mapped[str]
    action: Mapped[str]
    detail: Mapped[str]
    request_id: Mapped[str]


class SignInRow(BaseRow):
    """A browser's session. It is valid only for as long as the token that was used to sign in."""

    __tablename__ = "sign_ins"

    cookie_hash: Mapped[str] = mapped_column(primary_key=True)
    token_hash: Mapped[str]
    expires_at: Mapped[datetime]


class TargetRow(BaseRow):
    __tablename__ = "targets"
    __table_args__ = (UniqueConstraint("study_id", "owner", "name"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    study_id: Mapped[str] = mapped_column(within("studies"))
    owner: Mapped[str]
    name: Mapped[str]
    revision: Mapped[int]
    observations: Mapped[int] = mapped_column(BigInteger)
    size: Mapped[int] = mapped_column(BigInteger)
    updated_at: Mapped[datetime]


class BatchRow(BaseRow):
    __tablename__ = "batches"
    __table_args__ = (UniqueConstraint("target_id", "key_hash"),)

    target_id: Mapped[str] = mapped_column(within("targets"), primary_key=True)
    revision: Mapped[int] = mapped_column(primary_key=True)
    key_hash: Mapped[str | None]
    content: Mapped[bytes]
