"""Saved state as named arrays, and the checks that make it safe to load.

State may come from an uploaded file, and the kernels do not check bounds. So nothing is read from
a `State` except through these functions.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Floats, Labels, Observations, Records, Shape, Sparse, offsets, runs
from tdserve.errors import InvalidSnapshot

State: TypeAlias = dict[str, NDArray[Any]]
Scalar = TypeVar("Scalar", np.float64, np.int64, np.uint8)


def nest(prefix: str, state: State) -> State:
    return {f"{prefix}.{name}": array for name, array in state.items()}


def unnest(prefix: str, state: State) -> State:
    start = f"{prefix}."
    return {name.removeprefix(start): a for name, a in state.items() if name.startswith(start)}


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise InvalidSnapshot(f"The saved state is inconsistent: {complaint}.")


def take(
    state: State,
    name: str,
    dtype: type[Scalar],
    shape: Sequence[int | None] = (),
    *,
    low: float | None = None,
    high: float | None = None,
    allow_nan: bool = False,
) -> NDArray[Scalar]:
    """A finite, writable array of this type and shape (None is any length), within the bounds."""
    require(name in state, f"it lacks {name!r}")
    array = state[name]
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    require(array.dtype == dtype and fits, f"{name!r} has the wrong type or shape")
    if dtype is np.float64:
        finite = ~np.isinf(array) if allow_nan else np.isfinite(array)
        require(finite.all(), f"{name!r} is not finite")
    require(low is None or not (array < low).any(), f"{name!r} has a value below {low}")
    require(high is None or not (array > high).any(), f"{name!r} has a value above {high}")
    return np.require(array, requirements=["C", "A", "W"])


class Fields:
    """The numbers that lie side by side in an array, each declared once with its range."""

    def __init__(self) -> None:
        self._declared: list[tuple[str, float, float]] = []

    def __len__(self) -> int:
        return len(self._declared)

    def add(self, meaning: str, low: float = -np.inf, high: float = np.inf) -> int:
        """The next field's position. Saved state depends on the order of these calls."""
        self._declared.append((meaning, low, high))
        return len(self) - 1

    def take(self, state: State, name: str, rows: Sequence[int | None] = ()) -> Floats:
        """A copy of an array whose last axis runs over these fields."""
        array = take(state, name, np.float64, [*rows, len(self)])
        for (meaning, low, high), values in zip(self._declared, array.T, strict=True):
            require(np.all((low <= values) & (values <= high)), f"{meaning} is out of range")
        return array.copy()


def take_count(state: State, name: str, high: int = 2**53) -> int:
    """A whole number from 0 to `high`, saved as `np.array(count)`."""
    return int(take(state, name, np.int64, low=0, high=high))


def take_offsets(state: State, name: str, end: int, count: int | None = None) -> NDArray[np.int64]:
    """The `count` + 1 boundaries that cut `end` items into consecutive runs."""
    cuts = take(state, name, np.int64, [None if count is None else count + 1], low=0, high=end)
    spans = len(cuts) > 0 and cuts[0] == 0 and cuts[-1] == end
    require(spans and (np.diff(cuts) >= 0).all(), f"{name!r} is out of order")
    return cuts


def take_sparse(state: State, name: str, rows: int | None, size: int) -> Sparse:
    """Rows saved as `nest(name, rows._asdict())`, with indices below `size`."""
    indices = take(state, f"{name}.indices", np.int64, [None], low=0, high=size - 1)
    values = take(state, f"{name}.values", np.float64, [len(indices)])
    return Sparse(take_offsets(state, f"{name}.indptr", len(indices), rows), indices, values)


def pack_texts(name: str, texts: Sequence[str]) -> State:
    pieces, lengths = [], np.zeros(len(texts), np.int64)
    for run in runs(len(texts)):
        encoded = [text.encode() for text in texts[run]]
        pieces.append(b"".join(encoded))
        lengths[run] = list(map(len, encoded))
    return {
        f"{name}.utf8": np.frombuffer(b"".join(pieces), np.uint8),
        f"{name}.offsets": offsets(lengths),
    }


def take_texts(state: State, name: str) -> list[str]:
    data = take(state, f"{name}.utf8", np.uint8, [None]).tobytes()
    ends = take_offsets(state, f"{name}.offsets", len(data))
    try:
        return [
            data[start:end].decode()
            for run in runs(len(ends) - 1)
            for start, end in pairwise(ends[run.start : run.stop + 1].tolist())
        ]
    except UnicodeDecodeError:
        raise InvalidSnapshot(f"The saved state is inconsistent: {name!r} is not UTF-8.") from None


def pack_observations(name: str, column: Observations) -> State:
    if isinstance(column, Sparse):
        return nest(name, column._asdict())
    if isinstance(column, Labels):
        return nest(name, {"codes": column.codes, **pack_texts("names", column.names)})
    if isinstance(column, Records):
        return {f"{name}.numbers": column.numbers} | pack_observations(name, column.categories)
    return {name: column}


def take_observations(state: State, name: str, rows: int, shape: Shape) -> Observations:
    if shape.kind == "sparse":
        return take_sparse(state, name, rows, shape.size)
    if shape.kind == "label":
        return _take_labels(state, name, [rows])
    if shape.kind == "record":
        numbers = take(state, f"{name}.numbers", np.float64, [rows, len(shape.numbers)])
        return Records(numbers, _take_labels(state, name, [rows, len(shape.categories)]), shape)
    return take(state, name, np.float64, [rows, shape.size])


def _take_labels(state: State, name: str, shape: Sequence[int]) -> Labels:
    names = take_texts(state, f"{name}.names")
    return Labels(take(state, f"{name}.codes", np.int64, shape, low=-1, high=len(names) - 1), names)
