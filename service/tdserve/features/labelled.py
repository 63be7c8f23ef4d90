"""Features that are added as the stream names them: a table's states, or a record's categories."""

import sys
from abc import abstractmethod
from collections.abc import Collection, Sequence
from itertools import repeat

import numpy as np

from tdserve.arrays import Flags, Ints, Labels, Observations, runs
from tdserve.errors import TableFull
from tdserve.features.base import Features
from tdserve.state import State, pack_texts, require, take_texts

# In place of a feature's number: a cell with no label, and a label that has no feature.
ABSENT, UNSEEN = -1, -2
# A label's dictionary entry, list slot and number, in bytes.
ENTRY_BYTES = 80


class Labelled(Features):
    """Labels are numbered row by row, in `obs` and then `next_obs`, after any `fixed` features.

    An observation with an unseen label has no features at all.
    """

    labels: list[str]

    def __init__(self, most: int, fixed: Sequence[str] = ()) -> None:
        self.labels = list(fixed)
        self.size = self._fixed = len(fixed)
        self._most = most
        self._numbers: dict[str, int] = {}
        self._reserved: dict[str, None] = {}
        """Labels that events have named, and no transition yet."""

    @abstractmethod
    def _labels_of(self, obs: Observations) -> Labels:
        """With a code, or a row of codes, for each observation."""

    @abstractmethod
    def _no_room(self, label: str, needed: int) -> str:
        """Why a batch is refused."""

    def reserve(self, obs: Observations, *passing: Flags | None) -> None:
        """Keep room for all the labels or for none, but for the `passing` rows'.

        They get their numbers when learnt.
        """
        column = _without(self._labels_of(obs), *passing)
        new = _firsts(column, np.flatnonzero(self._number(column) == UNSEEN))
        self._check_room(new, (len(column.codes), 1, *column.codes.shape[1:]))
        self._hold([label for label in new if label not in self._reserved])

    def state(self) -> State:
        state = pack_texts("labels", self.labels[self._fixed :])
        return state | pack_texts("reserved", list(self._reserved)) if self._reserved else state

    def load(self, state: State) -> None:
        labels = take_texts(state, "labels")
        reserved = take_texts(state, "reserved") if "reserved.utf8" in state else []
        count = len(labels) + len(reserved)
        require(count <= self._most, "it has more labels than max_states or max_categories")
        for run in runs(len(reserved)):
            self._hold(reserved[run])
        for run in runs(len(labels)):
            self._append(labels[run])
        require(len(self._numbers) + len(self._reserved) == count, "it lists a label twice")

    def _number(self, column: Labels) -> Ints:
        """Each cell's feature. A label is looked up once, however many cells bear it."""
        by_code = np.full(len(column.names) + 1, ABSENT)  # A code of -1 picks the last entry.
        for run in runs(len(column.names)):
            by_code[run] = list(map(self._numbers.get, column.names[run], repeat(UNSEEN)))
        return by_code[column.codes]

    def _learn(self, obs: Observations, ahead: Observations, ended: Flags) -> tuple[Ints, Ints]:
        """The numbers of both columns, once all their new labels have been added, or none."""
        # What follows the end of an episode, such as "END", is no label.
        first, second = self._labels_of(obs), _without(self._labels_of(ahead), ended)
        here, there = self._number(first), self._number(second)
        if not (np.count_nonzero(here == UNSEEN) or np.count_nonzero(there == UNSEEN)):
            return here, there
        codes = np.stack((first.codes, second.codes + len(first.names)), axis=1)
        places = np.flatnonzero(np.stack((here, there), axis=1) == UNSEEN)
        new = _firsts(Labels(codes, first.names + second.names), places)
        self._check_room(new, codes.shape)
        self._append(new)
        return self._number(first), self._number(second)

    def _check_room(self, new: dict[str, int], shape: tuple[int, ...]) -> None:
        """`new` has each label's place in an array of this shape: rows, then the two columns."""
        wanting = [label for label in new if label not in self._reserved]
        taken = len(self._numbers) + len(self._reserved)
        if taken + len(wanting) > self._most:
            label = wanting[self._most - taken]
            row, column, *_ = np.unravel_index(new[label], shape)
            detail = self._no_room(label, taken + len(wanting))
            raise TableFull(detail, row=int(row), column="next_obs" if column else "obs")

    def _hold(self, labels: Collection[str]) -> None:
        self._reserved.update(dict.fromkeys(labels))
        self.nbytes += _weight(labels)

    def _append(self, labels: Collection[str]) -> None:
        self._numbers.update(zip(labels, range(self.size, self.size + len(labels)), strict=True))
        self.labels.extend(labels)
        self.size = len(self.labels)
        held = [label for label in labels if label in self._reserved] if self._reserved else []
        for label in held:
            del self._reserved[label]
        self.nbytes += _weight(labels) - _weight(held)


def _without(column: Labels, *dropped: Flags | None) -> Labels:
    codes = column.codes
    for rows in dropped:
        codes = codes if rows is None else np.where(rows, ABSENT, codes.T).T
    return Labels(codes, column.names)


def _firsts(column: Labels, places: Ints) -> dict[str, int]:
    """The labels at these places, each with the first of them at which it occurs, in that order."""
    firsts: dict[str, int] = {}
    if len(places):
        codes = column.codes.ravel()
        places = places[np.sort(np.unique(codes[places], return_index=True)[1])]
        for code, place in zip(codes[places].tolist(), places.tolist(), strict=True):
            firsts.setdefault(column.names[code], place)
    return firsts


def _weight(labels: Collection[str]) -> int:
    return sum(map(sys.getsizeof, labels)) + ENTRY_BYTES * len(labels)
