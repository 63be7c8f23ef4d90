"""A table's labels that are most likely one state, spelt in two ways."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Ints, runs

_UNSEEN = re.compile("[\u00ad\u200b\u2060\ufeff]")
_SPACES = re.compile(r"(?<![0-9]) | (?![0-9])")
"""A space between digits parts two numbers: `1 2` is not `12`."""
_FULL_STOP = re.compile(r"(?<=[^\W\d_]{3})\.(?=$|\|)")
"""After a word, as one who types the label may add."""
_POINT_ZERO = re.compile(r"(?<=[0-9])\.0+(?=$|\|)")
"""A bar ends each part of a label that was joined from several columns."""


class _Index(NamedTuple):
    hashes: Ints
    """Of each label's plain form, in order of size."""
    states: Ints
    pairs: Ints
    """A row for each label that has an earlier twin: that one's state, and its own."""


class Twins:
    """Labels are only ever added, so one index serves every version, from any thread."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels = labels
        none = np.zeros(0, np.int64)
        self._index = _Index(none, none, none.reshape(0, 2))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._index)

    def among_first(self, count: int) -> Ints:
        index, count = self._index, min(count, len(self._labels))
        if len(index.states) < count:
            self._index = index = self._extended(index, count)
        return index.pairs[index.pairs[:, 1] < count]

    def _extended(self, index: _Index, count: int) -> _Index:
        known = len(index.states)
        new = np.empty(count - known, np.int64)
        for run in runs(len(new)):
            labels = self._labels[known + run.start : known + run.stop]
            new[run] = [hash(_plain(label)) for label in labels]
        order = new.argsort(kind="stable")
        new, later = new[order], known + order
        places = index.hashes.searchsorted(new, "right")
        hashes = np.insert(index.hashes, places, new)
        states = np.insert(index.states, places, later)
        pairs = np.column_stack([states[hashes.searchsorted(new)], later])
        pairs = pairs[pairs[:, 0] != later]
        alike = np.zeros(len(pairs), bool)
        for run in runs(len(pairs)):
            alike[run] = [_alike(self._labels[a], self._labels[b]) for a, b in pairs[run].tolist()]
        return _Index(hashes, states, np.concatenate([index.pairs, pairs[alike]]))


def _folded(label: str) -> str:
    if label.isascii():
        return label.lower()
    return unicodedata.normalize("NFKC", _UNSEEN.sub("", label)).casefold()


def _plain(label: str) -> str:
    plain = " ".join(_folded(label).split())
    if " " in plain:
        plain = _SPACES.sub("", plain)
    return _FULL_STOP.sub("", _POINT_ZERO.sub("", plain)) if "." in plain else plain


def _alike(one: str, other: str) -> bool:
    """Spaces that have only moved are cells, as on a board: `X O ` is not `XO  `."""
    first, second = _folded(one), _folded(other)
    moved = first != second and sorted(first) == sorted(second)
    return not moved and _plain(one) == _plain(other)
