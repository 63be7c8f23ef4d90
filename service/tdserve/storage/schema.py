"""The tables as they are now. A change here needs a revision in `migrations/versions`."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    ForeignKey,
    Index,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

metadata = MetaData()

# Byte order on both databases, so that a list pages alike whatever the server's locale.
_NAME = Text().with_variant(Text(collation="C"), "postgresql")


def _owner() -> Column[int]:
    owner = ForeignKey("sessions.id", ondelete="CASCADE")
    return Column("session_id", BigInteger, owner, primary_key=True)


sessions = Table(
    "sessions",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("name", _NAME, nullable=False, unique=True),
    Column("version", BigInteger, nullable=False),
    Column("stamp", BigInteger, nullable=False),
    Column("transitions", BigInteger, nullable=False),
    Column("key_count", BigInteger, nullable=False),
    Column("installed_by", LargeBinary),
    Column("created_at", Double, nullable=False),
    Column("updated_at", Double, nullable=False),
)

# Apart from `sessions`, whose row every write rewrites: settings can hold a long `initial_theta`.
configs = Table("configs", metadata, _owner(), Column("config", Text, nullable=False))

entries = Table(
    "entries",
    metadata,
    _owner(),
    Column("version", BigInteger, primary_key=True),
    Column("follows", BigInteger, nullable=False),  # The stamp of the version before.
    Column("data", LargeBinary, nullable=False),
)

keys = Table(
    "idempotency_keys",
    metadata,
    _owner(),
    Column("number", BigInteger, primary_key=True),
    Column("key", LargeBinary, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Index("idempotency_keys_by_key", "session_id", "key", unique=True),
    sqlite_with_rowid=False,
)

snapshots = Table(
    "snapshots",
    metadata,
    _owner(),
    Column("id", Text, primary_key=True),
    Column("transitions", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("data", LargeBinary, nullable=False),
)
