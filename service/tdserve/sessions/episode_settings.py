"""The types of the settings that say where episodes end: lengths of time, and terminal states."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, Field

from tdserve.sessions.complaints import quote

_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_DURATION = re.compile(rf"([0-9]{{1,15}}(?:\.[0-9]{{1,15}})?) ?({'|'.join(_MILLISECONDS)})")
_LONGEST = 1e140
_MOST_TERMINAL_STATES = 10_000


def seconds(duration: float | str | None) -> float | None:
    """A checked duration, in the units of a `time` column."""
    if isinstance(duration, str) and (match := _DURATION.fullmatch(duration)):
        return float(Decimal(match[1]) * _MILLISECONDS[match[2]] / 1000)
    return None if duration is None or isinstance(duration, str) else float(duration)


def _check_duration(value: object) -> object:
    length = seconds(value) if isinstance(value, str) else value
    if isinstance(length, bool) or not (isinstance(length, int | float) and 0 < length <= _LONGEST):
        raise ValueError(
            f"{quote(value)} is no length of time. Give a positive number in the units of the "
            'time column, or a duration such as "500ms", "90s", "30m", "2h", "1d" or "1w"'
        )
    return value


def _as_labels(states: object) -> list[str] | None:
    """In one spelling and one order, so that equal sets are equal settings."""
    if states is None:
        return None
    if not isinstance(states, list) or len(states) > _MOST_TERMINAL_STATES:
        raise ValueError(f'give a list of up to {_MOST_TERMINAL_STATES:,} labels, such as ["paid"]')
    return sorted(set(map(as_label, states))) or None


def as_label(state: object, owner: str = "a state") -> str:
    if type(state) is float and state.is_integer() and abs(state) <= 2**53:
        state = int(state)
    is_text = type(state) is str and state and state.encode(errors="replace").decode() == state
    if not (is_text or type(state) is int):
        raise ValueError(f"{quote(state)} is not {owner}'s label. Give text or a whole number")
    return str(state)


Duration = Annotated[
    int | float | str,
    BeforeValidator(
        _check_duration,
        json_schema_input_type=Annotated[float, Field(gt=0)]
        | Annotated[str, Field(pattern=f"^{_DURATION.pattern}$")],
    ),
]
TerminalStates = Annotated[
    list[str] | None, BeforeValidator(_as_labels, json_schema_input_type=list[str | int] | None)
]
