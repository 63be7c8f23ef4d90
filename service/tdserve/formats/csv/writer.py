"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# A spreadsheet runs a cell that starts so, unless the cell is just a number.
_FORMULA = re.compile(r"(?![+-]?[0-9]+(\.[0-9]+)?\Z)(\s*[=+\-@＝＋－＠]|[\t\r\n])")
# Where the list separator is not a comma, a spreadsheet starts a new cell at these.
_INNER_FORMULA = re.compile(r"([;\t\r\n])(?=[\s\"]{0,256}[=+\-@])")


def write_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """None is an empty cell, and text that could run as a formula gets a leading apostrophe."""
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    text = out.getvalue()
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    return "'" * bool(_FORMULA.match(cell)) + _INNER_FORMULA.sub(r"\1'", cell)
