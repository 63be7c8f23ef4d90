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

    def state(self) -> State:
        return pack_texts("labels", self.labels)

    def load(self, state: State) -> None:
        labels = take_texts(state, "labels")
        require(len(labels) <= self._max_states, "it has more labels than max_states")
        for run in runs(len(labels)):
            self._append(labels[run])
        require(len(self._numbers) == len(labels), "it lists a label twice")

    def _number(self, column: Labels) -> Ints:
        """Each row's state. A label is looked up once, however many rows bear it."""
        by_code = np.full(len(column.names) + 1, ABSENT)  # A code of -1 picks the last entry.
        for run in runs(len(column.names)):
            by_code[run] = list(map(self._numbers.get, column.names[run], repeat(UNSEEN)))
        return by_code[column.codes]

    def _learn(self, obs: Labels, following: Labels, places: Ints) -> None:
        """Add the labels at `places` in the stream obs₀, next_obs₀, obs₁, …, or none of them."""
        names = obs.names + following.names
        codes = np.column_stack((obs.codes, following.codes + len(obs.names))).ravel()[places]
        firsts = np.sort(np.unique(codes, return_index=True)[1])
        new: dict[str, int] = {}
        for code, place in zip(codes[firsts].tolist(), places[firsts].tolist(), strict=True):
            new.setdefault(names[code], place)
        room = self._max_states - self.size
        if len(new) > room:
            label, place = list(new.items())[room]
            raise TableFull(
                f"The table has no room for the state {reprlib.repr(label)}: max_states is "
                f"{self._max_states:,}, and this batch needs {self.size + len(new):,}. Create a "
                'session with a larger one: {"kind": "table", "max_states": …}. If the '
                'observations are measurements, use "tiles" features.',
                row=place // 2,
                column=("obs", "next_obs")[place % 2],
            )
        self._append(new)

    def _append(self, labels: Collection[str]) -> None:
        self._numbers.update(zip(labels, range(self.size, self.size + len(labels)), strict=True))
        self.labels.extend(labels)
        self.size = len(self.labels)
        self.nbytes += sum(map(sys.getsizeof, labels)) + ENTRY_BYTES * len(labels)


def _one_hot(numbers: Ints) -> Sparse:
    """A row with a single 1 for each state, and an empty row where there is none."""
    known = numbers >= 0
    indices = numbers[known]
    indptr = np.arange(len(numbers) + 1)
    if len(indices) < len(numbers):
        known.cumsum(out=indptr[1:])
    return Sparse(indptr, indices, np.ones(len(indices)))
