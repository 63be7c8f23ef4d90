"""The statements on a session's log and idempotency keys. Built once: each write runs them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from sqlalchemy import (
    BigInteger,
    ClauseElement,
    Connection,
    CursorResult,
    Dialect,
    Double,
    bindparam,
    case,
    delete,
    exists,
    func,
    insert,
    select,
    update,
)

from tdserve.storage.rows import Append, Entry, Head, Key
from tdserve.storage.schema import entries, keys, sessions

Values = Mapping[str, Any]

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
_LOG = (
    _HEAD.add_columns(entries.c.version.label("entry"), entries.c.data)
    .outerjoin_from(
        sessions,
        entries,
        (entries.c.session_id == sessions.c.id) & (entries.c.version > _SEEN),
    )
    .order_by(entries.c.version)
)
_ADD_ENTRY = insert(entries)
_DROP_ENTRIES = delete(entries).where(entries.c.session_id == bindparam("session"))

_OWN_KEYS = keys.c.session_id == bindparam("session")
_ALL_KEYS = select(keys.c.key, keys.c.digest).where(_OWN_KEYS).order_by(keys.c.number)
_FIND_KEYS = select(keys.c.key, keys.c.digest).where(
    _OWN_KEYS, keys.c.key.in_(bindparam("wanted", expanding=True))
)
_ADD_KEYS = insert(keys)
_DROP_KEYS = delete(keys).where(_OWN_KEYS, keys.c.number < bindparam("before"))


@lru_cache(64)
def _compiled(statement: ClauseElement, dialect: Dialect, *names: str) -> tuple[str, Values]:
    compiled = statement.compile(dialect=dialect, column_keys=list(names))
    return compiled.string, compiled.params


def _run(connection: Connection, statement: ClauseElement, *rows: Values) -> CursorResult[Any]:
    """Half the cost of `execute`, for values that the driver takes as they are."""
    sql, constants = _compiled(statement, connection.dialect, *rows[0])
    return connection.exec_driver_sql(sql, [{**constants, **row} for row in rows])


def head(connection: Connection, name: str, *, lock: bool = False) -> Head | None:
    row = connection.execute(_HEAD.with_for_update() if lock else _HEAD, {"name": name}).first()
    return None if row is None else Head(*row)


def read(connection: Connection, name: str, since: Head | None) -> tuple[Head | None, list[Entry]]:
    """One statement, so that the head and the entries are of one moment."""
    stamp, after = (since.stamp, since.version) if since else (-1, 0)
    rows = _run(connection, _LOG, {"name": name, "stamp": stamp, "after": after}).all()
    if not rows:
        return None, []
    found = [Entry(row.entry, row.data) for row in rows if row.data is not None]
    return Head._make(rows[0][: len(Head._fields)]), found


def all_keys(connection: Connection, session: int) -> list[Key]:
    return [Key(*row) for row in connection.execute(_ALL_KEYS, {"session": session})]


def find_keys(connection: Connection, session: int, wanted: Sequence[bytes]) -> dict[bytes, bytes]:
    rows = connection.execute(_FIND_KEYS, {"session": session, "wanted": wanted})
    return dict(rows.all())


def forget_keys(connection: Connection, session: int, before: int) -> None:
    _run(connection, _DROP_KEYS, {"session": session, "before": before})


def append(connection: Connection, entry: Append, max_keys: int) -> bool:
    """Compare and set: write the entry and its keys if the session is still at `entry.head`."""
    old, new = entry.head, entry.next_head
    advanced = _run(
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
        return False
    if entry.is_checkpoint:
        _run(connection, _DROP_ENTRIES, {"session": old.id})
    _run(
        connection,
        _ADD_ENTRY,
        {"session_id": old.id, "version": new.version, "follows": old.stamp, "data": entry.data},
    )
    if entry.keys:
        numbered = enumerate(entry.keys, start=old.key_count)
        _run(
            connection,
            _ADD_KEYS,
            *[{"session_id": old.id, "number": n, **k._asdict()} for n, k in numbered],
        )
        if new.key_count > max_keys:
            forget_keys(connection, old.id, before=new.key_count - max_keys)
    return True
