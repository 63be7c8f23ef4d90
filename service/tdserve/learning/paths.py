"""The episodes that are being followed, each with a trace and the mark of where it stands."""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Array, Floats, Ints, Rows, Sparse, nbytes
from tdserve.episodes.roster import Places, Roster
from tdserve.learning import arena
from tdserve.learning.transitions import Transitions, width_of
from tdserve.state import Fields, State, pack_observations, take

_FEW = 32
"""Spare places that are always kept, so that small batches seldom have to make more."""
_SPARE_ENTRIES = 2**17


class Followed(NamedTuple):
    """Paths as kernels take them. The arrays go by the roster's places."""

    places: Places
    marks: Ints
    """The fingerprint of the last `next_obs`."""
    notes: Floats
    """The owner's own `Fields`."""
    scratch: NDArray[np.int32]


class Paths:
    def __init__(
        self, roster: Roster, fields: Fields, arenas: tuple[str, ...], size: int, sparse: bool
    ) -> None:
        """A path has a row in each of the named `arenas`."""
        self.roster, self._fields, self._names, self._sparse = roster, fields, arenas, sparse
        self.arenas = [arena.empty(size, sparse) for _ in arenas]
        self.followed = Followed(
            roster.places,
            np.zeros(0, np.int64),
            np.zeros((0, len(fields))),
            np.zeros(size if sparse else 0, np.int32),
        )

    @property
    def nbytes(self) -> int:
        arrays = sum(array.nbytes for array in self.followed[1:])
        return self.roster.nbytes + arrays + sum(map(nbytes, self.arenas))

    def grow(self, size: int) -> None:
        if self._sparse and size > len(self.followed.scratch):
            self.followed = self.followed._replace(scratch=np.zeros(size * 3 // 2, np.int32))

    def make_space(self, batch: Transitions, first: int) -> None:
        """For the batch's row `first` at least, and most likely for those after it."""
        widest = max(width_of(batch.obs, first), width_of(batch.next_obs, first))
        self._compact(len(batch.reward) - first, widest)

    def trim(self) -> None:
        """Give back the space that a large batch took."""
        if self.roster.capacity > 4 * max(len(self.roster), _FEW):
            self._compact(0, 0)

    def _compact(self, rows: int, widest: int) -> None:
        spare = max(rows, len(self.roster), _FEW)
        kept = self.roster.compact(spare)
        for n, old in enumerate(self.arenas):
            held = int(arena.entries_at(old, kept).sum())
            likely = min(spare * (widest + held // max(len(kept), 1)), _SPARE_ENTRIES)
            self.arenas[n] = arena.gathered(old, kept, spare, held + widest + likely)
        _, marks, notes, scratch = self.followed
        self.followed = Followed(
            self.roster.places, _taken(marks, kept, spare), _taken(notes, kept, spare), scratch
        )

    def state(self) -> State:
        kept = self.roster.open_places()
        state = {"marks": self.followed.marks[kept], "notes": self.followed.notes[kept]}
        for name, rows in zip(self._names, self.arenas, strict=True):
            state |= pack_observations(name, arena.gathered(rows, kept))
        return state | self.roster.state()

    def load(self, state: State, size: int) -> None:
        marks = take(state, "marks", np.int64, [None]).copy()
        notes, places = self._fields.take(state, "notes", [len(marks)]), np.arange(len(marks))
        saved = [arena.unpack_rows(state, n, len(marks), size, self._sparse) for n in self._names]
        self.arenas = [arena.gathered(rows, places) for rows in saved]
        self.roster.load(state, base_bytes(self._fields) + np.sum([*map(_row_bytes, saved)], 0))
        self.followed = Followed(self.roster.places, marks, notes, self.followed.scratch)


def base_bytes(fields: Fields) -> int:
    """What is saved for a path apart from its rows."""
    return 8 * (2 + len(fields))


def _row_bytes(rows: Rows) -> Ints:
    """`arena.row_bytes` for each."""
    if isinstance(rows, Sparse):
        return np.asarray(8 + 16 * np.diff(rows.indptr))
    return np.full(len(rows), 8 * rows.shape[1])


def _taken(array: Array, kept: Ints, spare: int) -> Array:
    taken: Any = np.empty((len(kept) + spare, *array.shape[1:]), array.dtype)
    taken[: len(kept)] = array[kept]
    return cast("Array", taken)
