"""Lengths of time that are written with their units."""

import re

import numpy as np

_UNITS = {
    word: seconds
    for words, seconds in {
        "ns": 1e-9,
        "us µs μs": 1e-6,
        "ms": 1e-3,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
        "w week weeks": 7 * 86400,
    }.items()
    for word in words.split()
}
_AMOUNT = re.compile(r"([0-9]{1,18}(?:\.[0-9]+)?) ?([^\W\d]+),? ?")


def duration(cell: str) -> float:
    """The seconds in `90s`, `1h 30m`, `3 days` or `P1DT2H`, or else NaN."""
    text = cell.lower().removeprefix("-")
    if text.startswith("p"):
        days, _, time = text[1:].partition("t")
        text = "" if "m" in days else days + time  # A month has no fixed length.
    if not text or _AMOUNT.sub("", text):
        return np.nan
    total = sum(float(n) * _UNITS.get(unit, np.nan) for n, unit in _AMOUNT.findall(text))
    return -total if cell.startswith("-") else total
