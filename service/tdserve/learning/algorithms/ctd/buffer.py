"""CTD's epoch buffer. Its memory follows the rows that it holds, not the epoch's length."""

import numpy as np

from tdserve.arrays import Floats, Rows, Sparse, concatenate, nbytes
from tdserve.learning.transitions import Transitions
from tdserve.state import State, nest, take, take_sparse

_MOST_PARTS = 64


class Buffer:
    def __init__(self, size: int, sparse: bool) -> None:
        none = np.zeros(0, np.int64)
        rows = Sparse(np.zeros(1, np.int64), none, np.zeros(0)) if sparse else np.zeros((0, size))
        self._empty = Transitions(rows, np.zeros(0), rows, np.zeros(0), none.astype(bool))
        self.clear()

    def clear(self) -> None:
        self._joined: list[Transitions] = []
        self._parts: list[Transitions] = []
        self.count = 0
        self.nbytes = 0

    def append(self, batch: Transitions) -> None:
        part = Transitions(
            _copy(batch.obs, np.ones(len(batch.reward), bool)),
            batch.reward.copy(),
            _copy(batch.next_obs, batch.discount != 0),
            batch.discount.copy(),
            batch.discount == 0,
        )
        self._parts.append(part)
        self.count += len(part.reward)
        self.nbytes += sum(map(nbytes, part))
        if len(self._parts) == _MOST_PARTS:  # One-row parts would weigh more than their rows.
            self._joined.append(_join(self._parts))
            self._parts = []

    def rows(self) -> Transitions:
        """Everything held. Where the discount is 0, `next_obs` is empty or zero."""
        whole = _join(self._joined + self._parts or [self._empty])
        self._joined, self._parts = [whole], []
        return whole

    def state(self) -> State:
        rows = self.rows()
        state = {"reward": rows.reward, "discount": rows.discount}
        for name, column in ("obs", rows.obs), ("next_obs", rows.next_obs):
            state |= nest(name, column._asdict()) if isinstance(column, Sparse) else {name: column}
        return state

    def load(self, state: State, count: int, extent: int) -> None:
        def column(name: str) -> Rows:
            if isinstance(self._empty.obs, Sparse):
                return take_sparse(state, name, count, extent)
            return take(state, name, np.float64, [count, extent])

        reward = take(state, "reward", np.float64, [count])
        discount = take(state, "discount", np.float64, [count], low=0, high=1)
        self.append(Transitions(column("obs"), reward, column("next_obs"), discount, discount == 0))


def _copy(rows: Rows, wanted: np.typing.NDArray[np.bool_]) -> Rows:
    """A copy in which the rows that are not wanted are empty."""
    if not isinstance(rows, Sparse):
        copy: Floats = rows.copy()
        copy[~wanted] = 0
        return copy
    widths = rows.indptr[1:] - rows.indptr[:-1]
    entries, kept = slice(rows.indptr[0], rows.indptr[-1]), wanted.repeat(widths)
    indptr = np.zeros(len(rows.indptr), np.int64)
    (widths * wanted).cumsum(out=indptr[1:])
    return Sparse(indptr, rows.indices[entries][kept], rows.values[entries][kept])


def _join(parts: list[Transitions]) -> Transitions:
    if len(parts) == 1:
        return parts[0]
    return Transitions(*map(concatenate, zip(*parts, strict=True)))  # type: ignore[arg-type]
