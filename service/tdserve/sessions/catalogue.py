"""Create, describe, list and delete sessions."""

import json
from contextlib import suppress

from tdserve.errors import InvalidRequest, SessionExists, SessionNotFound
from tdserve.formats import Body, read_json
from tdserve.sessions import records
from tdserve.sessions.config import (
    Config,
    describe_difference,
    parse_config,
    resolve_config,
    upgrade_config,
)
from tdserve.sessions.journal import Journal
from tdserve.sessions.replies import SessionInfo, SessionPage, moment
from tdserve.sessions.session import Session
from tdserve.storage import SessionRow, Store


def create(journal: Journal, body: Body) -> tuple[SessionInfo, bool]:
    """The session, and whether it is new."""
    fields = read_json(body, journal.limits)
    config = resolve_config(fields, journal.limits)
    Session(config, journal.limits)  # Refuses settings that are past a limit.
    while True:
        created = journal.store.create(journal.name, records.new_contents(config))
        with suppress(SessionNotFound):  # Another process has just deleted it.
            info = describe(journal.store, journal.name)
            break
    stored = info.config or journal.current()[0].config
    if difference := describe_difference(stored, parse_config(fields)):
        raise SessionExists(
            f"Session {journal.name!r} exists with other settings: {difference}. "
            "Use another name, or delete it first."
        )
    return info, created


def describe(store: Store, name: str) -> SessionInfo:
    return _info(store.describe(name))


def page(store: Store, after: str, limit: int, search: str) -> SessionPage:
    rows, total = store.page(after, limit + 1, search)
    return SessionPage(
        sessions=[_info(row) for row in rows[:limit]],
        total=total,
        next=rows[limit - 1].name if len(rows) > limit else None,
    )


def delete(journal: Journal) -> None:
    journal.forget()
    journal.store.delete(journal.name)


def _info(row: SessionRow) -> SessionInfo:
    return SessionInfo(
        name=row.name,
        config=_stored_config(row.config),
        transitions=row.transitions,
        created_at=moment(row.created_at),
        updated_at=moment(row.updated_at),
    )


def _stored_config(text: str) -> Config | None:
    """None where it is damaged: one session must not break the list of all."""
    try:
        return parse_config(upgrade_config(json.loads(text)))
    except (ValueError, TypeError, InvalidRequest):
        return None
