"""One feature for each labelled state, numbered in the order in which the stream names them."""

import reprlib
from typing import Literal, cast

import numpy as np
from pydantic import Field

from tdserve.arrays import Columns, Ints, Labels, Observations, Shape, Sparse
from tdserve.features.base import Count, Features, Spec, sparse_bytes
from tdserve.features.label_order import LabelOrder
from tdserve.features.labelled import Labelled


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


class Table(Labelled):
    sparse = True

    def __init__(self, spec: TableFeatures) -> None:
        super().__init__(spec.max_states)
        self.order = LabelOrder(self.labels)

    def lookup(self, obs: Observations) -> Sparse:
        return state_rows(self._number(self._labels_of(obs)))

    def expanded_bytes(self, rows: int) -> int:
        return sparse_bytes(rows, 1)

    def expand(self, columns: Columns) -> tuple[Sparse, Sparse]:
        here, there = self._learn(columns.obs, columns.next_obs, columns.terminated)
        return state_rows(here), state_rows(there)

    def _labels_of(self, obs: Observations) -> Labels:
        return cast("Labels", obs)

    def _no_room(self, label: str, needed: int) -> str:
        return (
            f"The table has no room for the state {reprlib.repr(label)}: max_states is "
            f"{self._most:,}, and this batch needs {needed:,}. Create a "
            'session with a larger one: {"kind": "table", "max_states": …}. If the '
            'observations are measurements, use "tiles" features.'
        )


def state_rows(numbers: Ints) -> Sparse:
    """A row with a single 1 for each state, and an empty row where there is none."""
    known = numbers >= 0
    indices = numbers[known]
    indptr = np.arange(len(numbers) + 1)
    if len(indices) < len(numbers):
        known.cumsum(out=indptr[1:])
    return Sparse(indptr, indices, np.ones(len(indices)))
