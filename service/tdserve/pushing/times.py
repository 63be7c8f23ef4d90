"""The column that `--time` names: its unit, and the order that it gives the rows."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from tdserve.arrays import Floats
from tdserve.errors import InvalidData
from tdserve.formats.dates import Clock
from tdserve.formats.table import Table
from tdserve.formats.times import YEAR_5000
from tdserve.pushing.cells import in_column
from tdserve.pushing.endings import ENDED, FIRST, LAST, Marks, has, successions
from tdserve.pushing.shelf import Tape
from tdserve.pushing.source import Source
from tdserve.sessions.episode_settings import seconds

Order: TypeAlias = tuple[Literal["episode", "time"], ...]
"""The keys to sort by. With none, the file's order stands."""

# Moments since 1970 that lie past the year 5000 if they are taken for the unit before.
_UNITS = {"nanoseconds": 1e9, "microseconds": 1e6, "milliseconds": 1e3}


class Span(NamedTuple):
    least: float
    latest: float
    at_least: int
    """The rows that have the least time."""
    is_sorted: bool


class Times:
    def __init__(self, source: Source, settings: dict[str, Any]) -> None:
        (self.name,) = source.plan.chosen["time"]
        self._clock = Clock(source.options.date_order)
        self._lengths = {n: settings[n] for n in ("period", "episode_timeout") if settings.get(n)}
        self._unit: str | None = None
        self._is_growing = source.options.append
        self._restarts = self._has_no_clock = False
        for table in source.tables():
            with in_column(self.name):
                self._clock.survey(table.column(self.name))
            if self._clock.decided:
                break

    def read(self, table: Table) -> Floats:
        with in_column(self.name):
            times = self._clock.read(table.column(self.name))
        if self._is_growing and self._clock.is_guess:
            detail = (
                "Days and months could be swapped, and rows to come may differ. Give --date-order."
            )
            raise InvalidData(detail, column=self.name)
        if self._unit is None and len(times):
            units = [unit for unit, ticks in _UNITS.items() if times[0] > YEAR_5000 * ticks / 1e3]
            self._unit = units[0] if units and self._wants_seconds else "seconds"
        return times / _UNITS.get(self._unit or "", 1)

    @property
    def _wants_seconds(self) -> bool:
        return any(isinstance(length, str) for length in self._lengths.values())

    def order(self, tape: Tape, marks: Marks, span: Span) -> Order:
        """A clock orders the whole file. A count of steps orders only each episode.

        Sorting all rows by step would put every episode's start first, which looks like drift.
        Where time goes back only as an id starts another episode, the file's order is right.
        """
        if span.is_sorted:
            return ()
        is_count = not self._clock.dated and 0 <= span.least <= 1
        ends = int(np.count_nonzero(has(marks, ENDED | LAST | FIRST)))
        if not (is_count or ends):
            return ("time",)
        ids, backwards, unexplained = tape.rows, False, False
        for before, after in successions(tape, tape.rows):
            back = after["time"] < before["time"]
            ended = has(marks[before["row"]], ENDED | LAST) | has(marks[after["row"]], FIRST)
            ids -= len(back)
            backwards |= bool(back.any())
            unexplained |= bool((back & ~ended).any())
        repeats = not self._clock.dated and span.at_least > ids
        times_out = "episode_timeout" in self._lengths
        if backwards and not unexplained and (repeats or ends > ids):
            self._has_no_clock = times_out
            return ()
        self._restarts = repeats and unexplained and (is_count or bool(ends))
        if is_count and not times_out:
            return ("episode", "time") if backwards else ()
        return ("time",)

    def notes(self) -> Iterator[str]:
        if self._unit in _UNITS:
            yield f"The numbers in {self.name!r} were taken for {self._unit} since 1970."

    def doubts(self, span: Span) -> Iterator[str]:
        name, clock = self.name, self._clock
        yield from (f"In {name!r}: {doubt}" for doubt in clock.doubts.values())
        if self._restarts:
            yield (
                f"{name!r} is {span.least:g} more than once in an episode. If it starts again for "
                "each run, sorting has mixed them: name the column that tells them apart in "
                "--episode."
            )
        if self._has_no_clock:
            yield (
                f"{name!r} starts again with each episode, so it cannot show which have timed out. "
                "Drop --episode-timeout, or name a clock that they share."
            )
        for setting, length in self._lengths.items():
            option = f"--{setting.replace('_', '-')} {length}"
            if clock.dated and not isinstance(length, str) and length < 60:
                yield f"{name!r} holds dates, so {option} is in seconds. Give a unit: {length}d."
            is_short = 0 < span.latest - span.least < (seconds(length) or 0)
            if clock.kind == "number" and not clock.dated and isinstance(length, str) and is_short:
                yield (
                    f"The numbers in {name!r} were taken for seconds, and all lie within {option}. "
                    "If they count something else, give that option as a plain number."
                )


def span_of(tape: Tape) -> Span:
    least, latest, at_least, is_sorted = np.inf, -np.inf, 0, True
    for keys in tape.keys(tape.rows):
        times = keys["time"]
        is_sorted = is_sorted and times[0] >= latest and not (np.diff(times) < 0).any()
        if times.min() < least:
            least, at_least = times.min(), 0
        at_least += int(np.count_nonzero(times == least))
        latest = max(latest, times.max())
    return Span(float(least), float(latest), at_least, bool(is_sorted))
