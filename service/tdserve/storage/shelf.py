"""One session's stored snapshots."""

from sqlalchemy import Connection, delete, insert, select

from tdserve.errors import SnapshotNotFound
from tdserve.storage.rows import SnapshotRow
from tdserve.storage.schema import snapshots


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

    def add(self, row: SnapshotRow, data: bytes) -> None:
        values = {"session_id": self._session, **row._asdict(), "data": data}
        self._connection.execute(insert(snapshots), values)

    def read(self, snapshot: str) -> bytes:
        query = select(snapshots.c.data).where(self._own, snapshots.c.id == snapshot)
        data: bytes | None = self._connection.scalar(query)
        if data is None:
            raise _missing(snapshot)
        return data

    def delete(self, snapshot: str) -> None:
        statement = delete(snapshots).where(self._own, snapshots.c.id == snapshot)
        if not self._connection.execute(statement).rowcount:
            raise _missing(snapshot)


def _missing(snapshot: str) -> SnapshotNotFound:
    return SnapshotNotFound(f"The session has no snapshot {snapshot!r}. List them to find its id.")
