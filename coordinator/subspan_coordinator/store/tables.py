"""The tables. A change here needs a migration, and a test holds the two together."""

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


class _Moment(TypeDecorator[datetime]):
    """A time in UTC. It is stored without a zone, as SQLite has none."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


class BaseRow(DeclarativeBase):
    type_annotation_map: ClassVar[dict[Any, Any]] = {str: Text, datetime: _Moment}


class AdminRow(BaseRow):
    """The one row that holds the token's hash for `admin`, whom the first start makes."""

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


class StudyRow(BaseRow):
    """`revision` counts the changes to its summaries and settings; `retractions` those that undo some."""

    __tablename__ = "studies"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    name: Mapped[str] = mapped_column(unique=True)
    settings: Mapped[str]
    revision: Mapped[int] = mapped_column(default=0)
    retractions: Mapped[int] = mapped_column(default=0)
    created_at: Mapped[datetime] = mapped_column(default=now)
    description: Mapped[str] = mapped_column(default="", server_default="")
    contact: Mapped[str] = mapped_column(default="", server_default="")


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
        axes: A digest of its sizes, labels and preparation, which most sites of a study have alike.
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
    """How a summary stands in its study. It is a row apart, as SQLite rewrites a whole row to change it.

    Attributes:
        extents: JSON: the size and the first and last label of each side.
        standardize: Whether it was made as a table's.
        shaped_by: JSON: for each setting that has changed since its delivery, a digest of the value then.
        status, used, reason: As in `Delivery`.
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
    shaped_by: Mapped[str]
    status: Mapped[str]
    used: Mapped[bool]
    reason: Mapped[str | None]


class IntegrationRow(BaseRow):
    """What a revision of the summaries gave: a representation with its selection, or else a problem."""

    __tablename__ = "integrations"

    study_id: Mapped[str] = mapped_column(within("studies"), primary_key=True)
    revision: Mapped[int]
    problem: Mapped[str | None]
    selection: Mapped[str | None]
    content: Mapped[bytes | None]


class AuditRow(BaseRow):
    """It names its study instead of referring to it, so that it outlives the study.

    The study is "" for what concerns the whole coordinator.
    """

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
    """A browser that has signed in. It lasts no longer than the token that it showed."""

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
