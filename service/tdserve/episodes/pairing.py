"""Which row follows which. It sees only ids, flags and times, and answers in a roster's places."""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Flags, Floats, Ints, read_only
from tdserve.episodes.deadlines import Deadlines, is_due, pop, schedule
from tdserve.episodes.roster import (
    ID,
    NOWHERE,
    OPEN,
    WEIGHT,
    Places,
    close,
    crowded,
    enter,
    find,
    foresee,
    idlest,
)
from tdserve.kernels.compiled import inlined, kernel


class Arrivals(NamedTuple):
    episodes: Ints
    weights: Ints
    """The bytes that each row takes while it waits; zero for one that ends its episode."""
    terminated: Flags
    times: Floats
    """Empty where episodes never time out."""


class Pairs(NamedTuple):
    """An entry for each transition. One that leads to its own origin is terminated."""

    origins: Ints
    successors: Ints
    episodes: Ints


class Tally(NamedTuple):
    """How things stood after each event of a batch."""

    transitions: Ints
    """Those made since the batch began."""
    open: Ints
    cut: Ints
    """The episodes cut since the batch began."""


def pair_up(places: Places, deadlines: Deadlines, arrivals: Arrivals) -> tuple[Pairs, Tally]:
    """Give each row the next place. The roster and the deadlines must have room for all."""
    rows, waiting = len(arrivals.episodes), int(places.counts[OPEN])
    # Each row starts at most one transition, and only a timeout ends more than its own episode.
    most = rows + (waiting if deadlines.timeout else min(waiting, rows))
    pairs, tally = np.empty((3, most), np.int64), Tally(*np.empty((3, rows), np.int64))
    frozen = Arrivals._make(map(read_only, arrivals))
    count = _pair_up(places, deadlines, frozen, Pairs(*pairs), tally)
    return Pairs(*pairs[:, :count]), tally


@inlined
def _emit(pairs: Pairs, count: int, origin: int, successor: int, episode: int) -> int:
    pairs.origins[count], pairs.successors[count] = origin, successor
    pairs.episodes[count] = episode
    return count + 1


@kernel
def _pair_up(
    places: Places, deadlines: Deadlines, arrivals: Arrivals, pairs: Pairs, tally: Tally
) -> int:
    count = cut = 0
    for i in range(len(arrivals.episodes)):
        foresee(places, arrivals.episodes, i)
        while deadlines.timeout and is_due(deadlines, arrivals.times[i]):
            silent = pop(deadlines)
            if places.entries[silent, WEIGHT]:
                close(places, silent)
                count = _emit(pairs, count, silent, silent, places.entries[silent, ID])

        episode = arrivals.episodes[i]
        before = find(places, episode)
        if before != NOWHERE:
            close(places, before)
        here = enter(places, episode, arrivals.weights[i])
        if before != NOWHERE:
            count = _emit(pairs, count, before, here, episode)
        if arrivals.terminated[i]:
            count = _emit(pairs, count, here, here, episode)
        if deadlines.timeout and arrivals.weights[i]:
            schedule(deadlines, arrivals.times[i], here)

        while crowded(places):
            close(places, idlest(places))
            cut += 1
        tally.transitions[i], tally.open[i], tally.cut[i] = count, places.counts[OPEN], cut
    return count
