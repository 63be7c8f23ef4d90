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


def _bundle() -> Column[int]:
    return Column("bundle", BigInteger, primary_key=True, autoincrement=False)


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
    Column("keyring", BigInteger, nullable=False),  # The bundle of its idempotency keys.
    Column("warnings", Text),  # The codes found at `examined_version`, with spaces between them.
    Column("examined_version", BigInteger, nullable=False, server_default="0"),
    Column("examined_at", Double, nullable=False, server_default="0"),  # The last attempt.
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
    Column("bundle", BigInteger),  # The rest of `data`, if it is long.
)

keys = Table(
    "idempotency_keys",
    metadata,
    _bundle(),
    Column("number", BigInteger, primary_key=True),
    Column("key", LargeBinary, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Index("idempotency_keys_by_key", "bundle", "key", unique=True),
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
    Column("bundle", BigInteger),
)

parts = Table(
    "parts",
    metadata,
    _bundle(),
    Column("number", BigInteger, primary_key=True),
    Column("data", LargeBinary, nullable=False),
)

loose = Table(
    "loose_bundles",
    metadata,
    _bundle(),
    Column("touched_at", Double, nullable=False, server_default="0"),  # 0 once it is discarded.
)
