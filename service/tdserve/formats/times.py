"""Moments as seconds since 1970. One that names no time zone is in UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from tdserve.arrays import Floats, Ints, runs
from tdserve.formats.names import shortened
from tdserve.formats.table import TIME, not_a

DATED = r"^\d{4}-"
"""How a date starts. Without its hyphens it could as well be a number."""

YEAR_5000 = 9.6e10
"""In seconds. A later time is most likely in a smaller unit."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def seconds_of_moments(array: Any) -> Floats:
    """From Arrow timestamps or dates."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.date64()).view(pa.timestamp("ms"))
    return _seconds(array.view(pa.int64()).to_numpy(), array.type.unit)


def seconds_of_text(array: Any) -> Floats:
    """From Arrow strings in ISO 8601, to the microsecond."""
    for zone in ("UTC", None):  # Arrow is quick, but wants a zone on every row or on none.
        with suppress(pa.ArrowInvalid):
            return seconds_of_moments(array.cast(pa.timestamp("us", zone)))
    ticks = np.empty(len(array), np.int64)
    for run in runs(len(array)):
        texts = enumerate(array[run].to_pylist(), run.start)
        ticks[run] = [_microseconds(text, row) for row, text in texts]
    return _seconds(ticks, "us")


def _seconds(ticks: Ints, unit: str) -> Floats:
    """The whole seconds are split off, so that one moment is one number in any unit."""
    whole, rest = np.divmod(ticks, _TICKS_PER_SECOND[unit])
    return whole + rest / _TICKS_PER_SECOND[unit]


def _microseconds(text: str, row: int) -> int:
    if re.match(DATED, text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
            return (moment - _EPOCH) // timedelta(microseconds=1)
    raise not_a(TIME, f"the text {shortened(text)!r}", row)
