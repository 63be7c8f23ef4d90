"""Lines of delimited text as blocks of columns, in constant memory."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tdserve.errors import InvalidData, MalformedBody, Problem, at_line
from tdserve.formats.names import shortened
from tdserve.formats.table import SLICE_BYTES
from tdserve.formats.text import check_line_length
from tdserve.limits import Limits

_COMMENT = re.compile(r"\s*(#|```|\x1a$)")
_TAG = re.compile(r"\s*#[^\s#]+\s*")

# The module's default would refuse a vector of some thousands of numbers in one cell.
csv.field_size_limit(2**31 - 1)


class Header(NamedTuple):
    names: tuple[str, ...]
    delimiter: str
    line: int
    """The last line before the rows."""


class Block(NamedTuple):
    columns: list[Any]
    """pyarrow arrays of strings."""
    lines: Sequence[int]


def split_line(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


class Rows:
    """Cuts text into columns: by pyarrow where each line is a full row, else by `csv`."""

    def __init__(self, header: Header, limits: Limits, *, patient: bool = False) -> None:
        self.header, self.limits, self._patient = header, limits, patient
        self.misfits: dict[int, Problem] = {}
        """If `patient`, rows of the wrong width are padded, and their faults kept here by line."""
        self.comments: list[int] = []
        """If `patient`, the lines that were skipped as comments but could be short rows."""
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

    def read(self, blocks: Iterable[bytes]) -> Iterator[Block]:
        held, enough = b"", self.block_bytes
        for block in chain(blocks, [None]):
            held += block or b""
            if not held or (block is not None and len(held) < enough):
                continue
            if (columns := self._regular(held)) is not None:
                start, self.line, held = self.line, self.line + len(columns[0]), b""
                yield Block(columns, range(start + 1, self.line + 1))
            else:
                columns, numbers, held = self._irregular(held, final=block is None)
                yield Block(columns, numbers)
            # A quoted cell runs on. Doubling keeps the cost of trying it again linear.
            enough = max(2 * len(held), self.block_bytes)
            check_line_length(len(held), self.limits)

    def _regular(self, block: bytes) -> list[Any] | None:
        if self.header.delimiter == " ":
            if b'"' in block or b"#" in block:
                return None
            block = _single_spaced(block)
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
        if pc.any(pc.is_in(probe, odd)).as_py():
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
                is_tag = self._patient and _TAG.fullmatch(row[0])
                is_id = is_tag and (row[0].strip()[1].isdigit() or (rows and "#" in rows[-1][0]))
                if _COMMENT.match(row[0]) and not is_id:
                    if is_tag and len(row) > 1 and delimiter != " ":
                        self.comments.append(start)
                    continue
                row = self._fitted(row, len(rows), start)
            rows.append(row[: self.width])
            numbers.append(start)
        self.line += taken
        if final and taken < len(lines):
            problem = MalformedBody('A quote (") opens here and is never closed.', row=len(rows))
            raise at_line(problem, self.line + 1)
        cells = zip(*rows, strict=True) if rows else [()] * self.width
        return [pa.array(column, pa.string()) for column in cells], numbers, b"".join(lines[taken:])

    def _fitted(self, row: list[str], index: int, line: int) -> list[str]:
        """A row may differ from the header only by empty cells at the end of either."""
        names, delimiter, _ = self.header
        if len(row) >= self.width and not "".join(row[len(names) :]).strip():
            return row
        advice = "Give every row one cell for each column"
        if len(row) > len(names):
            advice = f"Put quotes round any cell that holds {delimiter!r}"
            advice += ", and name every column, an index too" * (delimiter == " ")
        problem = InvalidData(
            f"The header has {len(names)} cells, but this row has {len(row)}. {advice}.",
            row=index,
            column=shortened(names[len(row)]) if len(row) < len(names) else None,
        )
        if not self._patient or (len(row) > len(names) and delimiter != " "):
            raise at_line(problem, line)
        self.misfits[line] = at_line(problem, line)
        # With spaces, nothing shows which cells are missing, and a sentence has many.
        cells = [" ".join(row)] if delimiter == " " else row
        return cells + [""] * (self.width - len(cells))


def _single_spaced(block: bytes) -> bytes:
    """Aligned text with one space between cells, and none at the ends of lines."""
    chars = np.frombuffer(block, np.uint8)
    # First each space that follows another or starts a line goes, and then one that ends a line.
    for side in (1, -1):
        spaces = chars == ord(" ")
        gaps = np.pad(spaces | (chars == ord("\n")) | (chars == ord("\r")), 1, constant_values=True)
        chars = chars[~(spaces & gaps[1 - side :][: len(chars)])]
    return chars.tobytes()
