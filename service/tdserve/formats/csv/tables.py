"""CSV as a request's body."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

from tdserve.errors import LimitExceeded, MalformedBody
from tdserve.formats.csv.cells import Cells
from tdserve.formats.csv.header import HEADER_WITHIN, TOOK_LINE
from tdserve.formats.csv.rows import Header, Rows, split_line
from tdserve.formats.csv.text import EMPTY, TOO_WIDE, Text, named
from tdserve.formats.names import Wanted, has_role, listed, role_of
from tdserve.formats.table import MAX_COLUMNS, Body, Table
from tdserve.formats.text import (
    slices,
)
from tdserve.limits import Limits

_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[-+]?[0-9.]+")
_LINE_ENDS = "With curl, send a file as `--data-binary @FILE`; `-d` drops its line ends."


def read_csv_body(
    body: Body, charset: str | None, limits: Limits, wanted: Wanted = has_role
) -> Iterator[Table]:
    """Its header is where the `wanted` names are."""
    return _tables(Text(lambda: slices(body), charset, limits), wanted, limits)


def _tables(text: Text, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    lines, rest = text.lines()
    header, notes = find_header(lines[:HEADER_WITHIN], wanted), text.notes()
    if any(line.strip() for line in lines[: header.line - 1]):
        notes += (TOOK_LINE.format(header.line),)
    names, used = named(header, wanted)
    has_rows = False
    for block in Rows(header, limits).read(chain([b"".join(lines[header.line :])], rest)):
        dialect = text.dialect(header, block, used)
        columns = zip(header.names, block.columns, strict=False)
        cells = {name: Cells(array, dialect, limits) for name, array in columns}
        yield Table(names, cells.__getitem__, block.lines, notes)
        has_rows = has_rows or len(block.lines) > 0
    # A header alone is an empty batch. Anything else on its own line is data that would be lost.
    if not has_rows and (not used or any(map(_NUMBER.fullmatch, names))):
        raise MalformedBody(
            f"The CSV has no rows, and {listed(names)} is not a header. {_LINE_ENDS}"
        )


def find_header(lines: Sequence[bytes], wanted: Wanted = has_role) -> Header:
    """The line and delimiter that give the most wanted names; failing that, the most cells."""
    best, most = None, (0, 0)
    for number, line in enumerate(lines, 1):
        # `numpy.savetxt` writes its header as a comment.
        text = line.decode(errors="replace").lstrip("# ").strip("\r\n")
        for delimiter in [mark for mark in _DELIMITERS if mark in text] or ", ":
            if text.count(delimiter) >= MAX_COLUMNS:
                if not most[0]:
                    raise LimitExceeded(f"{TOO_WIDE} {_LINE_ENDS}")
                continue
            names = tuple(split_line(text, delimiter))
            distinct = set(names) - {""}
            known = sum(map(wanted, distinct))
            score = (known, 0 if known else len(distinct))
            # Words with spaces between them are a title, unless every one is a column's name.
            named = known + sum(bool(known > 1 and role_of(n) and not wanted(n)) for n in distinct)
            if score > most and (delimiter != " " or named == len(distinct)):
                best, most = Header(names, delimiter, number), score
        if most[0] >= 3:
            break
    if best is None:
        raise MalformedBody(EMPTY)
    return best
