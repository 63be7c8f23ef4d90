"""Months that look like something else: `11.2023`, `2023.10` and `Nov-23`."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Floats
from tdserve.formats.dates.calendar import DAY, days_of
from tdserve.formats.dates.shapes import MONTH
from tdserve.formats.spellings import all_match, any_match

_YEAR, _NUMBER = r"(?P<year>(?:19|20)\d\d)", r"(?P<month>0?[1-9]|1[0-2])"
# Each with what some cell must have. `3.2000` and `2023.5` are likelier to be decimals.
_DOTTED = {rf"^{_NUMBER}\.{_YEAR}$": r"[1-9]0?$", rf"^{_YEAR}\.{_NUMBER}$": r"\.\d\d$"}
_SHORT = rf"(?i)^(?P<month>{'|'.join(MONTH)})(?:-| ?')(?P<year>\d\d)$"


class Dotted:
    """Whether a column of numbers `fits`: every one of them must be a month, in one form."""

    def __init__(self) -> None:
        self._forms = dict.fromkeys(_DOTTED, False)

    @property
    def is_possible(self) -> bool:
        return bool(self._forms)

    @property
    def fits(self) -> bool:
        return any(self._forms.values())

    def see(self, cells: Any) -> None:
        """Text with no nulls."""
        for form in list(self._forms) if len(cells) else ():
            if all_match(cells, form):
                self._forms[form] |= any_match(cells, _DOTTED[form])
            else:
                del self._forms[form]

    def read(self, cells: Any) -> Floats:
        found = pc.extract_regex(cells, next(iter(self._forms)))
        year, month = (
            pc.struct_field(found, name).cast(pa.int64()).fill_null(1).to_numpy()
            for name in ("year", "month")
        )
        return np.where(np.asarray(found.is_valid()), days_of(year, month, 1) * DAY, np.nan)


class Short:
    """Excel's `Nov-23`, which could also be a day with no year."""

    def __init__(self) -> None:
        self._is_so: bool | None = None
        self._months: set[str] = set()
        self._years: set[int] = set()

    def in_full(self, cells: Any) -> Any:
        """The text, with the century in such cells, if the column starts with one."""
        if self._is_so is None and len(given := cells.drop_null()):
            self._is_so = pc.match_substring_regex(given[0], _SHORT).as_py()
        if not self._is_so:
            return cells
        found = pc.extract_regex(cells, _SHORT).drop_null()
        if not len(found):
            return cells
        self._months.update(found.field("month").unique().to_pylist())
        self._years.update(map(int, found.field("year").unique().to_pylist()))
        is_old = pc.match_substring_regex(cells, r"(69|[7-9]\d)$")
        old, new = (pc.replace_substring_regex(cells, _SHORT, rf"\1 {c}\2") for c in (19, 20))
        return pc.if_else(is_old, old, new)

    @property
    def may_be_days(self) -> bool:
        """A log of months has few years, and no gaps between them."""
        years = self._years
        if not years or min(years) < 1 or max(years) > 31:
            return False
        is_few = len(years) < len(self._months) or len(years) == 1
        is_few |= self._months == {"Dec", "Jan"} and len(years) == 2
        return not is_few or max(years) - min(years) >= len(years)
