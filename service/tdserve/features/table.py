"""One feature for each labelled state, numbered in the order in which the stream names them."""

import reprlib
import sys
from collections.abc import Collection
from itertools import repeat
from typing import Literal, cast

import numpy as np
from pydantic import Field

from tdserve.arrays import Columns, Ints, Labels, Observations, Shape, Sparse, runs
from tdserve.errors import TableFull
from tdserve.features.base import Count, Features, Spec, sparse_bytes
from tdserve.features.label_order import LabelOrder
from tdserve.state import State, pack_texts, require, take_texts

# In place of a state's number: a row with no label, and a label that the table lacks.
ABSENT, UNSEEN = -1, -2
# A label's dictionary entry, list slot and number, in bytes.
ENTRY_BYTES = 80


class TableFeatures(Spec):
    """An observation is a state's label, text or integer. `"table"` is short for this."""

    how_to_shrink = 'Lower "max_states"'

    kind: Literal["table"] = Field(description="The kind of features.")
    max_states: Count = Field(
        default=1024,
        description="The most states that the table takes. Cost follows the states seen.",
    )

    @property
    def capacity(self) -> int:
        return self.max_states

    @property
    def active(self) -> int:
        return 1

    @property
    def shape(self) -> Shape:
        return Shape("label")

    def build(self) -> Features:
        return Table(self)


class Table(Features):
    sparse = True

    def __init__(self, spec: TableFeatures) -> None:
        self.size = 0
        self.labels: list[str] = []
        self.order = LabelOrder(self.labels)
        self._numbers: dict[str, int] = {}
        self._reserved: dict[str, None] = {}
        """Labels that events have named, and no transition yet."""
        self._max_states = spec.max_states

    def lookup(self, obs: Observations) -> Sparse:
        return _one_hot(self._number(cast("Labels", obs)))

    def expanded_bytes(self, rows: int) -> int:
        return sparse_bytes(rows, 1)

    def expand(self, columns: Columns) -> tuple[Sparse, Sparse]:
        obs, following = cast("Labels", columns.obs), cast("Labels", columns.next_obs)
        # What follows the end of an episode, such as "END", is no state.
        following = Labels(np.where(columns.terminated, ABSENT, following.codes), following.names)
        here, there = self._number(obs), self._number(following)
        if np.count_nonzero(here == UNSEEN) or np.count_nonzero(there == UNSEEN):
            self._learn(obs, following, np.flatnonzero(np.column_stack((here, there)) == UNSEEN))
            here, there = self._number(obs), self._number(following)
        return _one_hot(here), _one_hot(there)

    def reserve(self, obs: Labels) -> None:
        """Keep room for all of these labels or for none. They get their numbers when learnt."""
        new = _firsts(obs, np.flatnonzero(self._number(obs) == UNSEEN))
        self._check_room(new, ("obs",))
        self._hold([label for label in new if label not in self._reserved])

    def state(self) -> State:
        state = pack_texts("labels", self.labels)
        return state | pack_texts("reserved", list(self._reserved)) if self._reserved else state

    def load(self, state: State) -> None:
        labels = take_texts(state, "labels")
        reserved = take_texts(state, "reserved") if "reserved.utf8" in state else []
        count = len(labels) + len(reserved)
        require(count <= self._max_states, "it has more labels than max_states")
        for run in runs(len(reserved)):
            self._hold(reserved[run])
        for run in runs(len(labels)):
            self._append(labels[run])
        require(len(self._numbers) + len(self._reserved) == count, "it lists a label twice")

    def _number(self, column: Labels) -> Ints:
        """Each row's state. A label is looked up once, however many rows bear it."""
        by_code = np.full(len(column.names) + 1, ABSENT)  # A code of -1 picks the last entry.
        for run in runs(len(column.names)):
            by_code[run] = list(map(self._numbers.get, column.names[run], repeat(UNSEEN)))
        return by_code[column.codes]

    def _learn(self, obs: Labels, following: Labels, places: Ints) -> None:
        """Add the labels at `places` in the stream obs₀, next_obs₀, obs₁, …, or none of them."""
        codes = np.column_stack((obs.codes, following.codes + len(obs.names))).ravel()
        new = _firsts(Labels(codes, obs.names + following.names), places)
        self._check_room(new, ("obs", "next_obs"))
        self._append(new)

    def _check_room(self, new: dict[str, int], columns: tuple[str, ...]) -> None:
        """`new` has each label's place in a stream that takes a cell from each column in turn."""
        wanting = [label for label in new if label not in self._reserved]
        taken = self.size + len(self._reserved)
        if taken + len(wanting) > self._max_states:
            label = wanting[self._max_states - taken]
            row, column = divmod(new[label], len(columns))
            raise TableFull(
                f"The table has no room for the state {reprlib.repr(label)}: max_states is "
                f"{self._max_states:,}, and this batch needs {taken + len(wanting):,}. Create a "
                'session with a larger one: {"kind": "table", "max_states": …}. If the '
                'observations are measurements, use "tiles" features.',
                row=row,
                column=columns[column],
            )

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


def _firsts(column: Labels, places: Ints) -> dict[str, int]:
    """The labels at these places, each with the first of them at which it occurs, in that order."""
    firsts: dict[str, int] = {}
    if len(places):
        places = places[np.sort(np.unique(column.codes[places], return_index=True)[1])]
        for code, place in zip(column.codes[places].tolist(), places.tolist(), strict=True):
            firsts.setdefault(column.names[code], place)
    return firsts


def _weight(labels: Collection[str]) -> int:
    return sum(map(sys.getsizeof, labels)) + ENTRY_BYTES * len(labels)


def _one_hot(numbers: Ints) -> Sparse:
    """A row with a single 1 for each state, and an empty row where there is none."""
    known = numbers >= 0
    indices = numbers[known]
    indptr = np.arange(len(numbers) + 1)
    if len(indices) < len(numbers):
        known.cumsum(out=indptr[1:])
    return Sparse(indptr, indices, np.ones(len(indices)))
