"""A table's labels in the order in which people count: `s9` before `s10`."""

import re
from bisect import bisect

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Ints, runs

_DIGITS = re.compile(r"[0-9]+")
_SEARCH_STEPS = 25
"""To place one new label costs about as much as to sort this many."""


class LabelOrder:
    """Labels are only ever added, so one order serves every version, from any thread."""

    def __init__(self, labels: list[str]) -> None:
        self._labels = labels
        self._order: Ints = np.zeros(0, np.int64)

    def work_for(self, count: int) -> int:
        """About how many labels `of_first(count)` would have to look at."""
        return min(max(count - len(self._order), 0) * _SEARCH_STEPS, count)

    def of_first(self, count: int) -> Ints:
        order = self._order
        if len(order) >= count:
            return order if len(order) == count else order[order < count]
        if (count - len(order)) * _SEARCH_STEPS < count:
            new = sorted(range(len(order), count), key=self._key)
            places = [bisect(order.data, self._key(state), key=self._key) for state in new]
            order = np.insert(order, places, new)
        else:
            order = self._sorted(count)
        self._order = order
        return order

    def _key(self, state: int) -> tuple[str, str]:
        return counting_key(self._labels[state])

    def _sorted(self, count: int) -> Ints:
        """Python's own sort would hold the GIL."""
        pieces = [
            pa.table({"spelt": list(map(_spelt, self._labels[run])), "label": self._labels[run]})
            for run in runs(count)
        ]
        keys = [("spelt", "ascending"), ("label", "ascending")]
        return np.array(pc.sort_indices(pa.concat_tables(pieces), keys), np.int64)


def counting_key(label: str) -> tuple[str, str]:
    return _spelt(label), label


def _spelt(label: str) -> str:
    """With each number's length before it."""
    return _DIGITS.sub(lambda digits: f"0{len(digits[0]):03}{digits[0]}", label)
