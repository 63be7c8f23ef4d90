"""Pushing what a log has gained. Its rows go as events, so the server keeps its episodes open.

A bookmark says which rows are being sent before any is, and their keys are made from it. So a run
that finds one unfinished sends that same stretch again, though the file has grown since.
"""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Columns, Events, Flags
from tdserve.cli.push.endings import FOLLOWED, TERMINATED, WAITS, Closing, Marks, has, successions
from tdserve.cli.push.ledger import PREFIX, Cut, Entry, Ledger, Stretch, file_name
from tdserve.cli.push.log import Log
from tdserve.cli.push.sample import peek
from tdserve.cli.push.sending import send
from tdserve.cli.push.spool import Spool
from tdserve.cli.push.whole import key_prefix
from tdserve.cli.terminal import counted
from tdserve.errors import BookmarkMoved, InvalidData, InvalidRequest, KeyReused
from tdserve.formats.ids import ids_of_strings
from tdserve.formats.registry import ARROW
from tdserve.sessions.bookmarks import MOST as MOST_BOOKMARKS
from tdserve_client import Receipt, Session, TDServeError


class Shipment(NamedTuple):
    entry: Entry
    spool: Spool


class Appending:
    def __init__(
        self, log: Log, ledger: Ledger, new_spool: Callable[[], Spool], session: Session | None
    ) -> None:
        """The `session` is given if it has learnt anything."""
        self._log, self._ledger, self._new_spool = log, ledger, new_spool
        self._doubts: list[str] = []
        self._shipments: list[Shipment] = []
        self._blank = Entry(
            file=file_name(log.source.name),
            head=log.digests.of(1),
            fingerprint=log.source.fingerprint(),
        )
        name = None if log.source.options.again else ledger.continued_by(log.digests)
        self._last = ledger.entries[name] if name else self._new_log(session)
        identity = ids_of_strings([f"{self._blank.head} {self._blank.file}"])[0]
        self._name = name or f"{PREFIX}{int(identity) % 2**64:016x}"
        self.first: Columns | None = None

    def prepare(self) -> Iterator[int]:
        log, last = self._log, self._last
        if last.sending:
            if not last.stretch:
                raise InvalidRequest(
                    f"The push of {last.file!r}, which this file starts with, was interrupted. "
                    "Push that file again without --append, to finish it."
                )
            yield from self._ship(last)
        sent = last.sending or last.sent
        if not sent or sent.rows < len(log):
            # With start flags, only the next row shows whether a row is its episode's last.
            withheld = log.plan.pairs_rows and bool(log.plan.chosen["first"])
            cut = Cut(rows=len(log), digest=log.digests.of(len(log)), withheld=withheld)
            rows = self._new_spool().rows_that_fit(log.row_bytes)
            stretch = Stretch(token=secrets.token_hex(8), batch_rows=rows, order=log.order)
            update = {"sent": sent, "sending": cut, "stretch": stretch}
            yield from self._ship(self._blank.model_copy(update=update))

    def describe(self) -> Iterator[str]:
        if sent := self._last.sent:
            yield f"The first {counted(sent.rows, 'row')} came with {self._last.file!r} before."
        if self._log.plan.pairs_rows:
            yield "An episode stays open until a flag, a terminal state or a timeout ends it."

    def doubts(self) -> Iterator[str]:
        return iter(self._doubts)

    def summary(self) -> str:
        return counted(sum(spool.rows for _, spool in self._shipments), "new row")

    def send(self, session: Session) -> str:
        added, last = 0, None
        if self._last.sent and self._name not in self._ledger.entries:
            self._note(session, self._last)
        for entry, spool in self._shipments:
            assert entry.stretch
            self._note(session, entry)
            deliver = partial(self._deliver, session, f"append-{entry.stretch.token}")
            rows, last = send(spool, deliver, "new row")
            added += rows
            done = {"sent": entry.sending, "sending": None, "stretch": None}
            self._note(session, entry.model_copy(update=done))
        holds = (
            f"{session.name!r} has {counted((last or session.info()).transitions, 'transition')}"
        )
        if last and last.open_episodes:
            holds += f" and {counted(last.open_episodes, 'open episode')}"
        if not added:
            return f"These rows were already pushed, so nothing was added. {holds}."
        return f"Appended {counted(added, 'row')}. {holds}."

    def _new_log(self, session: Session | None) -> Entry:
        """No bookmark is of this file's start. That may mean that the rows are new, or may not."""
        blank, entries = self._blank, self._ledger.entries.values()
        if self._log.source.options.again:
            return blank
        if any(entry.file == blank.file and entry.head == blank.head for entry in entries):
            raise InvalidRequest(
                f"Rows of {blank.file!r} that were pushed before have changed, are gone or are now "
                "read in another way, so the new ones cannot be told. Push it to a new session or, "
                "if all its rows are new, add --again."
            )
        if session and _was_pushed(session, blank.fingerprint):
            closing, rows = self._log.closing(), len(self._log)
            withheld, digest = self._log.plan.pairs_rows, self._log.digests.of(rows)
            cut = Cut(rows=rows, digest=digest, withheld=withheld, terminated=closing.trailing)
            return blank.model_copy(update={"sent": cut})
        alike = [e.file for e in entries if e.file == blank.file or e.head == blank.head]
        if alike:
            cause = f"This file is like {alike[-1]!r}, but does not start with its rows"
        elif session and (not entries or len(self._ledger) >= MOST_BOOKMARKS):
            cause = "The session has transitions, and no record of which files they came from"
        else:
            return blank
        self._doubts.append(
            f"{cause}. So --append takes every row for new, and any that were pushed before count "
            "twice. If all are new, --again confirms it."
        )
        return blank

    def _ship(self, entry: Entry) -> Iterator[int]:
        assert entry.sending
        assert entry.stretch
        log, order = self._log, entry.stretch.order
        closing = Closing(log.plan.ends_terminate, trailing=False, growing=True)
        marks = log.endings(order, entry.sending.rows, closing)
        chosen = np.zeros(len(log), np.bool_)
        chosen[: len(marks)] = True
        if entry.sent:
            chosen[: entry.sent.rows] = self._reopened(entry, entry.sent, marks)
        if entry.sending.withheld:
            chosen[: len(marks)] &= ~has(marks, WAITS)
        spool = self._new_spool()
        batches = (self._with_id(part.batch) for part in log.parts(order, marks, chosen))
        yield from spool.fill_evenly(batches, entry.stretch.batch_rows)
        self._shipments.append(Shipment(entry, spool))
        if order == log.order:
            self.first, _ = peek(log.transitions(marks, chosen))

    def _reopened(self, entry: Entry, sent: Cut, marks: Marks) -> Flags:
        """Which of the rows of earlier pushes the server has yet to be given."""
        assert entry.stretch
        log, order = self._log, entry.stretch.order
        if order and log.plan.pairs_rows:
            self._refuse_late_rows(entry.stretch, sent.rows, len(marks))
        if not sent.withheld:
            return np.zeros(sent.rows, np.bool_)
        closing = Closing(log.plan.ends_terminate, sent.terminated, sent.silent_before)
        then = log.endings(order, sent.rows, closing)
        closed = has(then & ~marks[: sent.rows], TERMINATED) & has(marks[: sent.rows], FOLLOWED)
        if sent.terminated and closed.any():
            self._doubts.append(
                f"The new rows continue {counted(int(closed.sum()), 'episode')} that a push "
                "without --append took as terminated, which understates what follows them. For "
                "right values, push to a new session, and use --append from the start."
            )
        return has(then, WAITS)

    def _refuse_late_rows(self, stretch: Stretch, start: int, stop: int) -> None:
        log = self._log
        for before, after in successions(log.tape(stretch.order), stop):
            if len(late := before["row"][(before["row"] >= start) & (after["row"] < start)]):
                problem = InvalidData(
                    "This new row is earlier than one of its episode that was pushed before, and "
                    "cannot be put before it now. Push the file to a new session.",
                    row=int(late.min()),
                    column=log.plan.chosen["time"][0],
                )
                raise problem if log.reader.skipped else log.source.located(problem)

    def _with_id(self, batch: Columns | Events) -> Columns | Events:
        """A log with no ids is one stream, which must not run into another file's."""
        if isinstance(batch, Columns) or self._log.plan.layout.episode:
            return batch
        return replace(batch, episode=ids_of_strings([self._name]).repeat(len(batch)))

    def _deliver(self, session: Session, prefix: str, body: bytes, number: int) -> Receipt | None:
        events = self._log.plan.pairs_rows
        try:
            return session.send_body(body, ARROW, events=events, key=f"{prefix}-{number}")
        except TDServeError as error:
            if error.code != KeyReused.code:
                raise
        return None  # The same rows are in, with their labels listed in another order.

    def _note(self, session: Session, entry: Entry) -> None:
        try:
            self._ledger.write(session, self._name, entry)
        except TDServeError as error:
            if error.code != BookmarkMoved.code:
                raise
            raise type(error)(
                "Another push of this log has come between. Nothing was counted twice; run the "
                "same command again."
            ) from None


def _was_pushed(session: Session, fingerprint: str) -> bool:
    """The first release left only keys. The server looks a key up before it reads the body."""
    try:
        session.send_body(b"?", ARROW, key=f"{key_prefix(fingerprint, 0)}-0")
    except TDServeError as error:
        if error.status is None or error.status >= 500:
            raise
        return error.code == KeyReused.code
    return False
