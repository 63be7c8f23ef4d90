"""The one CSV reader, for request bodies and for files, in constant memory."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tdserve.errors import InvalidData, LimitExceeded, MalformedBody, at_line
from tdserve.formats.csv.cells import Cells, Dialect
from tdserve.formats.csv.numbers import decimal_mark
from tdserve.formats.files import DataFile
from tdserve.formats.names import Wanted, has_role, listed, role_of, shortened
from tdserve.formats.table import MAX_COLUMNS, SLICE_BYTES, Body, Table
from tdserve.formats.text import (
    WINDOWS,
    WINDOWS_NOTE,
    check_line_length,
    marked_encoding,
    slices,
    to_utf8,
    unmarked_encoding,
    whole_lines,
)
from tdserve.limits import Limits

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_NUMBER = re.compile(r"[-+]?[0-9.]+")
_LINE_ENDS = "With curl, send a file as `--data-binary @FILE`; `-d` drops its line ends."
_COMMENT = re.compile(r"\s*(#|```|\x1a$)")

# The module's default would refuse a vector of some thousands of numbers in one cell.
csv.field_size_limit(2**31 - 1)


class Header(NamedTuple):
    names: tuple[str, ...]
    delimiter: str
    line: int


def read_csv_body(body: Body, charset: str | None, limits: Limits) -> Iterator[Table]:
    return _tables(lambda: slices(body), charset, has_role, limits)


def read_csv_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    return _tables(file.blocks, file.charset, wanted, limits)


def _tables(
    blocks: Callable[[], Iterable[bytes]], charset: str | None, wanted: Wanted, limits: Limits
) -> Iterator[Table]:
    """The rows of the text that `blocks()` gives. Its header is where the `wanted` names are."""
    encoding = marked_encoding(next(iter(blocks()), b"")[:4], charset)
    if encoding in (None, "utf-8"):  # Many clients declare UTF-8 whatever they send.
        encoding = unmarked_encoding(blocks)
        notes = [WINDOWS_NOTE] if encoding == WINDOWS else []
    else:
        notes = []
    text = whole_lines(to_utf8(blocks(), encoding), limits)
    lines: list[bytes] = []
    for block in text:
        lines += block.splitlines(keepends=True)
        if len(lines) >= _HEADER_WITHIN_LINES:
            break
    header = find_header(lines[:_HEADER_WITHIN_LINES], wanted)
    if any(line.strip() for line in lines[: header.line - 1]):
        notes.append(f"Took line {header.line} for the header, and skipped what is above it.")
    rest = chain([b"".join(lines[header.line :])], text)
    # A column with no name is pandas' index, or comes of a delimiter at the end of each line.
    names = tuple(filter(None, header.names))
    used = set(filter(wanted, names))
    marks: set[str] = set()
    has_rows = False
    for arrays, numbers in _Rows(header, limits).read(rest):
        columns = dict(zip(header.names, arrays, strict=False))
        mark = cache(partial(decimal_mark, marks, [columns[name] for name in used]))
        dialect = Dialect(header.delimiter == ",", mark, is_garbled=encoding is None)
        cells = {name: Cells(array, dialect, limits) for name, array in columns.items()}
        yield Table(names, cells.__getitem__, numbers, tuple(notes))
        has_rows = has_rows or len(numbers) > 0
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
                    raise LimitExceeded(
                        f"The CSV has more than {MAX_COLUMNS:,} columns. {_LINE_ENDS}"
                    )
                continue
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            names = tuple(cell.strip() for cell in cells)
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
        raise MalformedBody("The CSV is empty. It needs a header such as obs,reward,next_obs.")
    return best


class _Rows:
    """Cuts text into columns: by pyarrow where each line is a full row, else by `csv`."""

    def __init__(self, header: Header, limits: Limits) -> None:
        self.header, self.limits = header, limits
        self.line = header.line
        self.keys = [str(place) for place in range(len(header.names))]
        self.convert = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(self.keys, pa.string())
        )
        self.parse = pyarrow.csv.ParseOptions(delimiter=header.delimiter)
        # Without quotes that the two parsers could read differently: padded, stray or left open.
        cell = rf'("([^"\r\n]|"")*"|[^"\r\n{header.delimiter}]*)'
        self.tidy = rf"\A({cell}[\r\n{header.delimiter}])*{cell}\z"
        # Trailing columns with no name are never read.
        self.width = max(place for place, name in enumerate(header.names, 1) if name)
        # Each column of each block has a fixed cost, so a wide file needs long blocks.
        self.block_bytes = min(max(2 * SLICE_BYTES, 2**12 * self.width), 2**23)

    def read(self, blocks: Iterable[bytes]) -> Iterator[tuple[list[Any], Sequence[int]]]:
        held, enough = b"", self.block_bytes
        for block in chain(blocks, [None]):
            held += block or b""
            if not held or (block is not None and len(held) < enough):
                continue
            if (columns := self._regular(held)) is not None:
                start, self.line, held = self.line, self.line + len(columns[0]), b""
                yield columns, range(start + 1, self.line + 1)
            else:
                columns, numbers, held = self._irregular(held, final=block is None)
                yield columns, numbers
            # A quoted cell runs on. Doubling keeps the cost of trying it again linear.
            enough = max(2 * len(held), self.block_bytes)
            check_line_length(len(held), self.limits)

    def _regular(self, block: bytes) -> list[Any] | None:
        if b'"' in block and not pc.match_substring_regex(block, self.tidy).as_py():
            return None
        options = pyarrow.csv.ReadOptions(
            column_names=self.keys, use_threads=False, block_size=len(block) + 1
        )
        try:
            table = pyarrow.csv.read_csv(pa.py_buffer(block), options, self.parse, self.convert)
        except pa.ArrowInvalid:
            return None
        ends = block.count(b"\n") + (b"\r" in block and block.count(b"\r") - block.count(b"\r\n"))
        if table.num_rows != ends + (not block.endswith((b"\n", b"\r"))):
            return None
        columns = [column.combine_chunks() for column in table.columns]
        # A row that is blank, or repeats the header, shows in any one column.
        odd = pa.array(["", self.header.names[self.width - 1]])
        probe = pc.utf8_trim_whitespace(columns[self.width - 1])
        if self.header.delimiter == " " or pc.any(pc.is_in(probe, odd)).as_py():
            return None
        return columns

    def _irregular(self, block: bytes, *, final: bool) -> tuple[list[Any], list[int], bytes]:
        """The rows, their lines, and the text of a last row whose quote is still open."""
        lines = block.splitlines(keepends=True)
        names, delimiter, _ = self.header
        # The extra line joins the last row if a quote is open, and is a row of its own if not.
        text = chain(map(bytes.decode, lines), ["\n"])
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        numbers, taken = [], 0
        for row in reader:
            if reader.line_num > len(lines):
                break
            start, taken = self.line + taken + 1, reader.line_num
            if not "".join(row).strip() or tuple(c.strip(" \t\ufeff") for c in row) == names:
                continue
            if len(row) != len(names):
                if _COMMENT.match(row[0]):
                    continue
                self._check_width(row, len(rows), start)
            rows.append(row[: self.width])
            numbers.append(start)
        self.line += taken
        if final and taken < len(lines):
            problem = MalformedBody('A quote (") opens here and is never closed.', row=len(rows))
            raise at_line(problem, self.line + 1)
        cells = zip(*rows, strict=True) if rows else [()] * self.width
        return [pa.array(column, pa.string()) for column in cells], numbers, b"".join(lines[taken:])

    def _check_width(self, row: list[str], index: int, line: int) -> None:
        """A row may differ from the header only by empty cells at the end of either."""
        names = self.header.names
        if len(row) >= self.width and not "".join(row[len(names) :]).strip():
            return
        advice = "Give every row one cell for each column"
        if len(row) > len(names):
            advice = f"Put quotes round any cell that holds {self.header.delimiter!r}"
        problem = InvalidData(
            f"The header has {len(names)} cells, but this row has {len(row)}. {advice}.",
            row=index,
            column=shortened(names[len(row)]) if len(row) < len(names) else None,
        )
        raise at_line(problem, line)
