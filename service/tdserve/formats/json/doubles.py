"""Numbers, or lists of them, from JSON text straight into an array, without the GIL.

It takes only what is plainly right. All else is left to the general parser, which has the words
for what is wrong.
"""

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Flags, Floats, read_only
from tdserve.formats.json.decimals import INFINITY, Text, byte_at, read_number
from tdserve.kernels.compiled import inlined, kernel

_OPEN, _CLOSE, _COMMA = b"[],"
_SPACE = ord(" ")
_SPACES = sum(1 << byte for byte in b" \n\r\t")
_NULL = tuple(b"null")
_ALL = read_only(np.zeros(0, np.bool_))


def read_doubles(text: Text, keep: Flags | None, into: Floats) -> tuple[int, int] | None:
    """Fill the first rows of a vector or a matrix from cells with commas between them.

    Returns how many cells there were, and how many of them were to `keep`. The others may be null.
    """
    rows = into.view(np.uint64).reshape(-1, 1) if into.ndim == 1 else into.view(np.uint64)
    seen, kept = _read_cells(text, _ALL if keep is None else read_only(keep), rows, into.ndim > 1)
    return (seen, kept) if seen else None


@kernel
def _read_cells(text: Text, keep: Flags, rows: NDArray[np.uint64], lists: bool) -> tuple[int, int]:
    at = seen = kept = 0
    size = rows.shape[1]
    while True:
        wanted = seen >= len(keep) or keep[seen]
        if wanted and kept == len(rows):
            return 0, 0
        at = _past_spaces(text, at)
        if not wanted and _is_null(text, at):
            at = _past_spaces(text, at + len(_NULL))
        else:
            is_list = lists and byte_at(text, at) == _OPEN
            if size != 1 and not is_list:
                return 0, 0
            for k in range(size):
                bits, at = read_number(text, _past_spaces(text, at + is_list))
                at = _past_spaces(text, at)
                follows = _COMMA if k + 1 < size else _CLOSE
                if bits == INFINITY or (is_list and byte_at(text, at) != follows):
                    return 0, 0
                if wanted:
                    rows[np.uint64(kept), np.uint64(k)] = bits
            at = _past_spaces(text, at + is_list)
        seen, kept = seen + 1, kept + wanted
        if at == len(text):
            return seen, kept
        if byte_at(text, at) != _COMMA:
            return 0, 0
        at += 1


@inlined
def _past_spaces(text: Text, at: int) -> int:
    while _is_space(byte_at(text, at)):
        at += 1
    return at


@inlined
def _is_space(byte: int) -> bool:
    return byte <= _SPACE and _SPACES >> byte & 1 == 1


@inlined
def _is_null(text: Text, at: int) -> bool:
    n = 0
    while n < len(_NULL) and byte_at(text, at + n) == _NULL[n]:
        n += 1
    return n == len(_NULL)
