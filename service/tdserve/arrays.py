"""The array types in which a batch travels from the wire to the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal, NamedTuple, Self, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]


class Sparse(NamedTuple):
    """Compressed rows: row i holds `values[j]` at `indices[j]`, for j in `indptr[i]:indptr[i+1]`.

    `indptr` runs from 0 to the number of entries, and no index occurs twice in a row.
    """

    indptr: Ints
    indices: Ints
    values: Floats


class Labels(NamedTuple):
    """A column of state labels: row i is `names[codes[i]]`, or no label where the code is -1.

    A name may be unused or listed twice, and the order of `names` means nothing.
    """

    codes: Ints
    names: list[str]


# A dense matrix is C-contiguous and may be read-only, as when it lies in a request's body.
Rows: TypeAlias = Floats | Sparse
Observations: TypeAlias = Floats | Sparse | Labels


class Shape(NamedTuple):
    """What a session takes as one observation."""

    kind: Literal["vector", "sparse", "label"]
    size: int = 0
    """A vector's length, or the bound on sparse indices."""


@dataclass(frozen=True, slots=True)
class Columns:
    """A checked batch: every column has one length and every number is finite.

    On a terminated row `next_obs` is well formed but meaningless.
    """

    obs: Observations
    reward: Floats
    next_obs: Observations
    terminated: Flags
    discount: Floats | None = None
    """A discount from 0 to 1 for each row; NaN, or no column, stands for the session's."""
    notes: tuple[str, ...] = ()
    """What the reader ignored or assumed."""

    def __len__(self) -> int:
        return len(self.reward)

    @property
    def nbytes(self) -> int:
        plain = self.reward.nbytes * (1 if self.discount is None else 2) + self.terminated.nbytes
        return plain + nbytes(self.obs) + nbytes(self.next_obs)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One batch with the rows of all `parts`, in order."""
        if len(parts) == 1:
            return parts[0]
        discount = None
        if any(part.discount is not None for part in parts):
            discount = np.concatenate(
                [np.full(len(p), np.nan) if p.discount is None else p.discount for p in parts]
            )
        return cls(
            obs=concatenate([part.obs for part in parts]),
            reward=np.concatenate([part.reward for part in parts]),
            next_obs=concatenate([part.next_obs for part in parts]),
            terminated=np.concatenate([part.terminated for part in parts]),
            discount=discount,
        )


def count_rows(column: Observations) -> int:
    if isinstance(column, Sparse):
        return len(column.indptr) - 1
    return len(column.codes if isinstance(column, Labels) else column)


def nbytes(column: Observations | Flags) -> int:
    if isinstance(column, Sparse):
        return sum(array.nbytes for array in column)
    if isinstance(column, Labels):
        return column.codes.nbytes + sum(map(len, column.names))
    return column.nbytes


def concatenate(parts: Sequence[Observations]) -> Observations:
    """Join columns of one kind, row after row."""
    if isinstance(parts[0], Sparse):
        indptrs, indices, values = zip(*parts, strict=True)
        ends = np.cumsum(np.concatenate([[0], *map(np.diff, indptrs)]))
        return Sparse(ends, np.concatenate(indices), np.concatenate(values))
    if isinstance(parts[0], Labels):
        codes, names = zip(*parts, strict=True)
        starts = np.cumsum([0, *map(len, names[:-1])])
        flat = np.concatenate(codes)
        shifted = np.where(flat < 0, -1, flat + np.repeat(starts, list(map(len, codes))))
        return Labels(shifted, list(chain.from_iterable(names)))
    return np.concatenate(cast("Sequence[Floats]", parts))
