"""The calendar, and which of a date's numbers is its day, as a whole column shows it."""

from collections.abc import Callable
from functools import cache
from typing import Literal, TypeAlias

import numpy as np

from tdserve.arrays import Flags, Floats, Ints
from tdserve.errors import InvalidData

Order: TypeAlias = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")

DAY = 86400
_PIVOT = 50  # Two digits stand for a year from 1950 to 2049.


def days_of(year: Ints, month: Ints, day: Ints | int) -> Floats:
    """Since 1970, and NaN where there is no such date."""
    year = np.where(year < 100, year + np.where(year < _PIVOT, 2000, 1900), year)
    months, starts = 12 * year + month - 1, _month_starts()
    days = starts.take(months, mode="clip") + day - 1
    is_real = (month >= 1) & (month <= 12) & (day >= 1)
    return np.where(is_real & (days < starts.take(months + 1, mode="clip")), days, np.nan)


def days_in_order(order: Order, *numbers: Ints) -> Floats:
    return days_of(*(numbers[order.index(letter)] for letter in "ymd"))


@cache
def _month_starts() -> Ints:
    months = np.arange("0000-01", "10000-02", dtype="datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int64)


class DayOrder:
    """The orders that fit every date so far. A date that fits none says nothing of them."""

    def __init__(self, given: Order | None) -> None:
        self._given = given
        self.possible = [given] if given else list(ORDERS)
        self._first: dict[Order, float] = {}
        self._spans: dict[Order, tuple[float, float]] = {}
        # For each order that is ruled out, the cell that did so.
        self._against: dict[Order, str] = {}
        # The pairs of orders that give different times between rows, and a cell read in two ways.
        self._disputes: set[tuple[Order, Order]] = set()
        self._example = ""
        self._chosen: Order | None = None
        self.is_guess = False
        self.is_anchored = False
        """Whether other dates need no order, so that these cannot all move together."""

    def see(self, readings: dict[Order, Floats], cell: Callable[[int], str]) -> None:
        """Each reading is the days of the same rows."""
        fits = {order: ~np.isnan(days) for order, days in readings.items()}
        alive: Flags = np.logical_or.reduce(list(fits.values()))
        # The order that lasts longest stays, so the row that is refused is the first at odds.
        fails = {o: int(np.append(alive & ~fits[o], True).argmax()) for o in self.possible}
        for order, row in fails.items():
            if row < max(fails.values()):
                self.possible.remove(order)
                self._against[order] = cell(row)
        rows = np.flatnonzero(alive & fits[self.possible[0]])
        for order in self.possible if len(rows) and len(self.possible) > 1 else ():
            days = readings[order][rows]
            self._first.setdefault(order, days[0])
            low, high = self._spans.get(order, (np.inf, -np.inf))
            self._spans[order] = (
                np.fmin.reduce(days, initial=low),
                np.fmax.reduce(days, initial=high),
            )
            for other in self.possible[: self.possible.index(order)]:
                shifts = days - readings[other][rows]
                if shifts.any():
                    self._example = self._example or cell(rows[(shifts != 0).argmax()])
                if (shifts != self._first[order] - self._first[other]).any():
                    self._disputes.add((other, order))

    def choose(self) -> Order:
        """Any will do if they give the same times between the rows."""
        orders = [order for order in self.possible if not self._is_far_fetched(order)]
        self.is_guess = len({self._first.get(order) for order in orders}) > 1
        is_disputed = any(one in orders and other in orders for one, other in self._disputes)
        if is_disputed or (self.is_guess and self.is_anchored):
            raise _unclear(self._example, orders)
        # Earlier rows were read in that order, so later ones that do not fit it are refused.
        self._chosen = self._chosen or orders[0]
        return self._chosen

    def misfit(self, cell: str, row: int) -> InvalidData:
        """For a date that is one only in another order than that chosen."""
        if self._given:
            return InvalidData(f"{cell!r} is no date with --date-order {self._given}.", row=row)
        earlier = next((f", as {other!r} is" for other in self._against.values()), "")
        return InvalidData(
            f"The dates are not all written in one order: {cell!r} is not {self._chosen}{earlier}. "
            "No --date-order fits both. Write them in one way, or convert them with --sql.",
            row=row,
        )

    def _is_far_fetched(self, order: Order) -> bool:
        """`28/01/20` always fits ymd too, but that scatters a short log over decades."""
        years = {o: (high - low) / 365 for o, (low, high) in self._spans.items()}
        others = [years.get(o, np.inf) for o in self.possible if o != order]
        return order == "ymd" and years.get(order, 0) > 19 and min(others, default=np.inf) < 10


def _unclear(cell: str, orders: list[Order]) -> InvalidData:
    words = {"dmy": "the day", "mdy": "the month", "ymd": "the year"}
    return InvalidData(
        f"The date {cell!r} could start with {' or '.join(words[order] for order in orders)}, and "
        f"no other date settles it. Give --date-order {' or '.join(orders)}."
    )
