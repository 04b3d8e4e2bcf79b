"""Format 1: the first tables."""

from alembic import op
from sqlalchemy import BigInteger, Column, DateTime, ForeignKey, Integer, LargeBinary, Text, UniqueConstraint

revision = "1"
down_revision = None


def _study_id(*, primary_key: bool = True) -> Column[str]:
    study = ForeignKey("studies.id", ondelete="CASCADE")
    return Column("study_id", Text, study, primary_key=primary_key, nullable=False)


def upgrade() -> None:
    op.create_table(
        "admin",
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("token_hash", Text, nullable=False),
    )
    op.create_table(
        "studies",
        Column("id", Text, primary_key=True),
        Column("name", Text, nullable=False, unique=True),
        Column("settings", Text, nullable=False),
        Column("revision", Integer, nullable=False),
        Column("retractions", Integer, nullable=False),
        Column("created_at", DateTime, nullable=False),
    )
    op.create_table(
        "members",
        _study_id(),
        Column("name", Text, primary_key=True),
        Column("role", Text, nullable=False),
        Column("token_hash", Text, unique=True),
        Column("created_at", DateTime, nullable=False),
        Column("expires_at", DateTime),
    )
    op.create_table(
        "summaries",
        _study_id(),
        Column("site", Text, primary_key=True),
        Column("digest", Text, nullable=False),
        Column("axes", Text, nullable=False),
        Column("size", BigInteger, nullable=False),
        Column("delivered_at", DateTime, nullable=False),
        Column("content", LargeBinary, nullable=False),
    )
    op.create_table(
        "integrations",
        _study_id(),
        Column("revision", Integer, nullable=False),
        Column("problem", Text),
        Column("selection", Text),
        Column("content", LargeBinary),
    )
    op.create_table(
        "targets",
        Column("id", Text, primary_key=True),
        _study_id(primary_key=False),
        Column("owner", Text, nullable=False),
        Column("name", Text, nullable=False),
        Column("revision", Integer, nullable=False),
        Column("observations", BigInteger, nullable=False),
        Column("size", BigInteger, nullable=False),
        Column("updated_at", DateTime, nullable=False),
        UniqueConstraint("study_id", "owner", "name"),
    )
    op.create_table(
        "batches",
        Column("target_id", Text, ForeignKey("targets.id", ondelete="CASCADE"), primary_key=True),
        Column("revision", Integer, primary_key=True),
        Column("key_hash", Text),
        Column("content", LargeBinary, nullable=False),
        UniqueConstraint("target_id", "key_hash"),
    )
    op.create_table(
        "audit",
        Column("id", Integer, primary_key=True),
        Column("study", Text, nullable=False, index=True),
        Column("at", DateTime, nullable=False),
        Column("actor", Text, nullable=False),
        Column("role", Text, nullable=False),
        Column("action", Text, nullable=False),
        Column("detail", Text, nullable=False),
        Column("request_id", Text, nullable=False),
    )
    op.create_table(
        "sign_ins",
        Column("cookie_hash", Text, primary_key=True),
        Column("token_hash", Text, nullable=False),
        Column("expires_at", DateTime, nullable=False),
    )
