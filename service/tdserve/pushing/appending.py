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
from tdserve.errors import BookmarkMoved, InvalidData, InvalidRequest, KeyReused
from tdserve.formats.registry import ARROW
from tdserve.pushing.audience import Audience
from tdserve.pushing.endings import (
    BARE,
    ENDED,
    FOLLOWED,
    LAST,
    LEFT_OUT,
    TERMINATED,
    WAITS,
    Closing,
    Marks,
    has,
    successions,
)
from tdserve.pushing.ledger import Cut, Entry, Ledger, Stretch
from tdserve.pushing.log import Log, describe_left_out
from tdserve.pushing.sample import peek
from tdserve.pushing.sending import send
from tdserve.pushing.spool import Spool
from tdserve.pushing.starts import find_start
from tdserve.pushing.times import Order
from tdserve.wording import counted
from tdserve_client import Receipt, Session, TDServeError


class Shipment(NamedTuple):
    entry: Entry
    spool: Spool


class Appending:
    def __init__(
        self, log: Log, ledger: Ledger, new_spool: Callable[[], Spool], session: Session
    ) -> None:
        self._log, self._ledger, self._new_spool = log, ledger, new_spool
        self._shipments: list[Shipment] = []
        self._new = ledger.new_entry(log)
        self._start = find_start(log, ledger, self._new, session)
        self._name, self._last = self._start.name, self._start.entry
        self._doubts = list(self._start.doubts)
        self._left_out = self._waiting = 0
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
        if sent and sent.skipped_recent:
            raise InvalidRequest(
                f"{last.file!r}, which this file starts with, was pushed with --skip-recent, so "
                "its episodes cannot go on. Push this file to a new session."
            )
        if not sent or sent.rows < len(log):
            withheld = self._waits_for_next_rows()
            cut = Cut(rows=len(log), digest=log.digests.of(len(log)), withheld=withheld)
            rows = self._new_spool().rows_that_fit(log.row_bytes)
            stretch = Stretch(token=secrets.token_hex(8), batch_rows=rows, order=log.order)
            update = {"sent": sent, "sending": cut, "stretch": stretch}
            stream = last.stream or secrets.randbits(62) + 1
            entry = self._new.model_copy(update=update | {"stream": stream})
            yield from self._ship(entry)

    def _waits_for_next_rows(self) -> bool:
        """Whether only the next row shows what to make of a row. A timeout cannot wait."""
        log = self._log
        looks_ahead = bool(log.plan.chosen["first"] or has(log.marks, BARE).any())
        if log.idling:
            # A row to come may end the episode with no action, and its step is then left out.
            may_be_cut = log.rules.policy.actions and log.plan.roles.keys() & {"truncated", "last"}
            looks_ahead = bool(looks_ahead or may_be_cut or log.idling.idle.any())
        return bool(
            log.following or (log.plan.pairs_rows and looks_ahead and not log.rules.timeout)
        )

    def describe(self) -> Iterator[str]:
        if sent := self._last.sent:
            yield f"The first {counted(sent.rows, 'row')} came with {self._last.file!r} before."
        if self._log.plan.pairs_rows and not self._log.reader.is_bandit:
            yield "An episode stays open until a flag, a terminal state or a timeout ends it."
        if self._waiting:
            yield f"Kept back {counted(self._waiting, 'step')} until a next row gives its action."
        yield from describe_left_out(self._left_out, at_limit=self._log.at_limit > 0)

    def doubts(self) -> Iterator[str]:
        return iter(self._doubts)

    def summary(self) -> str:
        return counted(sum(spool.rows for _, spool in self._shipments), "new row")

    def send(self, session: Session, audience: Audience) -> str:
        added, last = 0, None
        if self._start.is_unnoted:
            self._note(session, self._last)
        for entry, spool in self._shipments:
            self._note(session, entry)
            deliver = partial(self._deliver, session, entry)
            rows, last = send(spool, deliver, "new row", audience)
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

    def _ship(self, entry: Entry) -> Iterator[int]:
        assert entry.sending
        assert entry.stretch
        log, order = self._log, entry.stretch.order
        closing = Closing(marked=log.plan.ends_terminate, trailing=False, growing=True)
        marks = log.endings(order, entry.sending.rows, closing)
        chosen = np.zeros(len(log), np.bool_)
        chosen[: len(marks)] = True
        if entry.sent:
            chosen[: entry.sent.rows] = self._reopened(entry, entry.sent, marks)
        if entry.sending.withheld:
            chosen[: len(marks)] &= ~has(marks, WAITS)
        if log.rules.policy.actions:
            self._left_out += int(np.count_nonzero(has(marks, LEFT_OUT) & chosen[: len(marks)]))
            self._waiting = int(np.count_nonzero(has(marks, WAITS))) if log.following else 0
        spool = self._new_spool()
        batches = (self._with_id(part.batch, entry) for part in log.parts(order, marks, chosen))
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
        if log.rules.timeout and log.plan.pairs_rows:
            self._doubt_timeouts(order, sent.rows, len(marks), log.rules.timeout)
        closing = Closing(
            marked=log.plan.ends_terminate,
            trailing=sent.terminated,
            silent_before=sent.silent_before,
        )
        then = log.endings(order, sent.rows, closing)
        if not sent.withheld:
            if log.idling:
                with log.locating("action"):
                    log.idling.refuse_stranded(log.tape(order), then, len(marks))
            self._doubt_late_ends(then, marks[: sent.rows])
            return np.zeros(sent.rows, np.bool_)
        closed = has(then & ~marks[: sent.rows], TERMINATED) & has(marks[: sent.rows], FOLLOWED)
        if sent.terminated and closed.any():
            self._doubts.append(
                f"The new rows continue {counted(int(closed.sum()), 'episode')} that a push "
                "without --append took as terminated, which understates what follows them. For "
                "right values, push to a new session, and use --append from the start."
            )
        return has(then, WAITS)

    def _doubt_timeouts(self, order: Order, start: int, stop: int, timeout: float) -> None:
        tape, count = self._log.tape(order), 0
        clock = max(keys["time"].max(initial=-np.inf) for keys in tape.keys(start))
        for before, after in successions(tape, stop):
            spans = (before["row"] < start) & (after["row"] >= start)
            deadline = before["time"] + timeout
            is_open = ~has(self._log.marks[before["row"]], ENDED | LAST)
            count += int((spans & is_open & (after["time"] <= deadline) & (deadline < clock)).sum())
        if count:
            self._doubts.append(
                f"New rows came late for {counted(count, 'episode')} that had timed out by then, "
                "and each starts another. For values that join them, push to a new session."
            )

    def _doubt_late_ends(self, earlier: Marks, marks: Marks) -> None:
        if count := int((has(earlier, WAITS) & has(marks, TERMINATED)).sum()):
            self._doubts.append(
                f"New rows with no reward terminate {counted(count, 'episode')} whose last step "
                "was pushed before, so that step looks ahead to them. For right values, push to "
                "a new session."
            )

    def _refuse_late_rows(self, stretch: Stretch, start: int, stop: int) -> None:
        log = self._log
        for before, after in successions(log.tape(stretch.order), stop):
            if len(late := before["row"][(before["row"] >= start) & (after["row"] < start)]):
                with log.locating("time"):
                    raise InvalidData(
                        "This new row is earlier than one of its episode that was pushed before, "
                        "and cannot be put before it now. Push the file to a new session.",
                        row=int(late.min()),
                    )

    def _with_id(self, batch: Columns | Events, entry: Entry) -> Columns | Events:
        """A log with no ids is one stream, which must not run into another file's."""
        if isinstance(batch, Columns) or self._log.plan.layout.episode:
            return batch
        return replace(batch, episode=np.full(len(batch), entry.stream))

    def _deliver(self, session: Session, entry: Entry, body: bytes, number: int) -> Receipt | None:
        assert entry.stretch
        key, events = f"append-{entry.stretch.token}-{number}", self._log.plan.pairs_rows
        try:
            return session.send_body(body, ARROW, events=events, key=key)
        except TDServeError as error:
            if error.code == KeyReused.code:
                return None  # The same rows are in, with their labels listed in another order.
            if error.status == InvalidData.status and not (number or error.maybe_applied):
                # None of the stretch is in, so its rows may yet be mended.
                self._note(session, entry.model_copy(update={"sending": None, "stretch": None}))
            raise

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
