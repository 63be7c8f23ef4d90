"""CSV that is safe to open in a spreadsheet."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from itertools import chain

# A spreadsheet runs a cell that starts so, unless the cell is just a number.
_FORMULA = re.compile(r"(?![+-]?[0-9]+(\.[0-9]+)?\Z)(\s*[=+\-@＝＋－＠]|[\t\r\n])")
# Where the list separator is not a comma, a spreadsheet starts a new cell at these.
_INNER_FORMULA = re.compile(r"([;\t\r\n])(?=[\s\"]{0,256}[=+\-@])")


def write_csv(header: Sequence[str], runs: Iterable[Iterable[Sequence[object]]]) -> list[bytes]:
    """A piece for each run of rows.

    None is an empty cell, and text that could run as a formula gets a leading apostrophe.
    """
    pieces, is_ascii = [], True
    for rows in chain([[header]], runs):
        out = io.StringIO()
        csv.writer(out).writerows([list(map(_inert, row)) for row in rows])
        pieces.append(out.getvalue().encode())
        is_ascii &= pieces[-1].isascii()
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    return pieces if is_ascii else [codecs.BOM_UTF8, *pieces]


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    return "'" * bool(_FORMULA.match(cell)) + _INNER_FORMULA.sub(r"\1'", cell)
