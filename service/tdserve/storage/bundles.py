"""Bulk that is written and removed a little at a time, so that it holds up no other session.

A bundle is the rows of one id: the parts of a large value, or a session's idempotency keys. It is
loose while nothing refers to it. Short transactions fill a loose bundle, and the commit that refers
to it attaches it. The commit that stops referring to it lets it loose again, to be swept away.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

from sqlalchemy import (
    Connection,
    Delete,
    Select,
    Table,
    bindparam,
    delete,
    insert,
    select,
    update,
)

from tdserve.arrays import runs
from tdserve.errors import StorageUnavailable
from tdserve.storage.backend import Backend
from tdserve.storage.rows import Blob, Key, Value, random_id
from tdserve.storage.schema import keys, loose, parts
from tdserve.storage.statements import Values, run

Connect = Callable[[], AbstractContextManager[Connection]]
Steps = Iterable[Sequence[Values]]

PART_BYTES = 2**20
KEYS_AT_ONCE = 250
"""Each lands on another page of the index, so these weigh about as much as a part."""

_KEY_BYTES = 150  # with its index entry
_AT_ONCE = {keys: KEYS_AT_ONCE, parts: 8}
_ABANDONED_SECONDS = 600
"""A bundle that has not been added to for this long was left by a crash."""
_DISCARDED = 0.0

_OWN = loose.c.bundle == bindparam("id")
_BEING_FILLED = _OWN & (loose.c.touched_at > _DISCARDED)
_TOUCH = update(loose).where(_BEING_FILLED).values(touched_at=bindparam("now"))
_ATTACH = delete(loose).where(_BEING_FILLED)
_DISCARD = update(loose).where(_OWN).values(touched_at=_DISCARDED)
_ADD = {table: insert(table) for table in (*_AT_ONCE, loose)}
_STALE = (
    select(loose.c.bundle)
    .where(loose.c.touched_at < bindparam("before"))
    .limit(1)
    .with_for_update(skip_locked=True)
)
_FORGET = delete(loose).where(_OWN)


def _removing(table: Table, count: int) -> Delete:
    own = table.c.bundle == bindparam("id")
    first = select(table.c.number).where(own).order_by(table.c.number).limit(count)
    return delete(table).where(own, table.c.number.in_(first.correlate(None)))


_REMOVALS = [(_removing(table, count), count) for table, count in _AT_ONCE.items()]


def letting_loose(bundles: Select[Any]) -> Any:
    """A statement for the commit that stops referring to the bundles that a query selects."""
    return insert(loose).from_select(
        ["bundle"], bundles.where(bundles.selected_columns[0].is_not(None))
    )


def attach(connection: Connection, bundle: int | None) -> None:
    if bundle is not None:
        _require(run(connection, _ATTACH, {"id": bundle}).rowcount)


def add_keys(connection: Connection, bundle: int, first: int, new: Sequence[Key]) -> None:
    run(connection, _ADD[keys], *_key_rows(bundle, first, new))


class Bundles:
    def __init__(self, write: Connect, backend: Backend) -> None:
        self._write = write
        self._backend = backend
        self._give_way: Callable[[], None] = backend.give_way
        self._failed: set[int] = set()
        """Those that could not be discarded, since the database had failed."""

    @contextmanager
    def value(self, data: Blob) -> Iterator[Value]:
        """A long value is stored here, for the block to attach."""
        if len(data) <= PART_BYTES:
            yield Value(data[:])
            return
        bundle, cuts = random_id(), runs(len(data), PART_BYTES)
        rows = ([{"bundle": bundle, "number": n, "data": data[at]}] for n, at in enumerate(cuts))
        with self._staged(parts, bundle, rows, len(data)):
            yield Value(b"", bundle)

    @contextmanager
    def keyring(self, new: Sequence[Key]) -> Iterator[int | None]:
        """The keys are stored, for the block to attach. None if there are none."""
        if not new:
            yield None
            return
        bundle = random_id()
        rows = (_key_rows(bundle, at.start, new[at]) for at in runs(len(new), KEYS_AT_ONCE))
        with self._staged(keys, bundle, rows, _KEY_BYTES * len(new)):
            yield bundle

    @contextmanager
    def _staged(self, table: Table, bundle: int, steps: Steps, size: int) -> Iterator[None]:
        if self._failed:
            self.sweep()
        try:
            self._fill(table, bundle, steps, size)
            yield
        except Exception as error:
            self._failed.add(bundle)
            if not isinstance(error, StorageUnavailable):  # It would only fail again.
                self.sweep()
            raise

    def _fill(self, table: Table, bundle: int, steps: Steps, size: int) -> None:
        for step, rows in enumerate(steps):
            with self._step() as connection:
                if step:
                    _require(run(connection, _TOUCH, {"id": bundle, "now": time.time()}).rowcount)
                else:
                    self._backend.check_room(connection, size)
                    run(connection, _ADD[loose], {"bundle": bundle, "touched_at": time.time()})
                run(connection, _ADD[table], *rows)

    def sweep(self) -> None:
        """Remove what was discarded or abandoned. If that fails, the next sweep goes on."""
        with suppress(StorageUnavailable):
            for bundle in list(self._failed):
                with self._step() as connection:
                    run(connection, _DISCARD, {"id": bundle})
                self._failed.discard(bundle)
            while True:
                with self._step() as connection:
                    if not _sweep_some(connection):
                        return

    @contextmanager
    def _step(self) -> Iterator[Connection]:
        with self._write() as connection:
            yield connection
        self._give_way()


class BundlesWithin(Bundles):
    """In an open transaction. Its rollback undoes them, and a sweep must wait for its end."""

    def __init__(self, connection: Connection, backend: Backend) -> None:
        super().__init__(lambda: nullcontext(connection), backend)
        self._give_way = lambda: None
        self.sweep_is_due = False

    def sweep(self) -> None:
        self.sweep_is_due = True


def _sweep_some(connection: Connection) -> bool:
    """Whether there was anything to remove."""
    stale = run(connection, _STALE, {"before": time.time() - _ABANDONED_SECONDS}).fetchall()
    for (bundle,) in stale:
        own = {"id": bundle}
        run(connection, _DISCARD, own)
        if all(run(connection, removal, own).rowcount < most for removal, most in _REMOVALS):
            run(connection, _FORGET, own)
    return bool(stale)


def _key_rows(bundle: int, first: int, new: Sequence[Key]) -> list[Values]:
    return [{"bundle": bundle, "number": n, **key._asdict()} for n, key in enumerate(new, first)]


def _require(still_loose: int) -> None:
    if not still_loose:
        raise StorageUnavailable(
            "A large write paused for so long that its parts were cleared away. Nothing was "
            "changed; retry. If this recurs, check that the replicas' clocks agree."
        )
