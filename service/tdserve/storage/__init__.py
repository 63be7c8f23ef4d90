"""Rows and blobs in SQLite or PostgreSQL. Nothing here knows what the blobs mean."""

from tdserve.storage.database import Database, describe_location
from tdserve.storage.rows import Append, Contents, Entry, Head, Key, SessionRow, SnapshotRow
from tdserve.storage.store import Conflict, Store

__all__ = [
    "Append",
    "Conflict",
    "Contents",
    "Database",
    "Entry",
    "Head",
    "Key",
    "SessionRow",
    "SnapshotRow",
    "Store",
    "describe_location",
]
