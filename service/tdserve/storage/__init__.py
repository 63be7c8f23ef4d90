"""Rows and blobs in SQLite or PostgreSQL. Nothing here knows what the blobs mean."""

from tdserve.storage.database import Database, describe_location
from tdserve.storage.findings import Counts, Finding, Findings
from tdserve.storage.rows import (
    HASH_BYTES,
    Append,
    Blob,
    Contents,
    Entry,
    Head,
    Key,
    PackedKeys,
    SessionRow,
    SnapshotRow,
)
from tdserve.storage.store import Conflict, Store

__all__ = [
    "HASH_BYTES",
    "Append",
    "Blob",
    "Conflict",
    "Contents",
    "Counts",
    "Database",
    "Entry",
    "Finding",
    "Findings",
    "Head",
    "Key",
    "PackedKeys",
    "SessionRow",
    "SnapshotRow",
    "Store",
    "describe_location",
]
