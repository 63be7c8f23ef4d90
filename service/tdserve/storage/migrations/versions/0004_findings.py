"""A session's row holds the warnings that were last found in it."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("sessions", sa.Column("warnings", sa.Text))
    for name, kind in ("examined_version", sa.BigInteger), ("examined_at", sa.Double):
        op.add_column("sessions", sa.Column(name, kind, nullable=False, server_default="0"))
