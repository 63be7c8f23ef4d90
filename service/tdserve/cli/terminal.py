"""Printing that keeps users' text as text."""

import json
import statistics
import sys
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

_NEVER_TOO_WIDE = 32


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that data cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(message: str) -> None:
    print(f"tdserve: {printable(message)}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 1) -> None:
    """Aligned columns, never cut to the terminal's width. The first `left` hold text."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [_column_width(column) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True))
        cells = enumerate(zip(line, gaps, strict=True))
        print(
            "  ".join(cell + gap if i < left else gap + cell for i, (cell, gap) in cells).rstrip()
        )


def _column_width(cells: Sequence[str]) -> int:
    """A cell that is far wider than most is left to push its own row aside, and no other."""
    widths = list(map(cell_len, cells))
    most = max(_NEVER_TOO_WIDE, 1.5 * statistics.median_low(widths[1:] or widths), widths[0])
    return max(width for width in widths if width <= most)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))
