"""A file's cells, whose numbers may all carry one currency's sign."""

from dataclasses import dataclass
from functools import cache

import pyarrow.compute as pc

from tdserve.arrays import Floats
from tdserve.errors import InvalidData
from tdserve.formats.csv.cells import Cells
from tdserve.formats.csv.numbers import CURRENCY, decimal_mark
from tdserve.formats.names import listed
from tdserve.formats.table import NUMBER

_SIGN = rf"[\s\xa0]*(?P<sign>{CURRENCY})[\s\xa0]*"


@dataclass(frozen=True)
class Prices(Cells):
    signs: set[str]
    """Those that the column has shown so far, in any block."""

    def numbers(self, expected: str = NUMBER) -> Floats:
        try:
            return super().numbers(expected)
        except InvalidData:
            found = pc.extract_regex(self.cells, _SIGN)
            if found.null_count == len(found):
                raise
        # A sign within other text is no price, and such a cell is refused as it was written.
        is_price = pc.match_substring_regex(
            self.cells, rf"^[\s(+−-]*{_SIGN}[(−-]?\d|\d{_SIGN.replace('?P<sign>', '')}\)?\s*$"
        )
        self.signs.update(found.filter(is_price).field(0).unique().to_pylist())
        if len(self.signs) > 1:
            raise InvalidData(
                f"The amounts are in several currencies: {listed(sorted(self.signs))}. Convert "
                "them to one."
            )
        unsigned = pc.replace_substring_regex(self.cells, _SIGN, "", max_replacements=1)
        bare = pc.if_else(is_price, unsigned, self.cells)
        mark = cache(lambda: decimal_mark(set(), [bare]) or self.dialect.decimal_mark())
        dialect = self.dialect._replace(decimal_mark=mark)
        return Cells(bare, dialect, self.limits).numbers(expected)
