"""The vector z that multiplies the TD error:

    f(θ) = δ z        A = Σ z (φ − β φ′)ᵀ        b = Σ z r        z = λ β₋ z₋ + φ

β₋ and z₋ are those of the row that this one continues. z is worked out once, here, and every
kernel takes it from the batch's `trace`. At λ = 0 that is `obs` itself, and there is no `Traces`.

With a half-life, z₋ has also faded since its row, so that each φ in z keeps its own row's weight.
Otherwise the rows of other episodes that came in between would act as a λ above 1.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Rows
from tdserve.episodes.roster import END, NOWHERE, Roster, close, crowded, enter, find, idlest
from tdserve.kernels.compiled import kernel, width
from tdserve.learning.arena import blend, fits, row_bytes
from tdserve.learning.links import Links, destination, episode_of, goes_on, origin
from tdserve.learning.parts import Part, Progress
from tdserve.learning.paths import Followed, Paths, base_bytes
from tdserve.learning.settings import Blueprint
from tdserve.learning.transitions import Transitions, frozen_rows, part_of
from tdserve.state import Fields, State

_FIELDS = Fields()
CARRY = _FIELDS.add("the share of a trace that the next row inherits", 0, 1)
HEARD = _FIELDS.add("the count at an episode's last row", 0, 2**53)
_BASE_BYTES = base_bytes(_FIELDS)

_TOTALS = Fields()
CUT = _TOTALS.add("the count of episodes cut", 0, 2**53)
CONTINUED = _TOTALS.add("the count of rows that continued another", 0, 2**53)
WAITED = _TOTALS.add("the sum of their distances from it", 0, 2**106)


class _Rule(NamedTuple):
    decay: float
    half_life: float
    """0 for none."""


@kernel
def _extend(
    batch: Transitions,
    links: Links,
    first: int,
    rule: _Rule,
    paths: Followed,
    traces: Rows,
    totals: Floats,
) -> int:
    """Write each row's z at the next place, while there is space. Returns how many it wrote."""
    places = paths.places
    for i in range(len(batch.reward)):
        episode, place = episode_of(links, i), places.counts[END]
        last, carry, wait = find(places, episode), 0.0, 0.0
        if last != NOWHERE and paths.marks[last] == origin(batch, links, i):
            wait = max(first + i - paths.notes[last, HEARD], 1.0)
            carry = paths.notes[last, CARRY]
            carry *= 2.0 ** (-wait / rule.half_life) if rule.half_life else 1.0
        if not fits(traces, place, width(batch.obs, i) + (width(traces, last) if carry else 0)):
            return i
        blend(traces, place, 1.0, batch.obs, i, carry, last, paths.scratch)
        totals[CONTINUED] += wait > 0
        totals[WAITED] += wait

        if last != NOWHERE:
            close(places, last)
        stays_open = goes_on(batch, links, i)
        enter(places, episode, stays_open * (_BASE_BYTES + row_bytes(traces, place)))
        if stays_open:
            paths.marks[place] = destination(batch, links, i)
            paths.notes[place, CARRY] = rule.decay * batch.discount[i]
            paths.notes[place, HEARD] = first + i
        while crowded(places):
            close(places, idlest(places))
            totals[CUT] += 1
    return len(batch.reward)


class Traces(Part):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._progress = progress
        self._rule = _Rule(float(blueprint.trace_decay), float(blueprint.half_life or 0))
        roster = Roster(blueprint.limits.max_open_episodes, blueprint.limits.open_episode_bytes)
        self._paths = Paths(roster, _FIELDS, ("traces",), size, blueprint.sparse)
        self._totals = np.zeros(len(_TOTALS))

    @property
    def open(self) -> int:
        return len(self._paths.roster)

    @property
    def cut(self) -> int:
        """The episodes that were let go for lack of room."""
        return int(self._totals[CUT])

    @property
    def interleaving(self) -> float:
        """How many rows of the stream pass, on average, from one of an episode's to its next."""
        return max(float(self._totals[WAITED] / max(self._totals[CONTINUED], 1)), 1)

    @property
    def nbytes(self) -> int:
        return self._paths.nbytes

    @property
    def saved_bytes(self) -> int:
        return self._paths.roster.load_bytes

    def grow(self, size: int) -> None:
        self._paths.grow(size)

    def extend(self, batch: Transitions, links: Links) -> Transitions:
        """The batch's first rows, one at least, with their traces."""
        paths, before = self._paths, self._progress.transitions
        while True:
            first, (traces,) = paths.roster.end, paths.arenas
            if count := _extend(
                batch, links, before, self._rule, paths.followed, traces, self._totals
            ):
                trace = frozen_rows(part_of(traces, first, first + count))
                return batch.part(0, count)._replace(trace=trace)
            paths.make_space(batch, 0)

    def rest(self) -> None:
        self._paths.trim()

    def state(self) -> State:
        return self._paths.state() | {"totals": self._totals}

    def load(self, state: State) -> None:
        self._totals = _TOTALS.take(state, "totals")
        self._paths.load(state, self._progress.extent)
