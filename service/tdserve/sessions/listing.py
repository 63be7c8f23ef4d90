"""One version of a table, from which any number of pages are cut."""

import math
import unicodedata
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from tdserve.arrays import Floats, Ints, runs
from tdserve.features import Table
from tdserve.features.table import state_rows
from tdserve.learning import Analysis, Learner
from tdserve.learning.parts import once

Order = Literal["state", "-state", "value", "-value", "visits", "-visits"]
Row = tuple[str | float | None, ...]
"""A state, any action, its value, its interval, its visits and the mean return that followed it."""

STATE_BYTES = 40
"""The most that a listing keeps for a state: its value, visits, mean return and two ranks."""
_LABEL_BYTES = 100  # while it is sorted or searched
_ROWS_AT_ONCE = 256


class Listing:
    """It is made in the session's queue, and then serves any thread."""

    def __init__(self, table: Table, learner: Learner, analysis: Analysis) -> None:
        self._actions, self._copies = analysis.blueprint.actions, analysis.blueprint.copies
        self.size = table.size * self._copies
        """In rows, which are numbered as the learner's weights are."""
        self._table, self._analysis, self._visits = table, analysis, learner.visits()
        self._values = later(learner, lambda: analysis, lambda source: source.theta())
        self._unknown = np.zeros(0, np.int64)
        if analysis.blueprint.off_policy:
            self._unknown = np.flatnonzero(learner.unknown(state_rows(np.arange(self.size))))
        self._observed = once(analysis.mean_returns) if analysis.returns else None
        self._ranked: dict[str, Ints] = {}

    def has(self, order: Order) -> bool:
        return order.lstrip("-") in self._ranked

    def ranked(self, order: Order) -> Ints:
        """Every row. By value, those that have none come last."""
        key = order.lstrip("-")
        if key not in self._ranked:
            if key == "state":
                states = self._table.order.of_first(self.size // self._copies)
                if self._actions:
                    states = (states[:, None] * self._copies + np.arange(self._copies)).ravel()
                self._ranked[key] = states
            else:
                numbers = self._values() if key == "value" else self._visits
                self._ranked[key] = numbers.argsort(kind="stable")
        ranked = self._ranked[key][:: -1 if order.startswith("-") else 1]
        if key == "value" and len(self._unknown):
            ranked = np.concatenate([ranked[~np.isin(ranked, self._unknown)], self._unknown])
        return ranked

    def holding(self, text: str, rows: Ints) -> Ints:
        """Those of the rows whose state's label holds the text, in any case or Unicode form."""
        if not text:
            return rows
        wanted, labels = _folded(text), self._table.labels
        found = np.empty(self.size // self._copies, np.bool_)
        for run in runs(len(found)):
            found[run] = [wanted in _folded(label) for label in labels[run]]
        return rows[found[rows // self._copies]]

    def rows(self, states: Ints, confidence: float) -> Iterator[list[Row]]:
        """A few at a time."""
        labels, values, visits = self._table.labels, self._values()[states], self._visits[states]
        values[np.isin(states, self._unknown)] = np.nan
        lower, upper = self._analysis.intervals(state_rows(states), values, confidence)
        observed = self._observed()[states] if self._observed else np.full(len(states), np.nan)
        for run in runs(len(states), _ROWS_AT_ONCE):
            names = [[labels[state] for state in (states[run] // self._copies).tolist()]]
            if self._actions:
                names.append([self._actions[a] for a in (states[run] % self._copies).tolist()])
            estimates = _nullable(values[run]), _nullable(lower[run]), _nullable(upper[run])
            evidence = visits[run].tolist(), _nullable(observed[run])
            yield list(zip(*names, *estimates, *evidence, strict=True))


def bytes_to_rank(table: Table, rows: int, listing: Listing | None, order: Order) -> int:
    if listing and listing.has(order):
        return 0
    unsorted = table.order.work_for(table.size) if order.endswith("state") else 0
    return STATE_BYTES * rows + _LABEL_BYTES * unsorted


def bytes_to_search(table: Table, text: str) -> int:
    return _LABEL_BYTES * table.size if text else 0


def later(
    learner: Learner, analysis: Callable[[], Analysis], read: Callable[[Learner | Analysis], Floats]
) -> Callable[[], Floats]:
    """Read the estimate now or, where that takes a solve, later and from a frozen copy."""
    if learner.solves_on_read:
        frozen = analysis()
        return lambda: read(frozen)
    result = read(learner)
    return lambda: result


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.casefold())


def _nullable(numbers: Floats) -> list[float | None]:
    return [number if math.isfinite(number) else None for number in numbers.tolist()]
