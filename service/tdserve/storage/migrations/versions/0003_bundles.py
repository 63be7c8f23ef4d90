"""Large values come in parts, and keys belong to a bundle that a session names.

Values that were stored whole stay so. A session's keys become the bundle of its own id.
"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_KEYS = "idempotency_keys"
_INDEX = "idempotency_keys_by_key"


def _bundle() -> sa.Column[int]:
    return sa.Column("bundle", sa.BigInteger, primary_key=True, autoincrement=False)


def upgrade() -> None:
    op.create_table(
        "parts",
        _bundle(),
        sa.Column("number", sa.BigInteger, primary_key=True),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "loose_bundles",
        _bundle(),
        sa.Column("touched_at", sa.Double, nullable=False, server_default="0"),
    )
    for table in ("entries", "snapshots"):
        op.add_column(table, sa.Column("bundle", sa.BigInteger))
    op.add_column(
        "sessions", sa.Column("keyring", sa.BigInteger, nullable=False, server_default="0")
    )
    op.execute("UPDATE sessions SET keyring = id")
    if op.get_bind().dialect.name == "postgresql":
        _alter_postgres()
    else:
        _rebuild_keys()


def _alter_postgres() -> None:
    op.drop_constraint(f"{_KEYS}_session_id_fkey", _KEYS)
    op.alter_column(_KEYS, "session_id", new_column_name="bundle")
    op.execute("ALTER TABLE parts ALTER COLUMN data SET STORAGE EXTERNAL")
    # By default autovacuum waits for a fifth of a table to die, and then dawdles.
    eager = {"scale_factor": 0.01, "threshold": 1000, "cost_delay": 0}
    options = ", ".join(
        f"{part}autovacuum_vacuum_{name} = {value}"
        for part in ("", "toast.")
        for name, value in eager.items()
    )
    for table in ("entries", "parts", _KEYS):
        op.execute(f"ALTER TABLE {table} SET ({options})")
    # With room on its page, a session's new version needs no new index entries.
    op.execute("ALTER TABLE sessions SET (fillfactor = 50)")


def _rebuild_keys() -> None:
    """SQLite cannot drop a foreign key."""
    op.drop_index(_INDEX)
    op.rename_table(_KEYS, "old_keys")
    op.create_table(
        _KEYS,
        _bundle(),
        sa.Column("number", sa.BigInteger, primary_key=True),
        sa.Column("key", sa.LargeBinary, nullable=False),
        sa.Column("digest", sa.LargeBinary, nullable=False),
        sqlite_with_rowid=False,
    )
    op.execute(f'INSERT INTO {_KEYS} SELECT session_id, number, "key", digest FROM old_keys')
    op.drop_table("old_keys")
    op.create_index(_INDEX, _KEYS, ["bundle", "key"], unique=True)
