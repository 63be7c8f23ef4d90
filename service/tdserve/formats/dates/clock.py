"""What kind of times a column holds, and their seconds."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from tdserve.arrays import Floats
from tdserve.errors import InvalidData
from tdserve.formats.arrow.values import is_text
from tdserve.formats.csv.cells import numbers_of_text
from tdserve.formats.dates.calendar import DAY, ORDERS, DayOrder, Order, days_in_order, days_of
from tdserve.formats.dates.durations import duration
from tdserve.formats.dates.months import Dotted, Short
from tdserve.formats.dates.packed import Packed
from tdserve.formats.dates.shapes import Form, Parts, parts_of
from tdserve.formats.names import shortened
from tdserve.formats.spellings import any_match
from tdserve.formats.table import Column, first_row, not_a
from tdserve.formats.times import seconds_of_moments

Kind: TypeAlias = Literal["date", "duration", "number"]

_TIME = "a time (a number, a duration, or a date with its year, such as 2024-03-01 12:00)"
_NUMERAL = r"^[-+−(]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)?\)?$|^[-+]?\.[0-9]"


class Clock:
    """Give `survey` each table's column until it is `decided`, and then `read` them all."""

    def __init__(self, order: Order | None) -> None:
        self._given, self._order = order, DayOrder(order)
        self.kind: Kind | None = None
        """What the first cell was. A clock time with no date is a duration, since midnight."""
        self.decided = False
        self.doubts: dict[str, str] = {}
        """By topic, readings that may be wrong. They are complete once every row has been read."""
        self._packed = Packed(order)
        self._dotted, self._short = Dotted(), Short()
        self._is_text = False
        self._finest = np.empty(0), np.empty(0, np.int64)
        self._forms: set[int] = set()
        self._latest_day = 0
        self._last = np.empty(0)

    @property
    def dated(self) -> bool:
        is_packed = self.kind == "number" and self._packed.fits
        return self.kind == "date" or is_packed or self.has_months

    @property
    def has_months(self) -> bool:
        """Whether the numbers are months, such as `11.2023`."""
        return self._is_text and self._dotted.fits

    @property
    def is_guess(self) -> bool:
        """Whether day and month could be swapped, though only so that all rows move together."""
        return self._order.is_guess

    def survey(self, column: Column) -> None:
        """Blank and unreadable cells are left for `read`, which they may never reach."""
        cells = self._cells(column)
        self.kind = self.kind or _kind_of(cells)
        if self.kind == "number":
            self._packed.see(_numbers(column, cells), self.doubts)
            self._see_months(cells)
            self.decided = not (self._packed.fits or self._dotted.is_possible)
        elif self.kind == "date" and is_text(cells.type) and not self._given:
            parts = parts_of(cells.fill_null(""))
            self._see(parts, cells)
            self._forms.update(np.unique(parts.form).tolist())
            is_open = max(self._forms, default=0) >= Form.YEAR_LAST
            self.decided = not is_open or len(self._order.possible) == 1
        else:
            self.decided = self.kind is not None

    def read(self, column: Column) -> Floats:
        """Seconds, since 1970 for dates. Plain numbers are as they are."""
        cells = self._cells(column)
        if not len(cells):
            return np.empty(0)
        self.kind = self.kind or _kind_of(cells)
        if self.has_months and is_text(cells.type):
            times = self._dotted.read(cells)
        elif self.kind == "number":
            times = _numbers(column, cells)
            times = self._packed.read(times) if self._packed.fits else times
        elif is_text(cells.type):
            times = self._read_text(cells.fill_null(""))
        else:
            times = _typed(cells, self.kind)
        if (row := first_row(~np.isfinite(times))) is not None:
            raise self._unreadable(column, cells, row)
        if self._given and self.kind == "number" and not self.dated:
            self.doubts["numbers"] = (
                "The times were read as plain numbers, so --date-order did nothing. If they are "
                "dates, convert them with strptime in --sql."
            )
        if self.kind == "duration":
            self._watch_midnight(times)
        elif "ties" not in self.doubts:
            self._watch_ties(times, cells)
        return times

    def _cells(self, column: Column) -> Any:
        cells = _trimmed(column)
        if not is_text(cells.type) or self.kind not in (None, "date"):
            return cells
        cells = self._short.in_full(cells)
        self.doubts.pop("short", None)
        if self._short.may_be_days:
            self.doubts["short"] = (
                "Dates such as 'Nov-23' were read as a month and a year. If they are days, add "
                "the year with --sql."
            )
        return cells

    def _see_months(self, cells: Any) -> None:
        if not self._dotted.is_possible or not (is_text(cells.type) or _kind_of(cells) == "number"):
            return
        self._is_text, text = is_text(cells.type), cells.cast(pa.string())
        self._dotted.see(text.filter(pc.match_substring_regex(text, _NUMERAL)))
        self.doubts.pop("months", None)
        if self._dotted.fits and not self._is_text:  # 2023.10 has become 2023.1.
            self.doubts["months"] = (
                "The times look like months, such as 11.2023 or 2023.11, but are stored as "
                "decimals and were read as those. If they are months, save them as text."
            )

    def _watch_ties(self, times: Floats, cells: Any) -> None:
        """A double cannot tell nanoseconds since 1970 apart."""
        if (ticks := _ticks(cells, times, self.kind)) is None:
            return
        before, self._finest = self._finest, (times, ticks)
        times, ticks = np.append(before[0], times), np.append(before[1], ticks)
        order = np.argsort(times, kind="stable")
        if ((np.diff(times[order]) == 0) & (np.diff(ticks[order]) != 0)).any():
            self.doubts["ties"] = (
                "Some times are too close to be told apart, so their rows keep the file's order. "
                "If that is wrong, sort the file by them, or count them from the first with --sql."
            )

    def _see(self, parts: Parts, cells: Any) -> dict[Order, Floats]:
        """The days in each order, of the rows that have to be given one."""
        is_open = parts.form >= Form.YEAR_LAST
        if not is_open.any():
            return {}
        numbers = parts.first, parts.second, parts.third
        readings = {o: np.where(is_open, days_in_order(o, *numbers), np.nan) for o in ORDERS}
        readings["ymd"][parts.form != Form.ANY_ORDER] = np.nan
        self._order.see(readings, _spelt(cells))
        return readings

    def _read_text(self, cells: Any) -> Floats:
        parts = parts_of(cells)
        if self.kind == "date":
            return self._days(parts, cells) * DAY + _seconds(parts) + parts.fraction / parts.scale
        is_clock = (parts.form == Form.CLOCK) | (parts.form == Form.MINUTES)
        whole = parts.sign * parts.first * DAY + _seconds(parts)
        times: Floats = np.where(is_clock, whole + parts.fraction / parts.scale, np.nan)
        others = cells.filter(pa.array(~is_clock)).dictionary_encode()
        lengths = np.array([duration(cell) for cell in others.dictionary.to_pylist()])
        times[~is_clock] = lengths[others.indices.to_numpy()]
        if (row := first_row((parts.form == Form.MINUTES) & (parts.hours > 24))) is not None:
            self.doubts.setdefault(
                "minutes",
                f"Times such as {_spelt(cells)(row)!r} were read as hours and minutes. If they "
                "are minutes and seconds, turn them into seconds with --sql.",
            )
        return times

    def _days(self, parts: Parts, cells: Any) -> Floats:
        days = _evident_days(parts, "ymd" if self._given == "ymd" else "dmy")
        days[parts.hours > 24] = np.nan
        evident = (parts.form == Form.YEAR_FIRST) & ~np.isnan(days)
        self._latest_day = max(self._latest_day, int(parts.third[evident].max(initial=0)))
        self._order.is_anchored |= not np.isnan(days).all()
        if readings := self._see(parts, cells):
            chosen = readings[self._order.choose()]
            fits_any = np.asarray(~np.isnan(list(readings.values())).all(axis=0))
            if (row := first_row(fits_any & np.isnan(chosen))) is not None:
                raise self._order.misfit(_spelt(cells)(row), row)
            days = np.where(fits_any & (parts.hours <= 24), chosen, days)
            self._forms.add(Form.YEAR_LAST)
        elif self._order.is_guess:
            self._order.choose()  # These dates may be the first to make it matter.
        self.doubts.pop("swapped", None)
        if max(self._forms, default=0) >= Form.YEAR_LAST and 0 < self._latest_day <= 12:
            self.doubts["swapped"] = (
                "The dates are written in two ways, and none that starts with its year has a day "
                "past 12. A spreadsheet may have swapped their days and months: check them."
            )
        return days

    def _watch_midnight(self, times: Floats) -> None:
        times, self._last = np.concatenate([self._last, times]), times[-1:]
        if ((times[:-1] < DAY) & (np.diff(times) < -20 * 3600)).any():
            self.doubts["midnight"] = (
                "The times have no date, and seem to pass midnight, so later rows count as "
                "earlier ones. Join the date to them with --sql."
            )

    def _unreadable(self, column: Column, cells: Any, row: int) -> InvalidData:
        if not cells[row].is_valid:
            return not_a(_TIME, "an empty cell", row)
        if types.is_nested(cells.type) or types.is_binary(cells.type):
            return not_a(_TIME, f"the type {shortened(str(cells.type))}", row)
        cell, kind = _spelt(cells)(row), _kind_of(cells[row : row + 1])
        if kind and self.kind and kind != self.kind:
            return not_a(f"a {self.kind}, like the first time", f"the {kind} {cell!r}", row)
        if kind == "number" and is_text(cells.type):
            try:  # The format may know better why, as with `1,234`.
                column.filter(np.arange(len(cells)) == row).numbers()
            except InvalidData as problem:
                return InvalidData(problem.detail, row=row)
        return not_a(_TIME, repr(cell), row)


def _ticks(cells: Any, times: Floats, kind: Kind | None) -> Any:
    """Integers that differ where times do that a double makes equal, or None if it makes none."""
    if types.is_timestamp(cells.type):
        return cells.cast(pa.int64()).to_numpy() if cells.type.unit == "ns" else None
    if kind == "date" and is_text(cells.type):
        if not any_match(cells, r"[.,]\d{7}"):
            return None
        parts = parts_of(cells)
        return parts.fraction * (10**9 // parts.scale)
    if kind != "number" or types.is_floating(cells.type) or np.abs(times).max() < 2**23:
        return None
    with suppress(pa.ArrowException):
        return cells.cast(pa.int64()).to_numpy()
    if not is_text(cells.type) or np.abs(times).max() > 2**53:
        return None
    # Seconds with a long fraction: its first nine digits.
    found = pc.struct_field(pc.extract_regex(cells, r"^\d+\.(?P<d>\d{1,9})\d*$"), "d")
    if found.null_count:
        return None
    return pc.utf8_rpad(found, 9, "0").cast(pa.int64()).to_numpy()


def _evident_days(parts: Parts, named: Order) -> Floats:
    form, first, second, third = parts[:4]
    days = np.full(len(form), np.nan)
    if (rows := form == Form.YEAR_FIRST).any():
        days = np.where(rows, days_of(first, second, third), days)
    if (rows := form == Form.NAMED).any():
        days = np.where(rows, days_in_order(named, first, second, third), days)
    if (rows := form == Form.QUARTER).any():
        days = np.where(rows, days_of(first, 3 * second - 2, 1), days)
    if (rows := form == Form.WEEK).any():
        fourth = days_of(first, np.ones_like(first), 4)  # of January, which is in the first week
        rows &= (second >= 1) & (second <= 53) & (third >= 1) & (third <= 7)
        days = np.where(rows, fourth - (fourth + 3) % 7 + 7 * (second - 1) + third - 1, days)
    return days


def _seconds(parts: Parts) -> Floats:
    """The whole ones since midnight in UTC, and NaN where no clock shows such a time."""
    hours = np.where(parts.half, parts.hours % 12 + 12 * (parts.half - 1), parts.hours)
    zone = parts.sign * (60 * parts.zone_hours + parts.zone_minutes)
    is_real = (parts.seconds <= 60) & ((parts.half != 1) | (parts.hours <= 12))
    # In `75:30.5`, the minutes have no hours before them.
    is_real &= (parts.minutes < 60) | ((parts.form == Form.CLOCK) & (parts.hours == 0))
    return np.where(is_real, 60 * (60 * hours + parts.minutes - zone) + parts.seconds, np.nan)


def _trimmed(column: Column) -> Any:
    cells = column.raw()
    if not is_text(cells.type):
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(cells, ""), None, cells)


def _spelt(cells: Any) -> Callable[[int], str]:
    return lambda row: shortened(cells[row : row + 1].cast(pa.string())[0].as_py())


def _kind_of(cells: Any) -> Kind | None:
    """That of the first cell that has one."""
    kind = cells.type
    if types.is_timestamp(kind) or types.is_date(kind):
        return "date"
    if types.is_duration(kind) or types.is_time(kind) or types.is_interval(kind):
        return "duration"
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "number"
    for cell in cells.drop_null().unique()[:100] if is_text(cells.type) else ():
        form = parts_of(pa.array([cell])).form[0]
        if form >= Form.YEAR_FIRST:
            return "date"
        if form or not np.isnan(duration(cell.as_py())):
            return "duration"
        if pc.match_substring_regex(cell, _NUMERAL).as_py():
            return "number"
    return None


def _typed(cells: Any, kind: Kind | None) -> Floats:
    """Arrow's own dates and durations, with NaN for a null or for another kind."""
    times = np.full(len(cells), np.nan)
    if kind is None or _kind_of(cells) != kind:
        return times
    given, cells = cells.is_valid().to_numpy(zero_copy_only=False), cells.drop_null()
    if types.is_interval(cells.type):
        spans = cells.to_pylist()
        times[given] = [np.nan if m else DAY * days + nanos / 1e9 for m, days, nanos in spans]
    elif kind == "date":
        times[given] = seconds_of_moments(cells)
    else:
        ticks = cells.cast(pa.int32() if types.is_time32(cells.type) else pa.int64())
        times[given] = seconds_of_moments(
            ticks.cast(pa.int64()).view(pa.timestamp(cells.type.unit))
        )
    return times


def _numbers(column: Column, cells: Any) -> Floats:
    """With NaN for a cell that is none, and perhaps for those after it."""
    if not is_text(cells.type):
        if _kind_of(cells) != "number":
            return np.full(len(cells), np.nan)
        return np.asarray(cells.cast(pa.float64(), safe=False), np.float64)
    with suppress(InvalidData):
        if not cells.null_count:
            return column.numbers()
    numbers = np.full(len(cells), np.nan)
    keep = np.array(pc.match_substring_regex(cells, _NUMERAL).fill_null(False), np.bool_)
    try:
        numbers[keep] = numbers_of_text(column.filter(keep))
    except InvalidData as problem:
        keep[np.flatnonzero(keep)[problem.row or 0] :] = False
        numbers[keep] = numbers_of_text(column.filter(keep))
    return numbers
