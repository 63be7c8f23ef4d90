"""Bodies to durable updates, each counted once."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import xxhash

from tdserve.arrays import Columns
from tdserve.errors import KeyReused, Problem, SessionDamaged, StorageUnavailable, TooLarge
from tdserve.formats import Body, read_transitions
from tdserve.sessions.journal import Journal
from tdserve.sessions.replies import Receipt
from tdserve.storage import HASH_BYTES, Key, Store


def hash_key(key: str | None) -> bytes | None:
    return None if key is None else hashlib.blake2b(key.encode(), digest_size=HASH_BYTES).digest()


@dataclass(frozen=True, slots=True)
class Write:
    body: Body
    content_type: str | None
    key: bytes | None = None


def ingest(journal: Journal, writes: Sequence[Write]) -> Sequence[Receipt | Problem]:
    """Apply the writes in order and in one commit, with the outcome that each would have alone."""
    try:
        return journal.transact(partial(_apply, journal, writes))
    except Problem as problem:
        if len(writes) == 1 or isinstance(problem, StorageUnavailable | SessionDamaged):
            return [problem] * len(writes)
    # One of them was refused. Halving finds it, and lets the others through.
    middle = len(writes) // 2
    return [*ingest(journal, writes[:middle]), *ingest(journal, writes[middle:])]


def _apply(journal: Journal, writes: Sequence[Write], store: Store) -> list[Receipt]:
    session, head = journal.current(store)
    digests = store.find_keys(head, [write.key for write in writes if write.key])
    shape, transitions = session.config.features.shape, session.transitions
    batches: list[Columns] = []
    keys: list[Key] = []
    receipts, held = [], 0
    for write in writes:
        duplicate = False
        if write.key:
            key = Key(write.key, xxhash.xxh3_128_digest(write.body))
            if not (duplicate := _is_repeat(key, digests)):
                digests[key.key] = key.digest
                keys.append(key)
        columns = read_transitions(write.body, write.content_type, shape, journal.limits)
        if not duplicate:
            held += columns.nbytes
            if batches and held > journal.limits.max_expanded_bytes:
                raise TooLarge("These batches are too large to share a commit.")
            batches.append(columns)
            transitions += len(columns)
        receipts.append(
            Receipt(
                accepted=len(columns),
                transitions=transitions,
                duplicate=duplicate,
                notes=list(columns.notes),
            )
        )
    if batches:
        journal.append(store, Columns.join(batches), keys)
    return receipts


def _is_repeat(key: Key, digests: dict[bytes, bytes]) -> bool:
    if digests.get(key.key, key.digest) != key.digest:
        raise KeyReused(
            "This Idempotency-Key was first used with another body. "
            "Resend that body unchanged, or give this batch a key of its own."
        )
    return key.key in digests
