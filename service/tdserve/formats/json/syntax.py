"""Parsing JSON strictly."""

import json
from collections import Counter
from typing import Any

import msgspec

from tdserve.errors import LimitExceeded, MalformedBody
from tdserve.formats.names import listed, shortened
from tdserve.formats.table import SLICE_BYTES, Body, check_expansion
from tdserve.formats.text import HOW_TO_NAME
from tdserve.limits import Limits

CUT_OFF = "it ends too soon, so it may have been cut off"
MORE_THAN_ONE = (
    "more follows the first value. For one transition on each line, send Content-Type: "
    "application/x-ndjson"
)

_REFUSALS = (msgspec.MsgspecError, ValueError, RecursionError)
_decode = msgspec.json.Decoder().decode
# The most that a parsed value weighs, as a Python object and a pointer to it.
_OBJECT_BYTES = 72


class Broken(MalformedBody):
    """A syntax error at a byte `offset`, which the caller can turn into a line and a column."""

    def __init__(self, reason: str, offset: int) -> None:
        super().__init__(f"The JSON is broken: {reason}.")
        self.reason, self.offset = reason, offset

    def placed(self, document: Body) -> MalformedBody:
        line, column = 1, self.offset + 1
        for start in range(0, self.offset, SLICE_BYTES):
            before = bytes(document[start : min(start + SLICE_BYTES, self.offset)])
            if ends := before.count(b"\n"):
                line, column = line + ends, self.offset - start - before.rfind(b"\n")
        return MalformedBody(f"The JSON is broken at line {line}, column {column}: {self.reason}.")


def parse(text: bytes, limits: Limits) -> Any:
    """The value of one JSON document whose depth has been checked."""
    if len(text) > SLICE_BYTES:
        check_expansion(_OBJECT_BYTES * sum(map(text.count, (b",", b"[", b"{"))), limits)
    try:
        value = _decode(text)
        if _kept_every_key(text, value):
            return value
    except _REFUSALS:
        pass
    return _parse_slowly(text)


def parse_lines(lines: list[bytes]) -> list[Any] | None:
    """The value of each line, or None if any of them needs the care that `parse` takes."""
    try:
        values = list(map(_decode, lines))
    except _REFUSALS:
        return None
    return values if _kept_every_key(b"".join(lines), values) else None


def _kept_every_key(text: bytes, value: Any) -> bool:
    """msgspec silently keeps the last of a repeated key; a key that was lost takes its colon."""
    if b":" not in text:
        return True
    colons = text.count(b":")
    rows = value if type(value) is list else (value,)
    if colons == sum([len(row) for row in rows if type(row) is dict]):
        return True
    return b"\\u003" not in text and colons == msgspec.json.encode(value).count(b":")


def _parse_slowly(text: bytes) -> Any:
    """The standard library's reading. It lets NaN through, for the checks to name its row."""
    try:
        return json.loads(text.decode(), object_pairs_hook=_object, parse_int=_integer)
    except UnicodeDecodeError as error:
        raise Broken(f"it is not UTF-8. {HOW_TO_NAME.rstrip('.')}", error.start) from None
    except json.JSONDecodeError as error:
        raise Broken(_reason(error), len(error.doc[: error.pos].encode())) from None
    except RecursionError:
        raise LimitExceeded("The JSON is nested too deeply to parse. Flatten it.") from None


def _reason(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].lstrip()
    if not after:
        return CUT_OFF if before else "it is empty"
    if after.startswith(("//", "/*", "#", "```")):
        return "JSON has no comments or code fences, so remove this one"
    if error.msg == "Extra data":
        return MORE_THAN_ONE
    # From Python 3.13 the error points at the comma, and not at the bracket.
    if (before.endswith(",") and after[0] in "]}") or "trailing comma" in error.msg:
        return "JSON allows no comma before a closing bracket"
    if after.startswith(("'", "True", "False", "None")):
        return "this is Python's notation, so write the data with json.dumps"
    return error.msg[0].lower() + error.msg[1:].removesuffix(" at").removesuffix(" starting")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise repeated_key(Counter(key for key, _ in pairs).most_common(1)[0][0])
    return members


def repeated_key(key: str) -> MalformedBody:
    return MalformedBody(
        f"The key {listed([key])} occurs twice in one JSON object. Keep one of them.",
        column=shortened(key),
    )


def _integer(digits: str) -> int | float:
    # `int` refuses thousands of digits. No float is that large either, so it becomes infinity.
    return int(digits) if len(digits) < 1000 else float(digits)
