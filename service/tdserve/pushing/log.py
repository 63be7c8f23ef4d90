"""A whole file, checked and on disk: its rows in order, and the transitions that they make."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from tdserve.arrays import AS_LOGGED, Columns, Events, Flags, Floats, Ints, Shape
from tdserve.episodes import EpisodeRules
from tdserve.errors import InvalidData
from tdserve.formats.gather import read_each
from tdserve.formats.table import Table
from tdserve.pushing import pairing
from tdserve.pushing.boundaries import is_boundary
from tdserve.pushing.digests import Digests
from tdserve.pushing.endings import (
    BARE,
    ENDED,
    FOLLOWED,
    LAST,
    LEFT_OUT,
    TERMINATED,
    TRUNCATED,
    WAITS,
    Closing,
    Marks,
    find_endings,
    has,
    turn,
)
from tdserve.pushing.following import Following
from tdserve.pushing.idling import Idling
from tdserve.pushing.matching import option
from tdserve.pushing.policy_columns import NEXT_CHOICE, roles_of, tells_of_another
from tdserve.pushing.reading import TableReader
from tdserve.pushing.sample import Sample
from tdserve.pushing.shelf import Part, Tape, sort
from tdserve.pushing.source import Source
from tdserve.pushing.suspects import is_suspect
from tdserve.pushing.times import Order, Times, span_of
from tdserve.wording import counted

_MOST_NOTES = 20


class Log:
    def __init__(
        self,
        source: Source,
        shape: Shape,
        settings: dict[str, Any],
        rules: EpisodeRules,
        cleanup: ExitStack,
    ) -> None:
        self.source, self.plan, self.rules, self._cleanup = source, source.plan, rules, cleanup
        self.times = Times(source, settings) if self.plan.chosen["time"] else None
        self.traced = bool(settings.get("trace_decay"))
        self.reader = TableReader(source, shape, self.times, rules, traced=self.traced)
        self.sample = Sample()
        self._tape = Tape(cleanup)
        self._sorted: dict[Order, Tape] = {(): self._tape}
        self.unpaired = self.bare = 0
        """Once the transitions are made, the rows that start none: cut off, or with no reward."""
        self.idling: Idling | None = None
        self.following: Following | None = None
        if self.plan.pairs_rows and rules.policy != AS_LOGGED:
            self.idling = Idling(rules, is_told=tells_of_another(self.plan.layout))
        elif rules.policy.actions:
            self.following = Following(rules, cleanup, self.plan.roles)
        self.left_out = 0
        """Once the endings are found, the steps whose next action no later row can give."""
        self.at_limit = self.mixed = self.breaks = 0
        """Likewise, as `Following` and `Idling` count them."""
        self.settled: Marks = np.empty(0, np.uint8)
        """And the marks that were found."""

    def read(self, lengths: Iterable[int]) -> Iterator[int]:
        """Check the file, and give the number of rows so far. `lengths` are to have digests."""
        source, marks = self.source, bytearray()
        self.digests = Digests(lengths)
        suspects = {n for n in self.plan.layout.ignored if is_suspect(n, source.options.headed)}
        tables = source.tables(suspects.__contains__)
        for part, found, table, _, probs in read_each(tables, self.reader, lambda r: r.length):
            if len(source.notes) < _MOST_NOTES:
                source.notes |= dict.fromkeys(part.batch.notes)
            source.doubts |= dict.fromkeys(filter(self._is_open, table.doubts))
            self._doubt_late_columns(table)
            self._tape.add(part)
            self.digests.add(part, probs)
            self.sample.add(part, found, table, suspects)
            if self.idling:
                self.idling.add(part.batch)
            if self.following and probs is not None:
                self.following.add(part.batch, probs)
            marks += found.data
            yield len(marks)
        if not marks:
            raise InvalidData("Every row has a blank or NA in a column that is used.")
        self.marks: Marks = np.frombuffer(marks, np.uint8)
        """As the file's own flags give them."""
        self.ids = len(self)
        """How many there are, once the endings have been found."""
        self.span = span_of(self._tape)
        self.order = self.times.order(self._tape, self.marks, self.span) if self.times else ()

    def _doubt_late_columns(self, table: Table) -> None:
        """JSON rows name their own columns, and the plan saw only the first rows."""
        if table.names != self.plan.names:
            late = [n for n in self.plan.layout_of(table).ignored if n not in self.plan.names]
            for name in filter(is_boundary, late):
                self.source.doubts[
                    f"{name!r} was ignored, as the first rows lack it. To have it read, give --sql "
                    "'SELECT * FROM log'."
                ] = None

    def _is_open(self, doubt: str) -> bool:
        """A format's doubt names the option that settles it, unaware of those given."""
        return set(map(option, self.plan.named)).isdisjoint(re.findall(r"--[a-z-]+", doubt))

    def __len__(self) -> int:
        return self._tape.rows

    @property
    def row_bytes(self) -> float:
        return self._tape.nbytes / len(self)

    def tape(self, order: Order) -> Tape:
        if order not in self._sorted:
            self._sorted[order] = sort(self._tape, order, self._cleanup)
        return self._sorted[order]

    def closing(self) -> Closing:
        """For a file that is complete. A timeout, where there is one, says which episodes ended."""
        plan, timeout = self.plan, self.rules.timeout if self.plan.pairs_rows else None
        trailing = plan.ends_terminate and plan.file_ends_episodes
        return Closing(
            marked=plan.ends_terminate,
            trailing=trailing and bool(plan.episode_end or not timeout),
            silent_before=self.span.latest - (timeout or math.inf),
        )

    def recent(self) -> Flags:
        """The rows so near the file's end that a timeout after them could not show in it."""
        found, since = np.zeros(len(self), np.bool_), self.closing().silent_before
        for keys in self._tape.keys(len(self)):
            found[keys["row"]] = keys["time"] >= since
        return found

    def within(self, ages: Floats, chosen: Flags) -> Ints:
        """For each of the rising `ages`, the chosen rows that are that near the latest."""
        counts = np.zeros(len(ages) + 1, np.int64)
        for keys in self._tape.keys(len(self)):
            own = self.span.latest - keys["time"][chosen[keys["row"]]]
            counts += np.bincount(ages.searchsorted(own), minlength=len(counts))
        return counts[:-1].cumsum()

    def endings(self, order: Order, rows: int, closing: Closing) -> Marks:
        """The marks of the file's first so many `rows`, as if it had no more."""
        marks = self.marks[:rows]
        if self.plan.pairs_rows or self.plan.is_marked or closing.trailing:
            with self.locating("reward"):
                marks = find_endings(self.tape(order), marks, closing)
            if rows == len(self):
                self.ids = rows - int(np.count_nonzero(marks & FOLLOWED))
        if self.source.options.skip_recent:
            turn(marks, np.flatnonzero(self.recent()), off=TERMINATED | WAITS, on=TRUNCATED)
        if self.idling:
            with self.locating(*roles_of(self.rules.policy)):
                marks = self.idling.settle(self.tape(order), marks, growing=closing.growing)
        if self.reader.is_bandit:
            marks = self._each_alone(marks)
        if self.following:
            with self.locating(*NEXT_CHOICE, "next_obs"):
                marks = self.following.settle(self.tape(order), marks)
        if rows == len(self):
            self._count(marks)
        return marks

    def _each_alone(self, marks: Marks) -> Marks:
        """Every row that has a reward and an action ends there, but for RLDS's padding."""
        alone = ~has(marks, BARE)
        if self.idling:
            alone &= ~self.idling.idle[: len(marks)]
            if self.plan.chosen["first"] and self.plan.chosen["last"]:
                alone &= ~has(self.marks[: len(marks)], LAST)
        return np.where(alone, np.uint8(TERMINATED), marks)

    def _count(self, marks: Marks) -> None:
        self.settled = marks
        if self.rules.policy.actions and (judge := self.idling or self.following):
            out = has(marks, LEFT_OUT) & ~(has(marks, WAITS) & self.source.options.append)
            self.left_out, self.mixed = int(np.count_nonzero(out)), judge.mixed
            if self.following:
                self.at_limit = int(np.count_nonzero(out[self.following.at_limit]))
                self.breaks = self.following.breaks

    @contextmanager
    def locating(self, *roles: str) -> Iterator[None]:
        """For a fault that shows once the file has been read, in a column of one of the roles."""
        try:
            yield
        except InvalidData as problem:
            problem.row = self.reader.skipped.in_file(problem.row or 0)
            problem.column = next(name for r in roles for name in self.plan.roles.get(r, ()))
            raise self.source.located(problem) from None

    def stretches(self) -> int:
        """How many runs of one id the file has."""
        count, last = 1, np.empty(0, np.int64)
        for keys in self._tape.keys(len(self)):
            count += int(np.count_nonzero(np.diff(np.append(last, keys["episode"]))))
            last = keys["episode"][-1:]
        return count

    def parts(self, order: Order, marks: Marks, chosen: Flags | None = None) -> Iterator[Part]:
        """The rows, or those `chosen`, with the flags that their marks give them."""
        if self.following:
            successors = self.following.successors(self.tape(order), len(marks))
            known = np.pad(~has(marks, LEFT_OUT), (0, len(self) - len(marks)))
            chosen = known if chosen is None else chosen & known
        for part in self.tape(order):
            if chosen is not None:
                part = part.take(np.flatnonzero(chosen[part.keys["row"]]))
            own = marks[part.keys["row"]]
            truncated = has(own, TRUNCATED)
            flags = {
                "terminated": has(own, TERMINATED),
                "truncated": truncated if truncated.any() or self.plan.layout.truncated else None,
            }
            if not len(own):
                continue
            part = part._replace(batch=replace(part.batch, **flags))
            yield self.following.completed(part, successors) if self.following else part

    def transitions(self, marks: Marks, chosen: Flags | None = None) -> Iterator[Columns]:
        if not self.plan.pairs_rows:
            return (part.batch for part in self.parts(self.order, marks, chosen))
        if not self.plan.layout.episode:
            return pairing.without_ids(pairing.pair(self._events(marks, chosen), self.rules, 1))
        # An episode that is cut off holds no memory.
        marks = marks | has(marks, WAITS).view(np.uint8) * np.uint8(TRUNCATED)
        shares = pairing.shares_for(self._most_open(marks), self.row_bytes)
        return pairing.pair(self._events(marks, chosen), self.rules, shares)

    def _events(self, marks: Marks, chosen: Flags | None) -> Iterator[Events]:
        for events, keys in self.parts(self.order, marks, chosen):
            own, terminal = marks[keys["row"]], self.rules.terminal(events.obs)
            cut_off = has(own, TRUNCATED | WAITS) & ~has(own, TERMINATED | BARE | LEFT_OUT)
            self.unpaired += int((cut_off if terminal is None else cut_off & ~terminal).sum())
            self.bare += int(has(own, BARE).sum())
            yield events

    def _most_open(self, marks: Marks) -> int:
        """A bound: at no time are more episodes open than have a last row still to come."""
        open_rows = int(np.count_nonzero((marks & (FOLLOWED | ENDED)) == FOLLOWED))
        if self.order[:1] == ("episode",):
            return 1
        return min(open_rows, len(marks) - open_rows)


def describe_left_out(steps: int, *, at_limit: bool) -> Iterator[str]:
    if steps:
        yield (
            f"Left out {counted(steps, 'step')} whose next action is unknown, as no row with an "
            "action follows on."
        ) + " Any that terminated at the time limit are among them, for balance." * at_limit
