"""Digests of a file's first so many rows, whatever its format and wherever it was cut."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import xxhash
from numpy.typing import NDArray

from tdserve.arrays import NO_EPISODE, Floats, Labels, Observations, Records, Sparse
from tdserve.formats.ids import ids_of_strings
from tdserve.formats.roles import POLICY_ROLES
from tdserve.pushing.shelf import Part

Bits: TypeAlias = NDArray[np.uint64]


class Digests:
    """Each is the sum of its rows' hashes. Bookmarks hold them, so they must never change."""

    def __init__(self, lengths: Iterable[int]) -> None:
        self._wanted = np.unique(np.fromiter(lengths, np.int64))
        self._sums = {0: 0}
        self._rows = 0
        self.head: str | None = None
        """Of the first row without its policy, so that a log is known however that is read."""

    def add(self, part: Part, action_probs: Floats | None) -> None:
        columns = part.batch.by_name() | {"time": part.keys["time"]}
        if action_probs is not None:
            columns["action_probs"] = action_probs
        if self.head is None and len(part.keys):
            others = {name: c for name, c in columns.items() if name not in POLICY_ROLES}
            self.head = f"{int(_hashes(part, others)[0]):016x}"
        sums = np.cumsum(_hashes(part, columns))
        start, before = self._rows, self._sums[self._rows]
        self._rows += len(sums)
        wanted = self._wanted[(self._wanted > start) & (self._wanted < self._rows)].tolist()
        for rows in [*wanted, self._rows] if len(sums) else ():
            self._sums[rows] = (before + int(sums[rows - start - 1])) % 2**64

    def of(self, rows: int) -> str | None:
        """For all rows, or a length that was asked for. None if the file is shorter."""
        return f"{self._sums[rows]:016x}" if rows in self._sums else None


def _hashes(part: Part, columns: dict[str, Any]) -> Bits:
    """A blank cell adds nothing, since a column that is all blanks may as well be missing."""
    hashes = part.keys["row"].astype(np.uint64)
    for name, column in columns.items():
        bits = _bits(column)
        if name == "next_obs":
            bits[part.batch.terminated] = 0
        hashes += _mixed(bits * np.uint64(xxhash.xxh3_64_intdigest(name.encode()) | 1))
    return _mixed(hashes)


def short_hashes(column: Observations) -> NDArray[np.uint32]:
    """Equal for rows that are equal."""
    return _mixed(_bits(column)).astype(np.uint32)


def _bits(column: Any) -> Bits:
    """A new array, with a number for each row."""
    if isinstance(column, Labels):
        return _bits(np.append(ids_of_strings(column.names), NO_EPISODE))[column.codes]
    if isinstance(column, Records):
        return _by_row(np.hstack([_bits(column.numbers)[:, None], _bits(column.categories)]))
    if isinstance(column, Sparse):
        entries = _mixed(_mixed(_bits(column.indices)) + _bits(column.values))
        return np.diff(np.append(np.uint64(0), np.cumsum(entries))[column.indptr])
    if column.dtype == np.int64:
        return np.asarray(column ^ NO_EPISODE).view(np.uint64)
    if column.dtype == np.bool_:
        return np.asarray(column, np.uint64)
    bits: Bits = np.where(np.isnan(column), np.uint64(0), ~(column + 0.0).view(np.uint64))
    return _by_row(bits) if bits.ndim == 2 else bits


def _by_row(cells: Bits) -> Bits:
    places = _mixed(np.arange(1, cells.shape[1] + 1, dtype=np.uint64))
    sums: Bits = _mixed(cells + places).sum(axis=1)
    return sums


def _mixed(bits: Bits) -> Bits:
    """Scrambled in place, with 0 staying 0."""
    for multiplier in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        bits ^= bits >> np.uint64(33)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(33)
    return bits
