"""Numbers as spreadsheets write them: decimal commas, grouped digits and typographic signs."""

import re
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from tdserve.errors import InvalidData
from tdserve.formats.spellings import DECIMAL, any_match

_PLAIN = re.compile(rf"{DECIMAL}|[+-]?(nan|inf|infinity)")
# `1,234` is 1234 in New York and 1.234 in Berlin, and `1.234` is the reverse.
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(
    r"([+-]?[1-9][0-9]{0,2}([., '’\xa0\u2009\u202f])(?:[0-9]{2,3}\2)*[0-9]{3})"
    r"(?:(?!\2)[.,]([0-9]*))?"
)
_ACCOUNTING = re.compile(r"\(([0-9][0-9.,]*)\)|([0-9][0-9.,]*)-")
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_WORDS = {"true": 1.0, "false": 0.0}

CURRENCY = r"(?:[A-Z]{1,2})?\$|[€£¥₹₩₽₺₪₫฿]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|PLN|zł|Kč|kr"
_PRICE = re.compile(
    rf"[-−+(]?(({CURRENCY})\s*[-−(]?[0-9][0-9.,\s]*|[0-9][0-9.,\s]*({CURRENCY}))\)?"
)
_PERCENT = re.compile(r"[-+]?[0-9][0-9.,]*\s*%")
_NUMERAL = re.compile(r"[-−+(]?[.,]?[0-9][0-9.,'\xa0\u202f]*([eE][-+]?[0-9]+)?[-)%]?")


def is_numeral(cell: str) -> bool:
    """Whether a cell looks like a number, whichever number that may be."""
    return len(cell) < 64 and bool(_NUMERAL.fullmatch(cell) or _PRICE.fullmatch(cell))


def read_number(cell: str, file_mark: Callable[[], str | None]) -> float | None:
    """The number in a cell, or None. Python's `float` alone would take `000_0` for one."""
    if len(cell) > 1100:  # The longest exact spelling of a double.
        return None
    text = cell.translate(_TO_ASCII).casefold()
    if match := _ACCOUNTING.fullmatch(text):
        text = "-" + (match[1] or match[2])
    if match := _AMBIGUOUS.fullmatch(text):
        mark = file_mark()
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
    if _PLAIN.fullmatch(text):
        return float(text)
    if _PERCENT.fullmatch(text):
        raise InvalidData(
            f"{cell!r} is a percentage, which could count as its number or as a hundredth of "
            "that. Save the column as plain numbers."
        )
    if _PRICE.fullmatch(cell):
        raise InvalidData(f"{cell!r} has a currency sign. Save the column as plain numbers.")
    return _WORDS.get(text)


def decimal_mark(seen: set[str], columns: list[Any]) -> str | None:
    """The one mark that a file uses in a way that cannot group digits, if there is one.

    `seen` carries the evidence from one block of pyarrow string columns to the next.
    """
    cells = pa.chunked_array(columns, pa.string())
    for mark, other in () if seen else (".,", ",."):
        pattern = (
            rf"^\s*[+\-−]?((0?|\d{{4,}}|\d+([{other} ]\d{{3}})+)[{mark}]\d+"
            rf"|\d+[{mark}](\d{{1,2}}|\d{{4,}}|\d+[eE][+-]?\d+))\s*$"
        )
        if any_match(cells, pattern):
            seen.add(mark)
    return next(iter(seen)) if len(seen) == 1 else None
