"""When each open episode times out: a binary heap of places, by their time and then by arrival.

Nothing is taken out when an episode moves on. Its old place is a gap by the time it comes up.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints
from tdserve.kernels.compiled import inlined


class Deadlines(NamedTuple):
    size: Ints
    """One number, which kernels change."""
    times: Floats
    places: Ints
    timeout: float
    """Zero where episodes never time out."""


def new_deadlines(times: Floats, capacity: int, timeout: float) -> Deadlines:
    """For episodes that have the first places, and were last heard from at these times."""
    heap = Deadlines(
        np.array([len(times)]), np.empty(capacity), np.empty(capacity, np.int64), float(timeout)
    )
    order = times.argsort(kind="stable")  # What is sorted is a heap.
    heap.times[: len(times)], heap.places[: len(times)] = times[order], order
    return heap


@inlined
def _precedes(heap: Deadlines, at: int, time: float, place: int) -> bool:
    return bool(heap.times[at] < time or (heap.times[at] == time and heap.places[at] < place))


@inlined
def _move(heap: Deadlines, source: int, target: int) -> int:
    heap.times[target], heap.places[target] = heap.times[source], heap.places[source]
    return source


@inlined
def schedule(heap: Deadlines, time: float, place: int) -> None:
    hole = heap.size[0]
    heap.size[0] += 1
    while hole and not _precedes(heap, (hole - 1) // 2, time, place):
        hole = _move(heap, (hole - 1) // 2, hole)
    heap.times[hole], heap.places[hole] = time, place


@inlined
def is_due(heap: Deadlines, now: float) -> bool:
    return bool(heap.size[0] > 0 and heap.times[0] + heap.timeout < now)


@inlined
def pop(heap: Deadlines) -> int:
    """Take out the place that has the oldest time."""
    oldest = int(heap.places[0])
    heap.size[0] -= 1
    last, hole = heap.size[0], 0
    while 2 * hole + 1 < last:
        child = 2 * hole + 1
        if child + 1 < last and _precedes(heap, child + 1, heap.times[child], heap.places[child]):
            child += 1
        if not _precedes(heap, child, heap.times[last], heap.places[last]):
            break
        hole = _move(heap, child, hole)
    _move(heap, last, hole)
    return oldest
