"""Format 3: whether a summary holds moments, ended tokens, a study's analyses, and the sites' answers."""

from alembic import op
from sqlalchemy import Column, DateTime, ForeignKey, ForeignKeyConstraint, LargeBinary, Text

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.add_column("standings", Column("share", Text, nullable=False, server_default="subspaces"))
    op.create_table("ended_tokens", Column("token_hash", Text, primary_key=True))
    op.create_table(
        "analyses",
        Column("study_id", Text, ForeignKey("studies.id", ondelete="CASCADE"), primary_key=True),
        Column("name", Text, primary_key=True),
        Column("formula", Text, nullable=False),
        Column("family", Text, nullable=False),
        Column("created_at", DateTime, nullable=False),
    )
    op.create_table(
        "answers",
        Column("study_id", Text, primary_key=True),
        Column("analysis", Text, primary_key=True),
        Column("site", Text, primary_key=True),
        Column("digest", Text, nullable=False),
        Column("delivered_at", DateTime, nullable=False),
        Column("set_aside", Text),
        Column("content", LargeBinary, nullable=False),
        ForeignKeyConstraint(
            ["study_id", "analysis"], ["analyses.study_id", "analyses.name"], ondelete="CASCADE"
        ),
    )
