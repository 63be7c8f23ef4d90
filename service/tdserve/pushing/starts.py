"""Where `--append` takes up a file: after which earlier push, if any."""

from typing import NamedTuple

from tdserve.errors import InvalidRequest, KeyReused
from tdserve.formats.registry import ARROW
from tdserve.pushing.ledger import PREFIX, Cut, Entry, Ledger
from tdserve.pushing.log import Log
from tdserve.pushing.whole import key_prefix
from tdserve_client import Session, TDServeError


class Start(NamedTuple):
    name: str
    """Of the log's bookmark."""
    entry: Entry
    doubts: tuple[str, ...] = ()
    is_unnoted: bool = False
    """Whether the entry's rows are in, though the session has no bookmark of them."""


def find_start(log: Log, ledger: Ledger, new: Entry, session: Session) -> Start:
    """`new` is the file's own entry, with nothing sent."""
    source = log.source
    fresh = Start(f"{PREFIX}{new.place}-{new.head}", new)
    if source.options.again:
        return fresh
    # The very bytes may be in already, with a last line that now looks unfinished.
    same = [
        n for n, e in ledger.entries.items() if e.fingerprint == new.fingerprint and not e.sending
    ]
    if name := same[-1] if same and source.is_unfinished else ledger.continued_by(log.digests):
        return Start(name, ledger.entries[name])
    entries = ledger.entries.values()
    if any((entry.place, entry.head) == (new.place, new.head) for entry in entries):
        raise InvalidRequest(
            f"Rows of {new.file!r} that were pushed before have changed, are gone or are now read "
            "in another way, so the new ones cannot be told. Give the same column options as "
            "before, push it to a new session or, if all its rows are new, add --again."
        )
    if ledger.has_gaps and _was_pushed(session, new.fingerprint):
        entry = new.model_copy(update={"sent": Cut.of_whole(log)})
        return Start(fresh.name, entry, is_unnoted=not source.is_unfinished)
    if any(e.place == new.place or (e.file, e.head) == (new.file, new.head) for e in entries):
        cause = f"Another {new.file!r} was pushed before, and this does not start with its rows"
    elif ledger.has_gaps:
        cause = "The session has transitions, and no record of which files they came from"
    else:
        return fresh
    doubt = (
        f"{cause}. So --append takes every row for new, and any that were pushed before count "
        "twice. If all are new, --again confirms it."
    )
    return fresh._replace(doubts=(doubt,))


def _was_pushed(session: Session, fingerprint: str) -> bool:
    """The first release left only keys. The server looks a key up before it reads the body."""
    try:
        session.send_body(b"?", ARROW, key=f"{key_prefix(fingerprint, 0)}-0")
    except TDServeError as error:
        if error.status is None or error.status >= 500:
            raise
        return error.code == KeyReused.code
    return False
