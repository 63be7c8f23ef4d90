"""The statements on a session's log and idempotency keys. Built once: each write runs them."""

from collections import defaultdict
from collections.abc import Sequence
from enum import Enum
from functools import cache
from typing import Any

from sqlalchemy import (
    BigInteger,
    Connection,
    Double,
    Select,
    bindparam,
    case,
    delete,
    exists,
    func,
    insert,
    select,
    update,
)

from tdserve.storage import bundles
from tdserve.storage.rows import Append, Entry, Head, PackedKeys, Value
from tdserve.storage.schema import entries, keys, sessions
from tdserve.storage.statements import joined, run, with_parts

_HEAD = select(*sessions.c[Head._fields]).where(sessions.c.name == bindparam("name"))
_ADVANCE = (
    update(sessions)
    .where(sessions.c.id == bindparam("session"), sessions.c.stamp == bindparam("expected"))
    .values(updated_at=func.coalesce(bindparam("now", type_=Double), sessions.c.updated_at))
)
_AFTER, _STAMP = bindparam("after", type_=BigInteger), bindparam("stamp", type_=BigInteger)
_NEXT = entries.alias("next_entry")
# What a reader has seen counts only if the stored history passes through it.
_IN_HISTORY = (sessions.c.stamp == _STAMP) | exists().where(
    _NEXT.c.session_id == sessions.c.id, _NEXT.c.version == _AFTER + 1, _NEXT.c.follows == _STAMP
).correlate(sessions)
_SEEN = case((_IN_HISTORY, _AFTER), else_=0)
_LOG = with_parts(
    _HEAD.add_columns(entries.c.version.label("entry")).outerjoin_from(
        sessions,
        entries,
        (entries.c.session_id == sessions.c.id) & (entries.c.version > _SEEN),
    ),
    entries,
)
_OWN_ENTRIES = entries.c.session_id == bindparam("session")
_ADD_ENTRY = insert(entries)
_DROP_ENTRIES = delete(entries).where(_OWN_ENTRIES)
_LOOSEN_ENTRIES = bundles.letting_loose(select(entries.c.bundle).where(_OWN_ENTRIES))

_OWN_KEYS = keys.c.bundle == bindparam("keyring")
_ALL_KEYS = select(keys.c.key, keys.c.digest).where(_OWN_KEYS).order_by(keys.c.number)
# Asked for the digest plainly, SQLite passes over the index and reads all of a session's keys.
_SAME = keys.alias("same")
_DIGEST = select(_SAME.c.digest).where(
    _SAME.c.bundle == keys.c.bundle, _SAME.c.number == keys.c.number
)
_DROP_KEYS = delete(keys).where(_OWN_KEYS, keys.c.number < bindparam("before"))
_LOOSEN_KEYS = bundles.letting_loose(
    select(sessions.c.keyring).where(
        sessions.c.id == bindparam("session"), sessions.c.key_count > 0
    )
)


class Outcome(Enum):
    CONFLICT = "another write came first"
    STORED = "stored"
    SUPERSEDED = "stored, in place of bundles that are now to be swept"


def head(connection: Connection, name: str, *, lock: bool = False) -> Head | None:
    row = connection.execute(_HEAD.with_for_update() if lock else _HEAD, {"name": name}).first()
    return None if row is None else Head(*row)


def read(connection: Connection, name: str, since: Head | None) -> tuple[Head | None, list[Entry]]:
    """One statement, so that the head and the entries are of one moment."""
    stamp, after = (since.stamp, since.version) if since else (-1, 0)
    by_version: dict[int | None, list[Sequence[Any]]] = defaultdict(list)
    found = None
    for row in run(connection, _LOG, {"name": name, "stamp": stamp, "after": after}):
        found = found or Head._make(row[: len(Head._fields)])
        by_version[row[len(Head._fields)]].append(row)
    return found, [Entry(n, joined(by_version[n])) for n in sorted(filter(None, by_version))]


def all_keys(connection: Connection, keyring: int) -> PackedKeys:
    packed = bytearray()
    for key, digest in connection.execute(_ALL_KEYS, {"keyring": keyring}):
        packed += key + digest
    return PackedKeys(bytes(packed))


def find_keys(connection: Connection, keyring: int, wanted: Sequence[bytes]) -> dict[bytes, bytes]:
    count = 1 << (len(wanted) - 1).bit_length()  # So that a few statements serve every count.
    values = {f"key{n}": wanted[n % len(wanted)] for n in range(count)}
    return dict(map(tuple, run(connection, _finding(count), {"keyring": keyring, **values})))


@cache
def _finding(count: int) -> Select[Any, Any]:
    is_wanted = keys.c.key.in_([bindparam(f"key{n}") for n in range(count)])
    return select(keys.c.key, _DIGEST.scalar_subquery()).where(_OWN_KEYS, is_wanted)


def let_keys_loose(connection: Connection, session: int) -> None:
    run(connection, _LOOSEN_KEYS, {"session": session})


def drop_entries(connection: Connection, session: int) -> bool:
    """Whether that let any bundles loose."""
    loosened = run(connection, _LOOSEN_ENTRIES, {"session": session}).rowcount
    run(connection, _DROP_ENTRIES, {"session": session})
    return bool(loosened)


def append(connection: Connection, entry: Append, value: Value, max_keys: int) -> Outcome:
    """Compare and set: write the entry and its keys if the session is still at `entry.head`."""
    old, new = entry.head, entry.next_head
    advanced = run(
        connection,
        _ADVANCE,
        {
            "session": old.id,
            "expected": old.stamp,
            "stamp": new.stamp,
            "version": new.version,
            "key_count": new.key_count,
            "transitions": entry.transitions,
            "now": entry.updated_at,
        },
    )
    if not advanced.rowcount:
        return Outcome.CONFLICT
    superseded = entry.is_checkpoint and drop_entries(connection, old.id)
    bundles.attach(connection, value.bundle)
    row = {"session_id": old.id, "version": new.version, "follows": old.stamp}
    run(connection, _ADD_ENTRY, row | value._asdict())
    if entry.keys:
        bundles.add_keys(connection, old.keyring, old.key_count, entry.keys)
        if new.key_count > max_keys:
            run(
                connection, _DROP_KEYS, {"keyring": old.keyring, "before": new.key_count - max_keys}
            )
    return Outcome.SUPERSEDED if superseded else Outcome.STORED
