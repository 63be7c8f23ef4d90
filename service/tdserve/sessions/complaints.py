"""Validation errors as short sentences that are safe to send back."""

import json
import reprlib
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

_UNIONS = ("features", "step_size")
_MOST = 5
_LONGEST = 60


def explain(errors: Sequence[Mapping[str, Any]]) -> str:
    """One sentence for each of the first few of pydantic's errors."""
    return " ".join(dict.fromkeys(map(_sentence, errors[:_MOST])))


def quote(value: object) -> str:
    """A user's value as they would have written it, cut to a readable length."""
    is_flat = value is None or isinstance(value, str | int | float)
    text = json.dumps(value) if is_flat else reprlib.repr(value)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…"


def _sentence(error: Mapping[str, Any]) -> str:
    # A location also names pydantic's validators, and the branch taken after each of `_UNIONS`.
    steps = pairwise(["", *(str(part) for part in error["loc"] if "[" not in str(part))])
    parts = [part[:_LONGEST] for before, part in steps if before not in _UNIONS]
    place = ".".join(parts).removeprefix("query.").removeprefix("path.").removeprefix("header.")
    message = error["msg"].removeprefix("Value error, ").rstrip(".")
    if error["type"] not in ("missing", "extra_forbidden", "value_error"):
        message = f"{message} (got {quote(error['input'])})"
    return f"{place}: {message}." if place else f"{message}."
