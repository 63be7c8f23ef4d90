"""What goes into the store and what comes out."""

from collections.abc import Sequence
from typing import NamedTuple


class Head(NamedTuple):
    """Where a session stands. Its `id` differs from that of any earlier session of its name."""

    id: int
    version: int
    key_count: int


class SessionRow(NamedTuple):
    name: str
    config: str
    transitions: int
    created_at: float
    updated_at: float


class SnapshotRow(NamedTuple):
    id: str
    transitions: int
    size: int
    created_at: float


class Entry(NamedTuple):
    version: int
    data: bytes


class Key(NamedTuple):
    """The hashes of an idempotency key and of the body that it came with."""

    key: bytes
    digest: bytes


class Append(NamedTuple):
    """One entry to follow `head`. A checkpoint supersedes the entries before it."""

    head: Head
    data: bytes
    is_checkpoint: bool
    transitions: int
    updated_at: float | None = None
    keys: Sequence[Key] = ()

    @property
    def next_head(self) -> Head:
        return Head(self.head.id, self.head.version + 1, self.head.key_count + len(self.keys))


class Contents(NamedTuple):
    """A whole session, to be stored under a name."""

    config: str
    checkpoint: bytes
    transitions: int = 0
    keys: Sequence[Key] = ()
