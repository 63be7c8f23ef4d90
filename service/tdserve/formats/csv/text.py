"""Delimited text in its encoding and its dialect, be it a request's body or a file."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

from tdserve.formats.csv.cells import Dialect
from tdserve.formats.csv.header import HEADER_WITHIN
from tdserve.formats.csv.numbers import decimal_mark
from tdserve.formats.csv.rows import Block, Header
from tdserve.formats.names import Wanted
from tdserve.formats.table import MAX_COLUMNS
from tdserve.formats.text import (
    WINDOWS,
    WINDOWS_NOTE,
    marked_encoding,
    to_utf8,
    unmarked_encoding,
    whole_lines,
)
from tdserve.limits import Limits

EMPTY = "The CSV is empty. It needs a header such as obs,reward,next_obs."
TOO_WIDE = f"The CSV has more than {MAX_COLUMNS:,} columns."


class Text:
    """The text that `blocks()` gives, as UTF-8. It can be read more than once."""

    def __init__(
        self, blocks: Callable[[], Iterable[bytes]], charset: str | None, limits: Limits
    ) -> None:
        self._blocks, self._limits = blocks, limits
        self._encoding = marked_encoding(next(iter(blocks()), b"")[:4], charset)
        self._is_guessed = self._encoding in (None, "utf-8")
        if self._is_guessed:  # Many clients declare UTF-8 whatever they send.
            self._encoding = unmarked_encoding(blocks)
        self._marks: set[str] = set()

    def lines(self) -> tuple[list[bytes], Iterator[bytes]]:
        """Enough lines to hold the header, and the rest in blocks."""
        text = whole_lines(to_utf8(self._blocks(), self._encoding), self._limits)
        lines: list[bytes] = []
        for block in text:
            lines += block.splitlines(keepends=True)
            if len(lines) >= HEADER_WITHIN:
                break
        return lines, text

    def notes(self) -> tuple[str, ...]:
        return (WINDOWS_NOTE,) if self._is_guessed and self._encoding == WINDOWS else ()

    def dialect(self, header: Header, block: Block, used: set[str]) -> Dialect:
        columns = dict(zip(header.names, block.columns, strict=False))
        mark = cache(partial(decimal_mark, self._marks, [columns[name] for name in used]))
        return Dialect(header.delimiter == ",", mark, is_garbled=self._encoding is None)


def named(header: Header, wanted: Wanted) -> tuple[tuple[str, ...], set[str]]:
    """The names, and those that are `wanted`."""
    # A column with no name is pandas' index, or comes of a delimiter at the end of each line.
    names = tuple(filter(None, header.names))
    return names, set(filter(wanted, names))
