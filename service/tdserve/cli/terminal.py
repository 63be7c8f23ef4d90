"""Printing that keeps users' text as text."""

import json
import sys
from collections.abc import Iterable, Sequence

from rich.cells import cell_len


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that data cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(message: str) -> None:
    print(f"tdserve: {printable(message)}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 1) -> None:
    """Aligned columns, never cut to the terminal's width. The first `left` hold text."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True))
        cells = enumerate(zip(line, gaps, strict=True))
        print(
            "  ".join(cell + gap if i < left else gap + cell for i, (cell, gap) in cells).rstrip()
        )


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))
