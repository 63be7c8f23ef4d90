"""How warnings write numbers and states."""

from collections.abc import Iterable, Sequence
from itertools import islice

NAMED = 3
_LONGEST_LABEL = 80


def rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def name_of(labels: Sequence[str], state: int) -> str:
    if not labels:
        return f"state {state}"
    label = labels[state]
    return repr(label if len(label) <= _LONGEST_LABEL else f"{label[:_LONGEST_LABEL]}…")


def some_of(phrases: Iterable[str], count: int) -> str:
    """The first few of so many."""
    more = f"; and {count - NAMED:,} more" if count > NAMED else ""
    return "; ".join(islice(phrases, NAMED)) + more
