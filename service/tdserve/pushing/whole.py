"""Pushing a file that is complete. Its rows are paired here, and go as transitions."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count

from tdserve.arrays import Columns
from tdserve.errors import InvalidData, KeyReused
from tdserve.formats.registry import ARROW
from tdserve.pushing.audience import Audience
from tdserve.pushing.ledger import PREFIX, Cut, Entry, Ledger
from tdserve.pushing.log import Log, describe_left_out
from tdserve.pushing.sample import peek
from tdserve.pushing.sending import Outcome, send
from tdserve.pushing.spool import Spool, as_first_released
from tdserve.wording import counted
from tdserve_client import Conflict, NotFound, Receipt, Session, TDServeError


class Whole:
    def __init__(self, log: Log, ledger: Ledger, spool: Spool) -> None:
        self._log, self._ledger, self._spool = log, ledger, spool
        self._again = log.source.options.again
        self._closing = log.closing()
        self._entry = ledger.new_entry(log)
        self._fingerprint = self._entry.fingerprint
        self._name = PREFIX + self._fingerprint
        self.first: Columns | None = None

    def prepare(self) -> Iterator[int]:
        log = self._log
        marks = log.endings(log.order, len(log), self._closing)
        self.first, parts = peek(log.transitions(marks))
        yield from self._spool.fill(parts)
        if not self._spool.rows:
            if log.source.options.skip_recent:
                raise InvalidData("--skip-recent leaves no step. Give a shorter --episode-timeout.")
            raise InvalidData("No row has a next one in its episode, so none is a transition.")

    def describe(self) -> Iterator[str]:
        plan, closing = self._log.plan, self._closing
        has_episodes = (plan.layout.episode or plan.is_marked) and not self._log.reader.is_bandit
        if plan.pairs_rows and has_episodes:
            is_terminated = closing.marked if plan.is_marked else closing.trailing
            end, other = ("terminated", "truncated")[:: 1 if is_terminated else -1]
            timeout = " or has timed out" if self._log.rules.timeout else ""
            yield (
                f"An episode's last row counts as {end} unless it has a flag{timeout}; "
                f"--episode-end {other} changes that."
            )
        if unpaired := self._log.unpaired:
            recent = ", or that lie in its last timeout" * self._log.source.options.skip_recent
            rows = counted(unpaired, "row")
            yield f"No transition starts at {rows} on which the log is cut off{recent}."
        yield from describe_left_out(self._log.left_out, at_limit=self._log.at_limit > 0)
        if self._log.source.options.dry_run and self._is_in() and not self._again:
            yield "This file was already pushed, so nothing would be added, unless with --again."

    def doubts(self) -> Iterator[str]:
        if self._again or self._same():
            return
        entries, own = self._ledger.entries, self._entry
        if name := self._ledger.continued_by(self._log.digests):
            rows = counted(entries[name].cuts[-1].rows, "row")
            yield (
                f"This file starts with the {rows} of {entries[name].file!r}, which was pushed "
                "before, so they are counted twice. For a log that grows, give --append."
            )
        elif any(entry.content == own.content for entry in entries.values()):
            yield (
                "This file was pushed before, with other roles for its columns, so the values "
                "blend both readings. For one alone, use a new session; --again confirms it."
            )
        elif any(
            (entry.file, entry.head) == (own.file, own.head)
            and entry.cuts[-1].rows > len(self._log)
            for entry in entries.values()
            if entry.bodies is None
        ):
            yield (
                f"A longer {own.file!r} with the same first row was appended before. If this is an "
                "earlier copy of it, its rows are counted twice; if not, --again confirms it."
            )

    def _same(self) -> list[Entry]:
        """The entries of this very file."""
        entries = self._ledger.entries.values()
        return [
            e
            for e in entries
            if (e.fingerprint, e.cuts[-1].rows) == (self._fingerprint, len(self._log))
        ]

    def summary(self) -> str:
        return counted(self._spool.rows, "transition")

    def send(self, session: Session, audience: Audience) -> str:
        added, last = 0, None
        if self._again or not self._is_in():
            is_noted = self._name in self._ledger.entries
            self._note(session, done=False)
            try:
                added, last = self._send(session, audience)
            except TDServeError as error:
                is_old = not (is_noted or self._again) and self._log.source.is_read_anew()
                if not (is_old and error.code == KeyReused.code):
                    raise
                audience.warn(
                    "An earlier release pushed this file, and read it in another way. For the "
                    "reading above, push it to a new session."
                )
            self._note(session, done=True)
        total = (last or session.info()).transitions
        holds = f"{session.name!r} has {counted(total, 'transition')}."
        if not added:
            return (
                "This file was already pushed, so nothing was added; --again counts it again. "
                + holds
            )
        if earlier := self._spool.rows - added:
            return f"Resumed after {earlier:,} and pushed the other {added:,}. {holds}"
        return f"Pushed {counted(added, 'transition')}. {holds}"

    def _send(self, session: Session, audience: Audience) -> Outcome:
        """Each time that a file is counted has keys of its own, so a repeat can resume too."""
        for repeat in count():
            deliver = partial(_deliver, session, key_prefix(self._fingerprint, repeat))
            outcome = send(self._spool, deliver, "transition", audience)
            if outcome.added or not self._again:
                break
        return outcome

    def _is_in(self) -> bool:
        """By the bookmarks, which outlast the keys, and also know of files that were appended."""
        return any(not e.sending and e.bodies in (None, self._spool.digest) for e in self._same())

    def _note(self, session: Session, *, done: bool) -> None:
        noted = self._ledger.entries.get(self._name)
        if noted and (noted.sent or not done):
            return
        cut = Cut.of_whole(self._log)
        entry = self._entry.model_copy(
            update={"bodies": self._spool.digest, "sent" if done else "sending": cut}
        )
        # Another push of this file has got there first, or the server is too old for bookmarks.
        with suppress(Conflict, NotFound):
            self._ledger.write(session, self._name, entry)


def key_prefix(fingerprint: str, repeat: int) -> str:
    return f"push-{fingerprint}-{repeat}"


def _deliver(session: Session, prefix: str, body: bytes, number: int) -> Receipt:
    """A key is bound to the exact body, and the first release may have used this one."""
    try:
        return session.send_body(body, ARROW, key=f"{prefix}-{number}")
    except TDServeError as error:
        if error.code != KeyReused.code:
            raise
    return session.send_body(as_first_released(body), ARROW, key=f"{prefix}-{number}")
