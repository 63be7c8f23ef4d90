"""One session's stored snapshots."""

from sqlalchemy import ColumnElement, Connection, delete, insert, select

from tdserve.errors import SnapshotNotFound
from tdserve.storage import bundles
from tdserve.storage.rows import SnapshotRow, Value
from tdserve.storage.schema import snapshots
from tdserve.storage.statements import joined, with_parts


class Shelf:
    def __init__(self, connection: Connection, session: int) -> None:
        self._connection = connection
        self._session = session
        self._own = snapshots.c.session_id == session

    def rows(self) -> list[SnapshotRow]:
        """Newest first."""
        query = select(*snapshots.c[SnapshotRow._fields]).where(self._own)
        rows = self._connection.execute(query.order_by(snapshots.c.created_at.desc()))
        return [SnapshotRow(*row) for row in rows]

    def add(self, row: SnapshotRow, value: Value) -> None:
        bundles.attach(self._connection, value.bundle)
        values = {"session_id": self._session, **row._asdict(), **value._asdict()}
        self._connection.execute(insert(snapshots), values)

    def read(self, snapshot: str) -> bytes:
        query = with_parts(select(snapshots.c.id).where(self._only(snapshot)), snapshots)
        if not (rows := list(self._connection.execute(query))):
            raise _missing(snapshot)
        return joined(rows)

    def find(self, snapshot: str) -> SnapshotRow:
        query = select(*snapshots.c[SnapshotRow._fields]).where(self._only(snapshot))
        if (row := self._connection.execute(query).first()) is None:
            raise _missing(snapshot)
        return SnapshotRow(*row)

    def delete(self, snapshot: str) -> None:
        if not self._drop(self._only(snapshot)):
            raise _missing(snapshot)

    def clear(self) -> None:
        self._drop(self._own)

    def _drop(self, which: ColumnElement[bool]) -> int:
        self._connection.execute(bundles.letting_loose(select(snapshots.c.bundle).where(which)))
        return self._connection.execute(delete(snapshots).where(which)).rowcount

    def _only(self, snapshot: str) -> ColumnElement[bool]:
        if not snapshot.isascii():  # The database's encoding may have no way to say it.
            raise _missing(snapshot)
        return self._own & (snapshots.c.id == snapshot)


def _missing(snapshot: str) -> SnapshotNotFound:
    return SnapshotNotFound(f"The session has no snapshot {snapshot!r}. List them to find its id.")
