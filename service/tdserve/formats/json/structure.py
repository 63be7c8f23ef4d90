"""Finding where a JSON document can be cut, without parsing its values, and refusing deep ones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from tdserve.arrays import Ints, read_only, runs
from tdserve.errors import LimitExceeded
from tdserve.formats.json.decimals import EACH_BYTE, Text, byte_at, word_at
from tdserve.formats.table import SLICE_BYTES, Body
from tdserve.kernels.compiled import inlined, kernel
from tdserve.limits import Limits

_QUOTE, _BACKSLASH, _COMMA, _COLON, _OPEN, _CLOSE = b'"\\,:{}'


class Marks(NamedTuple):
    """What one slice has outside strings. Places count from the start of the document."""

    commas: int
    """How many lie at the level that was asked for, since the start of the document."""
    last_comma: int
    """Of those in this slice, or -1."""
    joints: Ints
    """For each comma or colon directly in an object at the top, its place and `commas` there."""
    closing: int
    """The place of the first bracket that leaves none open, or -1."""


class _Standing(NamedTuple):
    depth: int = 0
    commas: int = 0
    quoted: bool = False
    escaped: bool = False


def as_text(body: Body) -> Text:
    return read_only(np.frombuffer(body, np.uint8))


def scan(body: Body, level: int, limits: Limits) -> Iterator[Marks]:
    """The arrays to be cut are at `level`: 1 for one at the top, and 2 for those in an object."""
    # `push` binds its keys to the tables that these slices make, so their size must not change.
    step = min(max(len(body) // 64, SLICE_BYTES // 8), SLICE_BYTES)
    text, standing, joints = as_text(body), _Standing(), np.empty((step, 2), np.int64)
    for run in runs(len(text), step):
        standing, deepest, last_comma, count, closing = _scan(
            text[: run.stop], run.start, standing, level, joints
        )
        if deepest > limits.max_json_depth:
            raise LimitExceeded(
                f"The JSON is nested more than {limits.max_json_depth} deep. Flatten it, or raise "
                "TDSERVE_MAX_JSON_DEPTH."
            )
        yield Marks(standing.commas, last_comma, joints[:count].copy(), closing)


def may_be_deep(text: bytes, limits: Limits) -> bool:
    return text.count(b"[") + text.count(b"{") > limits.max_json_depth


def check_depth(text: bytes, limits: Limits) -> None:
    if may_be_deep(text, limits):
        for _ in scan(text, 1, limits):
            pass


@kernel
def _scan(
    text: Text, at: int, standing: _Standing, level: int, joints: Ints
) -> tuple[_Standing, int, int, int, int]:
    depth, commas, quoted, escaped = standing
    deepest, last_comma, count, closing = depth, -1, 0, -1
    while at < len(text):
        byte = byte_at(text, at)
        if byte == _QUOTE and not escaped:
            quoted = not quoted
        escaped = byte == _BACKSLASH and not escaped
        if quoted:
            pass
        elif byte | 0x20 == _OPEN:  # `[` and `{` differ in one bit, and so do `]` and `}`.
            depth += 1
            deepest = max(deepest, depth)
        elif byte | 0x20 == _CLOSE:
            depth -= 1
            closing = at if depth == 0 and closing < 0 else closing
        elif byte == _COMMA and depth == level:
            commas, last_comma = commas + 1, at
        elif depth == 1 and level > 1 and byte in (_COMMA, _COLON):
            joints[count, 0], joints[count, 1] = at, commas
            count += 1
        at += 1
        while depth > level and not escaped and _cannot_nest(word_at(text, at)):
            at += 8
    return _Standing(depth, commas, quoted, escaped), deepest, last_comma, count, closing


@inlined
def _cannot_nest(word: u64) -> bool:
    """Whether eight bytes have no quote, and are all below the brackets and the backslash."""
    unquoted = (word ^ u64(_QUOTE * EACH_BYTE)) + u64(0x3F * EACH_BYTE)  # Bit 6, unless a quote.
    return not (word | ~unquoted & u64(0x40 * EACH_BYTE)) & u64(0xC0 * EACH_BYTE)
