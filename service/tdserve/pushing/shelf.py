"""A file's checked rows on disk, so that memory does not grow with it, and their sorting."""

import math
import pickle
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from tempfile import TemporaryFile
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Columns, Events, Ints, runs
from tdserve.formats.gather import gather
from tdserve.limits import Limits

KEYS = np.dtype([("row", np.int64), ("episode", np.int64), ("time", np.float64)])
"""A row's number in the file, whose it is, and when."""
Keys: TypeAlias = NDArray[np.void]

PILE_BYTES = 2**25
"""About as much as is sorted in memory at once."""
_PART_BYTES = 2**21
_SAMPLES_A_PILE = 256
_UNBOUNDED = Limits.model_validate({"max_expanded_bytes": 2**62})


class Part(NamedTuple):
    batch: Any
    """`Events` or `Columns`."""
    keys: Keys

    @property
    def nbytes(self) -> int:
        return int(self.batch.nbytes + self.keys.nbytes)

    def take(self, rows: Ints) -> "Part":
        return Part(self.batch.take(rows), self.keys.take(rows))


def join(parts: Sequence[Part]) -> Part:
    return Part(join_batches([p.batch for p in parts]), np.concatenate([p.keys for p in parts]))


def join_batches(batches: Sequence[Any]) -> Columns | Events:
    """Unlike `Batch.join`, this lists each label once, however many pieces had it."""
    return gather(batches, _UNBOUNDED)  # type: ignore[no-any-return]


class Shelf:
    """Objects in a temporary file that has no name, so only what `put` wrote is ever unpickled."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._file = cleanup.enter_context(TemporaryFile())  # noqa: SIM115

    def put(self, thing: object) -> int:
        place = self._file.seek(0, 2)
        pickle.dump(thing, self._file, protocol=5)
        return place

    def get(self, place: int) -> Any:
        self._file.seek(place)
        return pickle.load(self._file)


class Tape:
    """Parts in order. Their keys can be read without their batches."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._shelf = Shelf(cleanup)
        self._places: list[tuple[int, int]] = []
        self.rows = self.nbytes = 0

    def add(self, part: Part) -> None:
        if len(part.keys):
            self._places.append((self._shelf.put(part.batch), self._shelf.put(part.keys)))
            self.rows, self.nbytes = self.rows + len(part.keys), self.nbytes + part.nbytes

    def __iter__(self) -> Iterator[Part]:
        return (Part(*map(self._shelf.get, places)) for places in self._places)

    def keys(self, stop: int) -> Iterator[Keys]:
        """Of the rows that come before `stop` in the file."""
        for _, place in self._places:
            keys = self._shelf.get(place)
            yield keys if stop >= self.rows else keys[keys["row"] < stop]


def sort(tape: Tape, by: tuple[str, ...], cleanup: ExitStack) -> Tape:
    """Ties keep their order. Rows are dealt into piles by their keys, and each pile is sorted."""
    bounds = _bounds(tape, (*by, "row"))
    piles: list[list[int]] = [[] for _ in range(len(bounds) + 1)]
    ordered = Tape(cleanup)
    with ExitStack() as scratch:
        shelf = Shelf(scratch)
        for run in _heaps(tape):
            order = _order(run.keys, by)
            keys = run.keys[[*by, "row"]]
            cuts = [bisect(order, bound, key=lambda at: keys[at].item()) for bound in bounds]
            for pile, (start, stop) in zip(piles, pairwise([0, *cuts, len(order)]), strict=True):
                if start < stop:
                    pile.append(shelf.put(run.take(order[start:stop])))
        for pile in filter(None, piles):
            whole = join(list(map(shelf.get, pile)))
            order = _order(whole.keys, by)
            for rows in runs(len(order), max(_PART_BYTES * len(order) // whole.nbytes, 1)):
                ordered.add(whole.take(order[rows]))
    return ordered


def _order(keys: Keys, by: tuple[str, ...]) -> Ints:
    return np.lexsort([keys[field] for field in reversed(by)])


def _bounds(tape: Tape, by: tuple[str, ...]) -> list[tuple[Any, ...]]:
    """Keys that cut the rows into piles of about one size."""
    piles = math.ceil(tape.nbytes / PILE_BYTES)
    step = max(tape.rows // (piles * _SAMPLES_A_PILE), 1)
    sample = np.concatenate([keys[keys["row"] % step == 0] for keys in tape.keys(tape.rows)])
    ranked = sorted(sample[list(by)].tolist())
    return [ranked[len(ranked) * pile // piles] for pile in range(1, piles)]


def _heaps(parts: Iterable[Part]) -> Iterator[Part]:
    held: list[Part] = []
    nbytes = 0
    for part in parts:
        held.append(part)
        if (nbytes := nbytes + part.nbytes) >= PILE_BYTES:
            heap, held, nbytes = join(held), [], 0
            yield heap
    if held:
        yield join(held)


def by_share(episodes: Ints, shares: int) -> list[Ints]:
    """The rows of each share, in order. All of an episode's rows fall in the same one."""
    scattered = (episodes.astype(np.uint64) * np.uint64(0xD1342543DE82EF95)) >> np.uint64(32)
    share = (scattered % np.uint64(shares)).astype(np.min_scalar_type(shares))
    order = share.argsort(kind="stable")
    return np.split(order, np.cumsum(np.bincount(share, minlength=shares))[:-1])
