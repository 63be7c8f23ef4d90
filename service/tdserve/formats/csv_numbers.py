"""Numbers as spreadsheets write them: decimal commas, grouped digits and typographic signs."""

import re
from collections.abc import Callable
from typing import Any

import pyarrow.compute as pc

from tdserve.errors import InvalidData

_PLAIN = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|nan|inf|infinity)")
# `1,234` is 1234 in New York and 1.234 in Berlin, and `1.234` is the reverse.
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(
    r"([+-]?[1-9][0-9]{0,2}([., '’\xa0\u2009\u202f])(?:[0-9]{2,3}\2)*[0-9]{3})"
    r"(?:(?!\2)[.,]([0-9]*))?"
)
_WORDS = {"true": 1.0, "false": 0.0}


def read_number(cell: str, decimal_mark: Callable[[], str | None]) -> float | None:
    """The number in a cell, or None. Python's `float` alone would take `000_0` for one."""
    if len(cell) > 1100:  # The longest exact spelling of a double.
        return None
    text = cell.casefold().replace("\N{MINUS SIGN}", "-")
    if match := _AMBIGUOUS.fullmatch(text):
        mark = decimal_mark()
        if mark == match[1] or (mark is None and match[1] == "."):
            return float(text.replace(",", "."))
        if mark is None or match[1] == ".":
            raise InvalidData(
                f"{cell!r} could be {text.replace(',', '.')} or {text.replace(match[1], '')}. "
                "Save the numbers with one decimal mark and no thousands separators."
            )
    if not _PLAIN.fullmatch(text) and (match := _GROUPED.fullmatch(text)):
        return float(f"{match[1].replace(match[2], '')}.{match[3] or 0}")
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else _WORDS.get(text)


def find_decimal_marks(cells: Any) -> set[str]:
    """The marks that some of these pyarrow strings use in a way that cannot group digits."""
    marks = set()
    for mark, other in (".,", ",."):
        pattern = (
            rf"^\s*[+\-−]?((0?|\d{{4,}}|\d+([{other} ]\d{{3}})+)[{mark}]\d+"
            rf"|\d+[{mark}](\d{{1,2}}|\d{{4,}}|\d+[eE][+-]?\d+))\s*$"
        )
        if pc.any(pc.match_substring_regex(cells, pattern)).as_py():
            marks.add(mark)
    return marks
