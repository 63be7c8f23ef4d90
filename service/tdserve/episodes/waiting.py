"""The steps that wait, in arrays that are only appended to."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import (
    Floats,
    Ints,
    Labels,
    Records,
    Sparse,
    blanks,
    runs,
)
from tdserve.episodes.steps import OPTIONAL, Steps

_LABEL_BYTES = 80  # a dictionary entry, a list slot and a number


class Waiting:
    """Steps by their place in a roster. Those at its gaps stay until it is `compacted`."""

    def __init__(self, steps: Steps) -> None:
        self._kind = type(steps.obs)
        self._record = steps.obs.shape if isinstance(steps.obs, Records) else None
        self._arrays: dict[str, _Growing] = {}
        self._names: list[str] = []
        self._codes: dict[str, int] = {}
        self._names_bytes = 0
        self._rows = 0
        self.weight = 0
        """Of all its rows, gaps included."""
        if isinstance(steps.obs, Sparse):
            self._extend("indptr", np.zeros(1, np.int64))
        self.append(steps)

    @property
    def nbytes(self) -> int:
        return self._names_bytes + sum(array.nbytes for array in self._arrays.values())

    def append(self, steps: Steps) -> None:
        if isinstance(steps.obs, Sparse):
            self._extend("indptr", steps.obs.indptr[1:] + self._arrays["indptr"].filled[-1])
            self._extend("indices", steps.obs.indices)
            self._extend("values", steps.obs.values)
        elif isinstance(steps.obs, Records):
            self._extend("numbers", steps.obs.numbers)
            self._extend("obs", self._coded(steps.obs.categories))
        else:
            self._extend("obs", self._coded(steps.obs))
        self._extend("reward", steps.reward)
        for name, given in steps.of_policy().items():
            self._extend(name, given)
        for name in OPTIONAL:
            column = getattr(steps, name)
            if column is not None and name not in self._arrays:
                self._extend(name, blanks(name, self._rows))
            if name in self._arrays:
                self._extend(name, blanks(name, len(steps)) if column is None else column)
        self._rows += len(steps)
        self.weight += int(steps.weights().sum())

    def compacted(self, places: Ints) -> "Waiting":
        """The steps at these ascending places, and no others. This one must not be used again."""
        if self._kind is not np.ndarray or 4 * len(places) <= self._arrays["reward"].peak:
            return Waiting(self.steps().take(places))
        # Vectors are bulky, and to move them costs less than to be given new pages.
        for array in self._arrays.values():
            array.keep(places)
        self._rows, self.weight = len(places), self.weight // self._rows * len(places)
        return self

    def steps(self) -> Steps:
        """A view of every place."""
        columns: dict[str, Any] = {name: array.filled for name, array in self._arrays.items()}
        if self._kind is Sparse:
            columns["obs"] = Sparse(*map(columns.pop, Sparse._fields))
        elif self._kind is Labels:
            columns["obs"] = Labels(columns["obs"], self._names)
        elif self._record:
            categories = Labels(columns["obs"], self._names)
            columns["obs"] = Records(columns.pop("numbers"), categories, self._record)
        return Steps(**columns)

    def _extend(self, name: str, rows: NDArray[Any]) -> None:
        if name not in self._arrays:
            self._arrays[name] = _Growing(rows)
        self._arrays[name].extend(rows)

    def _coded(self, obs: Floats | Labels) -> Floats | Ints:
        """Each label is kept once, however many rows bear it."""
        if not isinstance(obs, Labels):
            return obs
        by_code = np.empty(len(obs.names), np.int64)
        for run in runs(len(obs.names)):
            new = [name for name in dict.fromkeys(obs.names[run]) if name not in self._codes]
            self._codes.update((name, code) for code, name in enumerate(new, len(self._names)))
            self._names += new
            self._names_bytes += sum(map(sys.getsizeof, new)) + _LABEL_BYTES * len(new)
            by_code[run] = list(map(self._codes.__getitem__, obs.names[run]))
        return by_code[obs.codes]


class _Growing:
    def __init__(self, like: NDArray[Any]) -> None:
        self._room = self.filled = np.empty((0, *like.shape[1:]), like.dtype)
        self.peak = 0
        """The most rows that it has held. Room beyond them has not been touched."""

    @property
    def nbytes(self) -> int:
        return self._room[: self.peak].nbytes

    def extend(self, rows: NDArray[Any]) -> None:
        start, stop = len(self.filled), len(self.filled) + len(rows)
        if stop > len(self._room):
            self._room = np.empty((2 * stop, *rows.shape[1:]), rows.dtype)
            self._room[:start] = self.filled
        self._room[start:stop] = rows
        self.filled, self.peak = self._room[:stop], max(self.peak, stop)

    def keep(self, rows: Ints) -> None:
        for run in runs(len(rows)):
            self._room[run] = self.filled.take(rows[run], axis=0)
        self.filled = self._room[: len(rows)]
