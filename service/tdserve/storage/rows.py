"""What goes into the store and what comes out."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

HASH_BYTES = 16


def random_id() -> int:
    return secrets.randbits(63)


class Blob(Protocol):
    """Bytes, or what gives them a slice at a time."""

    def __len__(self) -> int: ...
    def __getitem__(self, at: slice, /) -> bytes: ...


class Head(NamedTuple):
    """Where a session stands. Its `id` differs from that of any earlier session of its name."""

    id: int
    version: int
    stamp: int
    """Drawn for each version: a database that is restored or fails over repeats version numbers."""
    key_count: int
    keyring: int
    """The bundle of its idempotency keys."""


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


class Value(NamedTuple):
    """Bytes as a row holds them: the start, and the bundle of any more."""

    data: bytes
    bundle: int | None = None


class Key(NamedTuple):
    """The hashes of an idempotency key and of the body that it came with."""

    key: bytes
    digest: bytes


class PackedKeys(Sequence[Key]):
    """Keys end to end. As 100,000 objects they would make garbage collection pause the server."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __len__(self) -> int:
        return len(self.data) // (2 * HASH_BYTES)

    def __getitem__(self, at: Any) -> Any:
        starts = range(0, len(self.data), 2 * HASH_BYTES)[at]
        if isinstance(starts, range):
            return PackedKeys(self.data[starts.start : starts.stop])
        middle = starts + HASH_BYTES
        return Key(self.data[starts:middle], self.data[middle : middle + HASH_BYTES])


@dataclass(frozen=True, slots=True)
class Append:
    """One entry to follow `head`. A checkpoint supersedes the entries before it."""

    head: Head
    data: Blob
    is_checkpoint: bool
    transitions: int
    updated_at: float | None = None
    keys: Sequence[Key] = ()
    stamp: int = field(default_factory=random_id)

    @property
    def next_head(self) -> Head:
        old = self.head
        return Head(
            old.id, old.version + 1, self.stamp, old.key_count + len(self.keys), old.keyring
        )


class Contents(NamedTuple):
    """A whole session, to be stored under a name."""

    config: str
    checkpoint: Blob
    transitions: int = 0
    keys: Sequence[Key] = ()
