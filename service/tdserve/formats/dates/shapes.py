"""Cuts text such as `Jan 3, 2020 1:05 PM` into its numbers.

With every digit made 0, a column has few distinct shapes. Each shape is parsed once, for where its
numbers lie, and then all rows' digits are fetched together.
"""

import re
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from tdserve.arrays import Ints


class Form(IntEnum):
    """What a cell's `first`, `second` and `third` numbers are."""

    UNREADABLE = 0
    CLOCK = 1  # whole days, if any, and no date
    MINUTES = 2  # nothing: `12:30` alone, which may also be minutes and seconds
    YEAR_FIRST = 3
    QUARTER = 4  # year, quarter
    WEEK = 5  # year, ISO week, weekday
    NAMED = 6  # `03-Jan-20`: day, month, year, unless told otherwise
    YEAR_LAST = 7  # day and month in either order
    ANY_ORDER = 8  # two digits each


class Parts(NamedTuple):
    """One entry for each row."""

    form: Ints
    first: Ints
    second: Ints
    third: Ints
    hours: Ints
    minutes: Ints
    seconds: Ints
    fraction: Ints
    scale: Ints
    """What `fraction` is out of."""
    half: Ints
    """1 for AM, 2 for PM."""
    sign: Ints
    """Of the zone's offset, or of a duration's days."""
    zone_hours: Ints
    zone_minutes: Ints


# Where a number's digits start and end, or its value.
_Place: TypeAlias = tuple[int, int] | int

_MONTHS = (
    "january januar janvier enero ene gennaio gen janeiro januari",
    "february februar février févr febrero febbraio fevereiro fev februari",
    "march märz mrz mär mars marzo março maart mrt",
    "april avril avr abril abr aprile",
    "may mai mayo maggio mag maio mei",
    "june juni juin junio giugno giu junho",
    "july juli juillet juil julio luglio lug julho",
    "august août agosto ago augustus",
    "september sept septembre septiembre settembre set setembro",
    "october oktober okt octobre octubre ottobre ott outubro out",
    "november novembre noviembre novembro",
    "december dezember dez décembre déc diciembre dic dicembre dezembro",
)
MONTH = {
    word: month for month, words in enumerate(_MONTHS, 1) for word in (words[:3], *words.split())
}
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|t|at|of|de|um|uhr|[年月日]"
)
_ZONES = dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0) | {
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "bst": 1,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "msk": 3,
    "sgt": 8,
    "hkt": 8,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
}
_FRACTION = r"(?:[.,](?P<fraction>0{1,9})0*)?"
_HALF = r"(?: *(?P<half>[ap])\.? ?m\b\.?)"
_ZONE = (
    rf"(?: *(?P<zone>{'|'.join(_ZONES)})\b)?"
    r"(?: *(?P<sign>[-+])(?P<zone_hours>00?)(?::?(?P<zone_minutes>00))?(?!0)"
    r"(?: *\(.*\)|\[.*\]| [a-z]{3,5}$)?)?"
)
_TIMES_OF_DAY = [
    re.compile(f"{clock}{_HALF}?{_ZONE}")
    for clock in (
        rf"(?<!0)(?P<hours>00?):(?P<minutes>00?)(?::(?P<seconds>00?){_FRACTION})?(?!0)",
        rf"(?<=0[ t_])(?P<hours>00?)(?P<mark>[-.h])(?P<minutes>00)"
        rf"(?:(?P=mark)(?P<seconds>00){_FRACTION})?(?![-.]?0{{3}}$)(?!0)",
        rf"(?:(?<=^0{{8}}[ t_-])|(?<=0t))(?P<hours>00)(?P<minutes>00)(?P<seconds>00)?{_FRACTION}",
        r"(?<![0:])(?P<hours>00?)(?= *[ap]\.?m\b)",
        r"(?<=^0000-00-00[ t])(?P<hours>00)(?!0)",
    )
]
_ELAPSED = [
    re.compile(r"(?P<minutes>0{1,9}):(?P<seconds>00)[.,](?P<fraction>0{1,9})0*"),
    re.compile(
        r"(?:(?P<sign>-)?(?P<first>0{1,9}) days?,? \+?)?"
        rf"(?P<hours>0{{1,9}}):(?P<minutes>00)(?::(?P<seconds>00){_FRACTION})?"
    ),
]
_PERIODS = [
    (Form.QUARTER, re.compile(r"(?P<first>0000)[- ]?q(?P<second>0)")),
    (Form.QUARTER, re.compile(r"q(?P<second>0)[- /]?(?P<first>0000)")),
    (Form.WEEK, re.compile(r"(?P<first>0000)-?w(?P<second>00)(?:-?(?P<third>0))?t?")),
]
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)


def parts_of(cells: Any) -> Parts:
    """From Arrow strings with no nulls."""
    cells = cells.cast(pa.large_string())
    _, ends, data = cells.buffers()
    bounds = np.frombuffer(ends, np.int64)[cells.offset :][: len(cells) + 1]
    text, bounds = data[bounds[0] : bounds[-1]].to_pybytes(), bounds - bounds[0]
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(text.translate(_ZEROED))]
    shapes = pa.Array.from_buffers(pa.large_string(), len(cells), buffers).dictionary_encode()
    codes = shapes.indices.to_numpy().astype(np.intp)
    layouts = np.array([_layout(shape) for shape in shapes.dictionary.to_pylist()], np.int64)
    digits = np.frombuffer(text, np.uint8) & 15
    parts = []
    for start, length, value in layouts.reshape(-1, len(Parts._fields), 3).transpose(1, 2, 0):
        numbers = value[codes]
        if length.any():
            at, lengths, least = bounds[:-1] + start[codes], length[codes], length.min()
            for place in range(length.max()):
                longer = numbers * 10 + digits.take(at + place, mode="clip")
                numbers = longer if place < least else np.where(place < lengths, longer, numbers)
        parts.append(numbers)
    return Parts(*parts)


@lru_cache(2**14)
def _layout(shape: str) -> Ints:
    """For each of the `Parts`: its first byte, its number of digits, and its value without any."""
    plain = re.sub(r"\s", " ", shape.lower())
    places = _places(plain) if len(plain) == len(shape) <= 100 else {}
    layout = np.zeros((len(Parts._fields), 3), np.int64)
    for row, name in zip(layout, Parts._fields, strict=True):
        place = places.get(name, int(name == "scale"))
        if isinstance(place, int):
            row[2] = place
        else:
            row[:2] = len(shape[: place[0]].encode()), place[1] - place[0]
    return layout


def _places(shape: str) -> dict[str, _Place]:
    for pattern in _ELAPSED:
        if match := pattern.fullmatch(shape):
            has_two_parts = not match["seconds"] and not match["first"]
            return _found(match) | {"form": Form.MINUTES if has_two_parts else Form.CLOCK}
    for pattern in _TIMES_OF_DAY:
        if match := pattern.search(shape):
            rest = shape[: match.start()].ljust(match.end()) + shape[match.end() :]
            if date := (_date(rest) if rest.strip() else {"form": Form.CLOCK}):
                # `00-00.00` and the like are no clock unless a whole date stands beside them.
                is_whole = isinstance(date.get("third"), tuple) or pattern is _TIMES_OF_DAY[0]
                if is_whole or match["half"]:
                    return _found(match) | date
    return _date(shape)


def _found(match: re.Match[str]) -> dict[str, _Place]:
    groups = {name: text for name, text in match.groupdict().items() if text}
    places: dict[str, _Place] = {name: match.span(name) for name in groups}
    places["scale"] = 10 ** len(groups.get("fraction", ""))
    places["half"] = " ap".index(groups.get("half", " "))
    places["sign"] = -1 if groups.get("sign") == "-" else 1
    return {"zone_hours": _ZONES[groups.get("zone", "z")]} | places


def _date(shape: str) -> dict[str, _Place]:
    for form, pattern in _PERIODS:
        if match := pattern.fullmatch(shape.rstrip()):
            return {"form": form, "third": 1} | {
                name: match.span(name) for name, text in match.groupdict().items() if text
            }
    # Without a month's name, only some marks make a date of two numbers: `2020.01` is a number.
    is_month = re.fullmatch(r"0000[-/m年]00?月?|00?[-/]0000", shape)
    kinds, places = "", list[_Place]()
    for token in re.finditer(r"0+|[^\W\d_]+|[^-/.,:_ '\[\]()]", shape):
        if token[0] in MONTH:
            kinds += "M"
            places.append(MONTH[token[0]])
        elif not (is_month and token[0] == "m") and not _FILLER.fullmatch(token[0]):
            kinds += {"0": "1", "00": "2", "0000": "Y", "0" * 8: "8"}.get(token[0], "?")
            places.append(token.span())
    if kinds == "8" and shape.strip("0.,-() ") + shape[8:9].strip(".,") and shape[0] == "0":
        kinds, places = "Y22", [(0, 4), (4, 6), (6, 8)]
    if len(kinds) == 2 and (is_month or "M" in kinds):
        kinds, places = kinds + "-", [*places, 1]
    for form, spelling, order in (
        (Form.YEAR_FIRST, "Y[12M][-12]", (0, 1, 2)),
        (Form.YEAR_FIRST, "[12M]Y-", (1, 0, 2)),
        (Form.YEAR_FIRST, "M[12][2Y]", (2, 0, 1)),
        (Form.YEAR_FIRST, "[12]MY|1M2", (2, 1, 0)),
        (Form.NAMED, "2M2", (0, 1, 2)),
        (Form.ANY_ORDER, "2[12][12]", (0, 1, 2)),
        (Form.YEAR_LAST, "[12][12][2Y]", (0, 1, 2)),
    ):
        if re.fullmatch(spelling, kinds):
            first, second, third = (places[place] for place in order)
            return {"form": form, "first": first, "second": second, "third": third}
    return {}
