"""The warnings last found in each session. They lie in its row, so all processes count alike."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, select, update

from tdserve.storage.bundles import PART_BYTES
from tdserve.storage.database import Database
from tdserve.storage.rows import Head
from tdserve.storage.schema import entries, parts, sessions
from tdserve.storage.statements import run

UNEXAMINED = {"warnings": None, "examined_at": 0}
"""For the row of a session that is replaced."""

_IS_DUE = sessions.c.examined_version < sessions.c.version
_COUNTS = select(sessions.c.warnings, func.count(), func.count().filter(_IS_DUE)).group_by(
    sessions.c.warnings
)
_DUE = (
    select(sessions.c.name)
    .where(_IS_DUE)
    .order_by(sessions.c.examined_at, sessions.c.updated_at.desc())
)
_NAMED = sessions.c.name == bindparam("session")
_PARTS = select(func.count()).where(parts.c.bundle == entries.c.bundle).scalar_subquery()
_SIZES = (
    select(func.length(entries.c.data) + _PARTS * PART_BYTES)
    .outerjoin_from(sessions, entries)
    .where(_NAMED, _IS_DUE)
)
_TRIED = update(sessions).where(_NAMED)
# Each replacement brings a new keyring, so a finding about what was replaced is dropped.
_FOUND = _TRIED.where(
    sessions.c.keyring == bindparam("its_keyring"),
    sessions.c.examined_version < bindparam("its_version"),
)


class Finding(NamedTuple):
    name: str
    head: Head | None = None
    """None where the session could not be examined. It stays due, behind the others."""
    codes: Sequence[str] = ()


class Counts(NamedTuple):
    """Of sessions."""

    warned: Counter[str]
    unexamined: int
    outdated: int
    """Those that have been written since they were examined."""


class Findings:
    def __init__(self, database: Database) -> None:
        self._database = database

    def counts(self) -> Counts:
        warned, unexamined, outdated = Counter[str](), 0, 0
        with self._database.read() as connection:
            for codes, count, due in connection.execute(_COUNTS):
                if codes is None:
                    unexamined = count
                else:
                    warned.update(dict.fromkeys(codes.split(), count))
                    outdated += due
        return Counts(warned, unexamined, outdated)

    def due(self, limit: int) -> list[str]:
        """The unexamined, from the last written; then the outdated, from the first examined."""
        with self._database.read() as connection:
            return list(connection.scalars(_DUE.limit(limit)))

    def bytes_due(self, name: str) -> int | None:
        """About what a session's checkpoint and log weigh. None if it is no longer due."""
        with self._database.read() as connection:
            sizes = [size for (size,) in run(connection, _SIZES, {"session": name})]
        return sum(filter(None, sizes)) if sizes else None

    def record(self, findings: Sequence[Finding]) -> None:
        # Where rows have locks, to wait for one while holding others would hold up their writers.
        together = findings and self._database.backend.one_writer
        for group in [findings] if together else [[finding] for finding in findings]:
            with self._database.write() as connection:
                for finding in group:
                    _record(connection, finding)


def _record(connection: Connection, finding: Finding) -> None:
    name, head, codes = finding
    tried = {"session": name, "examined_at": time.time()}
    if head is None:
        run(connection, _TRIED, tried)
        return
    found = {"warnings": " ".join(codes), "examined_version": head.version}
    about = {"its_keyring": head.keyring, "its_version": head.version}
    run(connection, _FOUND, tried | found | about)
