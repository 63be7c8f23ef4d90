"""Dates with no marks, such as 20200103 or 20200103120000."""

import numpy as np

from tdserve.arrays import Floats, Ints
from tdserve.formats.dates.calendar import DAY, ORDERS, DayOrder, Order, days_in_order


class Packed:
    """Whether a column `fits`: one number that is no such date makes them all plain numbers."""

    def __init__(self, given: Order | None) -> None:
        self._order, self._orders = DayOrder(given), list(ORDERS)
        self._given, self._rows, self._digits = given, 0, 0

    @property
    def fits(self) -> bool:
        return bool(self._rows and self._orders)

    def see(self, numbers: Floats, doubts: dict[str, str]) -> None:
        numbers = numbers[np.isfinite(numbers)]
        if not len(numbers) or not self._orders:
            return
        self._digits = self._digits or len(str(int(numbers[0])))
        readings = self._readings(numbers)
        misfits = min((np.isnan(readings[o]) for o in self._orders), key=np.count_nonzero)
        self._orders = [order for order in self._orders if not np.isnan(readings[order]).any()]
        self._rows += len(numbers)
        if self._orders:
            self._order.see(readings, lambda row: f"{numbers[row]:08.0f}")
        elif self._digits >= 8 and 10 * np.count_nonzero(misfits) <= self._rows:
            doubts["packed"] = (
                f"The times look like dates, but {numbers[misfits.argmax()]:.15g} is none, so all "
                "were read as plain numbers. Mend it, or leave its row out with --sql."
            )

    def read(self, numbers: Floats) -> Floats:
        is_usual = "ymd" in self._orders and self._given not in self._orders
        order = "ymd" if is_usual else self._order.choose()
        return self._readings(numbers)[order] * DAY + self._split(numbers)[1]

    def _split(self, numbers: Floats) -> tuple[Ints, Floats]:
        """The eight digits of the date, and the seconds since its midnight."""
        is_whole = (numbers == np.floor(numbers)) & (numbers > 0) & (numbers < 1e14)
        whole = np.where(is_whole, numbers, 0).astype(np.int64)
        if self._digits == 6:
            return 100 * whole + 1, np.zeros(len(whole))
        full = whole * 10 ** (14 - self._digits) if self._digits in (10, 12, 14) else whole * 10**6
        hours, minutes, seconds = full // 10**4 % 100, full // 100 % 100, full % 100
        is_real = (hours < 24) & (minutes < 60) & (seconds < 60)
        date = np.where(is_real & (whole < 10 ** max(self._digits, 8)), full // 10**6, 0)
        return date, 3600.0 * hours + 60 * minutes + seconds

    def _readings(self, numbers: Floats) -> dict[Order, Floats]:
        date = self._split(numbers)[0]
        year_first = date // 10**4, date // 100 % 100, date % 100
        year_last = date // 10**6, date // 10**4 % 100, date % 10**4
        readings = {}
        for order in ORDERS:
            fields = year_first if order == "ymd" else year_last
            year = fields[order.index("y")]
            is_likely = (year >= 1900) & (year < 2100) & (order == "ymd" or self._digits in (7, 8))
            readings[order] = np.where(is_likely, days_in_order(order, *fields), np.nan)
        return readings
