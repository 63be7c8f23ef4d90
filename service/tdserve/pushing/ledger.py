"""What was pushed to a session before, as its bookmarks tell."""

import math
from contextlib import suppress
from typing import Self

import xxhash
from pydantic import BaseModel, ConfigDict, ValidationError

from tdserve.pushing.digests import Digests
from tdserve.pushing.log import Log
from tdserve.pushing.times import Order
from tdserve.sessions.bookmarks import MOST
from tdserve_client import Session

PREFIX = "push-"
_LONGEST_NAME = 100


class Cut(BaseModel):
    """A file's first so many rows, and what became of the episodes that were open there."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    rows: int
    digest: str | None
    withheld: bool
    """Whether the rows that wait for a next one were kept from the server."""
    terminated: bool = False
    silent_before: float = -math.inf
    skipped_recent: bool = False

    @classmethod
    def of_whole(cls, log: Log) -> Self:
        """Where a push without `--append` leaves the file."""
        closing = log.closing()
        return cls(
            rows=len(log),
            digest=log.digests.of(len(log)),
            withheld=log.plan.pairs_rows or bool(log.following),
            terminated=closing.trailing,
            silent_before=closing.silent_before,
            skipped_recent=log.source.options.skip_recent,
        )


class Stretch(BaseModel):
    """How the rows being appended are sent, so that a later run can send just the same."""

    token: str
    batch_rows: int
    order: Order


class Entry(BaseModel):
    file: str
    place: str
    """The digest of its whole path."""
    head: str | None
    """The digest of its first row."""
    fingerprint: str
    content: str | None = None
    """The digest of the file, whatever the roles of its columns."""
    bodies: str | None = None
    """For a file that was pushed whole, the digest of what was sent."""
    stream: int = 0
    """The episode id of a log that has none."""
    has_elders: bool = False
    """Whether the session had transitions that no bookmark accounts for."""
    sent: Cut | None = None
    sending: Cut | None = None
    stretch: Stretch | None = None

    @property
    def cuts(self) -> list[Cut]:
        return [cut for cut in (self.sent, self.sending) if cut]


class Ledger:
    def __init__(self, bookmarks: dict[str, str], *, is_used: bool) -> None:
        """`is_used` says whether the session has learnt anything."""
        self._bookmarks = bookmarks
        self.entries: dict[str, Entry] = {}
        for name, text in bookmarks.items():
            with suppress(ValidationError):  # It is some other producer's.
                if name.startswith(PREFIX) and (entry := Entry.model_validate_json(text)).cuts:
                    self.entries[name] = entry

        self.has_gaps = len(bookmarks) >= MOST or (is_used and not self.entries)
        """Whether the session may hold files of which it has no entry."""
        self.has_gaps |= any(entry.has_elders for entry in self.entries.values())

    def new_entry(self, log: Log) -> Entry:
        """Of the file, with nothing sent."""
        path = log.source.path
        return Entry(
            file=path.name[-_LONGEST_NAME:].encode(errors="replace").decode(),
            place=xxhash.xxh3_64_hexdigest(bytes(path.resolve())),
            head=log.digests.head,
            fingerprint=log.source.fingerprint(),
            content=log.source.content(),
            has_elders=self.has_gaps,
        )

    @property
    def lengths(self) -> list[int]:
        return [cut.rows for entry in self.entries.values() for cut in entry.cuts]

    def continued_by(self, digests: Digests) -> str | None:
        """The entry of the longest file that this one starts with, and of those the latest."""
        lengths = {
            name: entry.cuts[-1].rows
            for name, entry in reversed(self.entries.items())
            if digests.of(entry.cuts[-1].rows) == entry.cuts[-1].digest
        }
        return max(lengths, key=lengths.__getitem__, default=None)

    def write(self, session: Session, name: str, entry: Entry) -> None:
        text = entry.model_dump_json(exclude_defaults=True)
        session.set_bookmark(name, text, previous=self._bookmarks.get(name))
        self._bookmarks[name], self.entries[name] = text, entry
