"""The open episodes, by id and in the order in which they were last heard from.

An episode that is heard from moves to a new place at the end, and leaves a gap. So places run from
the longest idle to the newest, and what an owner keeps for an episode lies in plain arrays that it
only appends to. Gaps are closed when the places run out, which changes no result.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Ints
from tdserve.kernels import simd
from tdserve.kernels.compiled import inlined, kernel, mixed
from tdserve.state import State, require, take

END, HEAD, OPEN, LOAD = range(4)
"""The next free place; one before which all are gaps; the open episodes; and their weight."""
ID, WEIGHT = range(2)

NOWHERE = -1
PLACE_BYTES = 24
_AHEAD = 16


class Places(NamedTuple):
    """A roster as kernels take it."""

    counts: Ints
    entries: Ints
    """For each place, an id and the bytes that its owner saves for it. A gap weighs nothing."""
    slots: NDArray[np.int32]
    """Open addressing, at most half full. A slot holds an id's latest place plus 1, or 0."""
    most: int
    heaviest: int


@inlined
def _home(places: Places, episode: int) -> np.uint64:
    half = np.uint64(32)
    return (mixed(np.uint64(episode)) >> half) * np.uint64(len(places.slots)) >> half


@inlined
def foresee(places: Places, episodes: Ints, i: int) -> None:
    """Start loading what `find` would wait for a few rows after row i: a slot, then its entry."""
    if i + 2 * _AHEAD < len(episodes):
        simd.prefetch(places.slots, np.int64(_home(places, episodes[i + 2 * _AHEAD])), 0)
        simd.prefetch(places.entries, places.slots[_home(places, episodes[i + _AHEAD])] - 1, ID)


@inlined
def _slot(places: Places, episode: int) -> np.uint64:
    slot, count = _home(places, episode), np.uint64(len(places.slots))
    while places.slots[slot] and places.entries[np.uint64(places.slots[slot] - 1), ID] != episode:
        slot = slot + np.uint64(1) if slot + np.uint64(1) < count else np.uint64(0)
    return slot


@inlined
def find(places: Places, episode: int) -> int:
    """The place of an episode that is open, or else `NOWHERE`."""
    place = int(places.slots[_slot(places, episode)] - 1)
    return place if place != NOWHERE and places.entries[place, WEIGHT] else NOWHERE


@inlined
def close(places: Places, place: int) -> None:
    """The place must be an open one."""
    places.counts[OPEN] -= 1
    places.counts[LOAD] -= places.entries[place, WEIGHT]
    places.entries[place, WEIGHT] = 0


@inlined
def enter(places: Places, episode: int, weight: int) -> int:
    """Give the next place to an episode that is not open. With no weight, it stays closed."""
    place = int(places.counts[END])
    places.counts[END] += 1
    places.entries[place, ID], places.entries[place, WEIGHT] = episode, weight
    if weight:
        places.slots[_slot(places, episode)] = place + 1
        places.counts[OPEN] += 1
        places.counts[LOAD] += weight
    return place


@inlined
def crowded(places: Places) -> bool:
    return bool(places.counts[OPEN] > places.most or places.counts[LOAD] > places.heaviest)


@inlined
def idlest(places: Places) -> int:
    """The place of the episode that has been silent longest. One must be open."""
    while not places.entries[places.counts[HEAD], WEIGHT]:
        places.counts[HEAD] += 1
    return int(places.counts[HEAD])


@kernel
def _enter_all(places: Places, entries: Ints) -> bool:
    """Whether no id occurs twice."""
    for i in range(len(entries)):
        foresee(places, entries[:, ID], i)
        if find(places, entries[i, ID]) != NOWHERE:
            return False
        enter(places, entries[i, ID], entries[i, WEIGHT])
    return True


class Roster:
    def __init__(self, most: int, heaviest: int) -> None:
        """Past so many episodes, or so many bytes, it is `crowded`."""
        self._limits = int(most), int(heaviest)
        self._adopt(np.zeros((0, 2), np.int64), 0)

    def __len__(self) -> int:
        return int(self.places.counts[OPEN])

    def _adopt(self, entries: Ints, capacity: int) -> bool:
        self.places = Places(
            np.zeros(4, np.int64),
            np.zeros((capacity, 2), np.int64),
            np.zeros(2 * capacity + 1, np.int32),
            *self._limits,
        )
        return not len(entries) or _enter_all(self.places, entries)

    @property
    def end(self) -> int:
        """The next free place."""
        return int(self.places.counts[END])

    @property
    def capacity(self) -> int:
        return len(self.places.entries)

    @property
    def load_bytes(self) -> int:
        return int(self.places.counts[LOAD])

    @property
    def nbytes(self) -> int:
        return PLACE_BYTES * self.capacity

    def open_places(self) -> Ints:
        """From the longest idle to the newest."""
        return np.flatnonzero(self.places.entries[: self.end, WEIGHT])

    def compact(self, spare: int) -> Ints:
        """Close the gaps and leave `spare` places. Returns where the open episodes were."""
        kept = self.open_places()
        self._adopt(self.places.entries.take(kept, axis=0), len(kept) + spare)
        return kept

    def state(self) -> State:
        return {"episodes": self.places.entries[self.open_places(), ID]}

    def load(self, state: State, weights: Ints) -> None:
        """The episodes take the first places, and leave none spare."""
        episodes = take(state, "episodes", np.int64, [len(weights)])
        distinct = self._adopt(np.column_stack([episodes, weights]), len(weights))
        require(distinct, "an episode is open twice")
