"""Read a session's bookmarks, and move one by compare-and-set."""

from pydantic import ValidationError

from tdserve.errors import BookmarkMoved, InvalidRequest
from tdserve.formats import Body, read_json
from tdserve.sessions.bookmarks import Move
from tdserve.sessions.complaints import explain, quote
from tdserve.sessions.journal import Journal
from tdserve.sessions.replies import BookmarkList
from tdserve.storage import Store


def list_all(journal: Journal) -> BookmarkList:
    session, _ = journal.current()
    return BookmarkList(bookmarks=session.bookmarks.by_name)


def move(journal: Journal, name: str, body: Body) -> None:
    try:
        wish = Move.model_validate(read_json(body, journal.limits))
    except ValidationError as error:
        raise InvalidRequest(explain(error.errors())) from None

    def attempt(store: Store) -> None:
        session, _ = journal.current(store)
        held = session.bookmarks.by_name.get(name)
        if held == wish.value:  # A retry, after a reply that was lost.
            return
        if held != wish.previous:
            raise BookmarkMoved(
                f"The bookmark {name!r} holds {quote(held)}, not {quote(wish.previous)}. Another "
                "producer has moved it, or the session was restored. Read it again."
            )
        journal.mark(store, {name: wish.value})

    journal.transact(attempt)
