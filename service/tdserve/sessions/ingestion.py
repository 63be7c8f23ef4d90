"""Bodies to durable updates, each counted once."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import xxhash

from tdserve.arrays import Columns, Events
from tdserve.errors import KeyReused, Problem, SessionDamaged, StorageUnavailable, TooLarge
from tdserve.formats import Body, read_events, read_transitions
from tdserve.sessions.admission import with_doubts
from tdserve.sessions.journal import Journal
from tdserve.sessions.receipts import Arrival, Standing, event_receipts, receipts
from tdserve.sessions.replies import Receipt
from tdserve.sessions.session import Session
from tdserve.storage import HASH_BYTES, Key, Store


def hash_key(key: str | None) -> bytes | None:
    return None if key is None else hashlib.blake2b(key.encode(), digest_size=HASH_BYTES).digest()


@dataclass(frozen=True, slots=True)
class Write:
    body: Body
    content_type: str | None
    key: bytes | None = None
    events: bool = False
    """Whether its rows are events, and not transitions."""

    def digest(self) -> bytes:
        """The same bytes as events and as transitions are two different requests."""
        return xxhash.xxh3_128_digest(self.body, seed=int(self.events))

    def read(self, session: Session) -> Columns | Events:
        config, rules = session.config, session.events.rules
        body = self.body, self.content_type, config.features.shape, session.limits
        if self.events:
            events = read_events(
                *body, timed=rules.timed, policy=rules.policy, terminal=rules.terminal
            )
            return with_doubts(events, config)
        traced = config.trace_decay > 0
        return read_transitions(*body, traced=traced, policy=rules.policy, terminal=rules.terminal)


def ingest(journal: Journal, writes: Sequence[Write]) -> Sequence[Receipt | Problem]:
    """Apply writes of one kind in order, in one commit. Each fares as it would have alone."""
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
    before = Standing(session.transitions, session.events.open)
    batches: list[Any] = []
    keys: list[Key] = []
    arrivals, held = [], 0
    for write in writes:
        duplicate = False
        if write.key:
            key = Key(write.key, write.digest())
            if not (duplicate := _is_repeat(key, digests)):
                digests[key.key] = key.digest
                keys.append(key)
        batch = write.read(session)
        if not duplicate:
            held += batch.nbytes
            if batches and held > journal.limits.max_expanded_bytes:
                raise TooLarge("These batches are too large to share a commit.")
            batches.append(batch)
        arrivals.append(Arrival(len(batch), duplicate, batch.notes))
    tally = journal.append(store, type(batches[0]).join(batches), keys) if batches else None
    if writes[0].events:
        return list(event_receipts(arrivals, before, tally))
    return list(receipts(arrivals, before))


def _is_repeat(key: Key, digests: dict[bytes, bytes]) -> bool:
    if digests.get(key.key, key.digest) != key.digest:
        raise KeyReused(
            "This Idempotency-Key was first used with another body, or on another route. "
            "Resend that body unchanged, or give this batch a key of its own."
        )
    return key.key in digests
