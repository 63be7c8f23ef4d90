"""What goes into the store and what comes out."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


def random_id() -> int:
    return secrets.randbits(63)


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
    """Bytes as a row holds them: the first part, and the bundle of the rest."""

    data: bytes
    bundle: int | None = None


class Key(NamedTuple):
    """The hashes of an idempotency key and of the body that it came with."""

    key: bytes
    digest: bytes


@dataclass(frozen=True, slots=True)
class Append:
    """One entry to follow `head`. A checkpoint supersedes the entries before it."""

    head: Head
    data: bytes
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
    checkpoint: bytes
    transitions: int = 0
    keys: Sequence[Key] = ()
