"""Delimited text as a file, which may have much that a request's body may not."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from tdserve.errors import LimitExceeded, MalformedBody
from tdserve.formats.csv.asides import Sieve
from tdserve.formats.csv.header import (
    SAMPLE_ROWS,
    Heading,
    Sample,
    best_heading,
    numbered_heading,
    remarks,
    usual_width,
)
from tdserve.formats.csv.prices import Prices
from tdserve.formats.csv.rows import Block, Header, Rows, split_line
from tdserve.formats.csv.text import EMPTY, TOO_WIDE, Text, named
from tdserve.formats.files import DataFile
from tdserve.formats.names import Wanted
from tdserve.formats.table import MAX_COLUMNS, Table
from tdserve.limits import Limits

# Where two fit as well, the first is less likely to be part of a cell.
_DELIMITERS = "\t;,| "
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_CLOSES = re.compile(r'[^"]*[^",;\t]"([,;\t]|$)')
_ROW_NAME = re.compile(r'"[0-9]+" ')


class _Reading(NamedTuple):
    delimiter: str
    sample: Sample
    heading: Heading

    def merit(self) -> tuple[bool, int, bool, int, bool]:
        """Wanted names, and then rows of one width. Spaces come last, since any title has them."""
        width, rows = usual_width(self.sample)
        known = 0 if self.heading.is_data and self.heading.known < 2 else self.heading.known
        is_named = known > 0 and self.delimiter != " "
        is_chance = self.delimiter == " " and 2 * rows <= sum(map(any, self.sample))
        fit = 0 if width < 2 or is_chance else rows
        return is_named and fit > 0, known, is_named, fit, not fit and self.delimiter == ","


def read_text_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    text = Text(file.blocks, file.charset, limits)
    delimiter, sample, heading = _best_reading(text.lines()[0], wanted, headed=file.headed)
    notes, doubts = remarks(heading, sample, wanted, headed=file.headed)
    header = Header(heading.names, delimiter, heading.above)
    names, used = named(header, wanted)

    def blocks(rows: Rows) -> Iterator[Block]:
        lines, rest = text.lines()
        body = chain([b"".join(lines[header.line :])], rest)
        return rows.read(part.replace(b"\t", b" ") if delimiter == " " else part for part in body)

    rows = Rows(header, limits, patient=True)
    sieve = Sieve(
        header.names,
        lambda name: wanted(name) and file.paces(name),
        lambda: blocks(Rows(header, limits, patient=True)),
        rows.misfits,
    )
    currencies: defaultdict[str, set[str]] = defaultdict(set)
    for block, skipped, doubted in sieve.sift(blocks(rows)):
        if rows.misfits and (faulty := rows.misfits.keys() & set(block.lines)):
            raise rows.misfits[min(faulty)]
        dialect = text.dialect(header, block, used)
        columns = zip(header.names, block.columns, strict=False)
        cells = {name: Prices(array, dialect, limits, currencies[name]) for name, array in columns}
        said = text.notes() + notes + skipped
        doubted += tuple(
            f"Skipped line {line}, as a comment. If it is data, give it one cell for each column."
            for line in rows.comments[:1]
        )
        yield Table(names, cells.__getitem__, block.lines, said, doubts=doubts + doubted)


def _best_reading(lines: Sequence[bytes], wanted: Wanted, *, headed: bool) -> _Reading:
    texts = [line.decode(errors="replace").strip("\r\n") for line in lines[:SAMPLE_ROWS]]
    if headed:  # `numpy.savetxt` writes its header as a comment.
        texts = _unwrapped([text.lstrip("# ") for text in texts])
    readings = []
    for delimiter in _DELIMITERS:
        if delimiter != "," and not any(delimiter in text for text in texts):
            continue
        sample = [_cells(text, delimiter) for text in texts]
        heading = best_heading(sample, wanted) if headed else numbered_heading(sample)
        if heading and heading.names:
            readings.append(_Reading(delimiter, sample, heading))
    if not readings:
        raise MalformedBody(EMPTY)
    best = max(readings, key=_Reading.merit)
    if len(best.heading.names) > MAX_COLUMNS:
        raise LimitExceeded(TOO_WIDE)
    return _with_row_names(best, texts) if headed and best.delimiter == " " else best


def _unwrapped(texts: list[str]) -> list[str]:
    """A spreadsheet keeps the line break in a heading, within quotes. The last line gets it all."""
    for at in range(len(texts) - 1):
        is_open = texts[at].count('"') % 2 and _OPEN_QUOTE.search(texts[at])
        if is_open and any(_CLOSES.match(text) for text in texts[at + 1 : at + 4]):
            texts[at : at + 2] = "", " ".join(texts[at : at + 2])
    return texts


def _with_row_names(reading: _Reading, texts: Sequence[str]) -> _Reading:
    """R's `write.table` starts each row with its number in quotes, and names no column for it."""
    names, above, *_ = reading.heading
    rows = zip(texts[above:], reading.sample[above:], strict=True)
    fits = [_ROW_NAME.match(text) and len(row) == len(names) + 1 for text, row in rows if text]
    if not (fits and all(fits)):
        return reading
    return reading._replace(heading=reading.heading._replace(names=("", *names), is_data=False))


def _cells(text: str, delimiter: str) -> list[str]:
    return split_line(text.replace("\t", " ").strip() if delimiter == " " else text, delimiter)
