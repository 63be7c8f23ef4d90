"""The vector z that multiplies the TD error:

    f(θ) = δ z        A = Σ z (φ − β φ′)ᵀ        b = Σ z r        z = λ β₋ z₋ + φ

β₋ and z₋ are those of the row that this one continues. z is worked out once, here, and every
kernel takes it from the batch's `trace`. At λ = 0 that is `obs` itself, and there is no `Traces`.
"""

import numpy as np

from tdserve.arrays import Ints, Rows
from tdserve.episodes.roster import END, NOWHERE, Roster, close, crowded, enter, find, idlest
from tdserve.kernels.compiled import kernel, width
from tdserve.learning.arena import blend, fits, row_bytes
from tdserve.learning.links import Links, destination, episode_of, goes_on, origin
from tdserve.learning.parts import Part, Progress
from tdserve.learning.paths import Followed, Paths, base_bytes
from tdserve.learning.settings import Blueprint
from tdserve.learning.transitions import Transitions, frozen_rows, part_of
from tdserve.state import Fields, State, take

_FIELDS = Fields()
CARRY = _FIELDS.add("the share of a trace that the next row inherits", 0, 1)
_BASE_BYTES = base_bytes(_FIELDS)


@kernel
def _extend(
    batch: Transitions, links: Links, decay: float, paths: Followed, traces: Rows, cut: Ints
) -> int:
    """Write each row's z at the next place, while there is space. Returns how many it wrote."""
    places = paths.places
    for i in range(len(batch.reward)):
        episode, place = episode_of(links, i), places.counts[END]
        last, carry = find(places, episode), 0.0
        if last != NOWHERE and paths.marks[last] == origin(batch, links, i):
            carry = paths.notes[last, CARRY]
        if not fits(traces, place, width(batch.obs, i) + (width(traces, last) if carry else 0)):
            return i
        blend(traces, place, 1.0, batch.obs, i, carry, last, paths.scratch)

        if last != NOWHERE:
            close(places, last)
        stays_open = goes_on(batch, links, i)
        enter(places, episode, stays_open * (_BASE_BYTES + row_bytes(traces, place)))
        if stays_open:
            paths.marks[place] = destination(batch, links, i)
            paths.notes[place, CARRY] = decay * batch.discount[i]
        while crowded(places):
            close(places, idlest(places))
            cut[0] += 1
    return len(batch.reward)


class Traces(Part):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._decay, self._progress = float(blueprint.trace_decay), progress
        roster = Roster(blueprint.limits.max_open_episodes, blueprint.limits.open_episode_bytes)
        self._paths = Paths(roster, _FIELDS, ("traces",), size, blueprint.sparse)
        self._cut = np.zeros(1, np.int64)

    @property
    def open(self) -> int:
        return len(self._paths.roster)

    @property
    def cut(self) -> int:
        """The episodes that were let go for lack of room."""
        return int(self._cut[0])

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
        paths = self._paths
        while True:
            first, (traces,) = paths.roster.end, paths.arenas
            if count := _extend(batch, links, self._decay, paths.followed, traces, self._cut):
                trace = frozen_rows(part_of(traces, first, first + count))
                return batch.part(0, count)._replace(trace=trace)
            paths.make_space(batch, 0)

    def rest(self) -> None:
        self._paths.trim()

    def state(self) -> State:
        return self._paths.state() | {"cut": self._cut}

    def load(self, state: State) -> None:
        self._cut = take(state, "cut", np.int64, [1], low=0, high=2**53).copy()
        self._paths.load(state, self._progress.extent)
