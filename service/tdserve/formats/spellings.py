"""Numbers and flags as any text spells them, and tests of a column of text against a pattern."""

from typing import Any

import pyarrow.compute as pc

DECIMAL = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
FLAG_WORDS = dict.fromkeys(("true", "t", "yes", "y"), True) | dict.fromkeys(
    ("false", "f", "no", "n"), False
)


def any_match(cells: Any, pattern: str) -> bool:
    """Of Arrow strings, with nulls left out."""
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def all_match(cells: Any, pattern: str) -> bool:
    """Likewise, and false if there are none."""
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())
