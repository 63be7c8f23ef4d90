"""Episode ids as 64-bit integers, so that a million distinct ones cost no more than a thousand.

An integer is itself, and so is text that spells one in the usual way. Other text is hashed. Saved
sessions hold these numbers, so the hashes must never change.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tdserve.arrays import NO_EPISODE, Floats, Ints, offsets, read_only
from tdserve.kernels.compiled import inlined, kernel, mixed

UNREADABLE = NO_EPISODE + 1
"""In place of an id, a cell that is neither blank, nor text, nor a whole number."""
LEAST_ID, GREATEST_ID = NO_EPISODE + 2, 2**63 - 1
"""An integer outside these is hashed as its text."""

_MINUS, _POINT, _ZERO = b"-.0"
_MOST_DIGITS = 19


def ids_of_floats(numbers: Floats) -> Ints:
    """NaN is blank, since that is how pandas holds whole numbers with gaps."""
    whole = (np.floor(numbers) == numbers) & (abs(numbers) <= 2**53)
    ids = np.where(np.isnan(numbers), NO_EPISODE, UNREADABLE)
    ids[whole] = numbers[whole]
    return ids


def ids_of_strings(strings: Sequence[str]) -> Ints:
    data, lengths = "".join(strings).encode(errors="surrogatepass"), list(map(len, strings))
    if len(data) != sum(lengths):
        lengths = [len(string.encode(errors="surrogatepass")) for string in strings]
    return _of_text(data, offsets(lengths), untyped=False)


def ids_of_text(array: Any, *, untyped: bool = False) -> Ints:
    """From Arrow strings. In `untyped` text, as of a CSV, `7.0` is a number and so the id 7."""
    if not len(array):
        return np.empty(0, np.int64)
    array = array.cast(pa.large_string())
    array = array.fill_null("") if array.null_count else array
    _, ends, data = array.buffers()
    bounds = np.frombuffer(ends, np.int64, len(array) + 1, 8 * array.offset)
    return _of_text(data or b"", np.require(bounds, requirements="A"), untyped)


def combined(columns: Mapping[str, Ints]) -> Ints:
    """One id from several named columns, in whatever order. Blank cells are left out of it."""
    names = ids_of_strings(list(columns))
    ids = np.empty(len(next(iter(columns.values()))), np.int64)
    _combine(names, np.stack(list(columns.values())), ids)
    return ids


def _of_text(data: Any, bounds: Ints, untyped: bool) -> Ints:
    ids = np.empty(len(bounds) - 1, np.int64)
    _read_all(read_only(np.frombuffer(data, np.uint8)), read_only(bounds), untyped, ids)
    return ids


@inlined
def _as_id(bits: np.uint64) -> int:
    return max(np.int64(bits), LEAST_ID)  # type: ignore[return-value]


@inlined
def _integer(text: NDArray[np.uint8], start: int, stop: int) -> int:
    """The id that these bytes spell with no plus sign and no leading zero, or `UNREADABLE`."""
    negative = text[start] == _MINUS
    first = start + negative
    if not 0 < stop - first <= _MOST_DIGITS or (text[first] == _ZERO and stop - start > 1):
        return UNREADABLE
    size = np.uint64(0)
    for at in range(first, stop):
        if not _ZERO <= text[at] <= _ZERO + 9:
            return UNREADABLE
        size = size * np.uint64(10) + np.uint64(text[at] - _ZERO)
    if size > np.uint64(GREATEST_ID):
        return UNREADABLE
    return -np.int64(size) if negative else np.int64(size)  # type: ignore[return-value]


@inlined
def _hashed(text: NDArray[np.uint8], start: int, stop: int) -> int:
    bits = mixed(np.uint64(stop - start))
    for first in range(start, stop, 8):
        word = np.uint64(0)
        for at in range(first, min(first + 8, stop)):
            word = word << np.uint64(8) | np.uint64(text[np.uint64(at)])
        bits = mixed(bits ^ word)
    return _as_id(bits)


@kernel
def _read_all(text: NDArray[np.uint8], bounds: Ints, untyped: bool, ids: Ints) -> None:
    for i in range(len(ids)):
        start, stop = bounds[i], bounds[i + 1]
        if start == stop:
            ids[i] = NO_EPISODE
            continue
        point = stop - 2
        floated = untyped and point > start and text[point] == _POINT and text[point + 1] == _ZERO
        number = _integer(text, start, point if floated else stop)
        ids[i] = _hashed(text, start, stop) if number == UNREADABLE else number


@kernel
def _combine(names: Ints, cells: Ints, ids: Ints) -> None:
    for i in range(len(ids)):
        bits, given, last = np.uint64(0), 0, NO_EPISODE
        for column in range(len(names)):
            if cells[column, i] != NO_EPISODE and last != UNREADABLE:
                given, last = given + 1, cells[column, i]
                bits += mixed(mixed(np.uint64(last)) ^ np.uint64(names[column]))
        ids[i] = last if given < 2 or last == UNREADABLE else _as_id(bits)
