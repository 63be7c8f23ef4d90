"""A stream's rows, from when each is added until they leave as columns.

All that is done for one row is on the producer's time. So a cell that cannot change is kept as it
is, and a vector as its bytes, which are quicker to take and to join than arrays are.
"""

import operator
import struct
import time
from collections.abc import Callable, Mapping
from itertools import chain, repeat
from typing import Any

import numpy as np
from numpy import ndarray  # looking it up in `np` takes as long as copying a row

from tdserve_client.columns import BUILT_IN, NUMERIC_KINDS, TEXT, detached, tag, weigh_cell
from tdserve_client.errors import InvalidData
from tdserve_client.rows import OPTIONAL, Columns, Packed, Route

_COLUMNS = ("obs", "reward", "next_obs", "terminated", "truncated", "discount", "episode", "time")
_SCALARS = frozenset(BUILT_IN)
_NUMBERS = frozenset({float, int})
_PLAIN_TAGS = frozenset({type(None), str, int})
# For each dtype that NumPy gives a list of numbers: the type of their sum, and their struct code.
_LISTS = {np.dtype(np.float64): (float, "d"), np.dtype(np.int64): (int, "q")}
_ROW_OVERHEAD_BYTES = 500  # a generous allowance for the other cells, and Python's objects


class Pile:
    """The rows of one batch."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self.begun_at = time.monotonic()
        self.rows = self.nbytes = 0
        self._cells: list[Any] = []  # flat, so that the garbage collector has no rows to visit
        self._policies: dict[int, Mapping[str, Any]] = {}
        # The form of the first vector. Others of that form are kept as bytes.
        self._dtype, self._shape = np.dtype(np.float64), tuple[int, ...]()
        self._vector_bytes = 0
        self._sum_type: type | None = None
        self._pack: Callable[..., bytes] = bytes

    def add(
        self, row: tuple[Any, ...], policy: Callable[[Any, Any], Mapping[str, Any]] | None
    ) -> int:
        """Keep a copy of a row's `_COLUMNS`, or nothing if it is refused. Returns its weight.

        `policy` gives the row's further cells, from its `terminated` and `truncated`.
        """
        obs, reward, next_obs, terminated, truncated, discount, episode, moment = row
        obs, nbytes = self._observation(obs, "obs")
        if type(reward) not in _SCALARS:
            reward = _copy(reward, "reward")
        next_obs, next_nbytes = self._observation(next_obs, "next_obs")
        if type(terminated) not in _SCALARS:
            terminated = _copy(terminated, "terminated")
        if truncated is not False:
            truncated = _copy(truncated, "truncated", _flag)
        if type(discount) not in _SCALARS:
            discount = _copy(discount, "discount")
        if type(episode) not in _PLAIN_TAGS:
            episode = _copy(episode, "episode", _tag)
        if type(moment) not in _PLAIN_TAGS:
            moment = _copy(moment, "time", _tag)
        nbytes += next_nbytes + _ROW_OVERHEAD_BYTES
        if policy:
            further = self._policies[self.rows] = policy(terminated, truncated)
            nbytes += sum(map(weigh_cell, further.values()))
        self._cells += obs, reward, next_obs, terminated, truncated, discount, episode, moment
        self.rows += 1
        self.nbytes += nbytes
        return nbytes

    def _observation(self, cell: Any, name: str) -> tuple[Any, int]:
        """What to keep of it, and the weight of that."""
        kind = type(cell)
        if kind is ndarray:
            if self._vector_bytes and cell.shape == self._shape and cell.dtype == self._dtype:
                return cell.tobytes(), self._vector_bytes
        elif kind in TEXT:
            return cell, len(cell) + 8
        elif kind in _SCALARS:
            return cell, 8
        elif (kind is list or kind is tuple) and cell and type(cell[0]) in _NUMBERS:
            try:
                # One quick pass over the types, which tells that NumPy would make these very bytes.
                if type(sum(cell)) is self._sum_type:
                    return self._pack(*cell), self._vector_bytes
            except Exception:  # the slow way says what is wrong, if anything is
                pass
        cell = _copy(cell, name)
        if type(cell) is ndarray and self._has_form(cell):
            return cell.tobytes(), self._vector_bytes
        # A label that came as bytes must not be taken for a vector's.
        return (np.bytes_(cell) if type(cell) is bytes else cell), weigh_cell(cell)

    def _has_form(self, array: Any) -> bool:
        if not (array.ndim and array.size and array.dtype.kind in NUMERIC_KINDS):
            return False
        if not self._vector_bytes:
            self._dtype, self._shape, self._vector_bytes = array.dtype, array.shape, array.nbytes
            if array.ndim == 1 and array.dtype in _LISTS:
                self._sum_type, code = _LISTS[array.dtype]
                self._pack = struct.Struct(f"={array.size}{code}").pack
        return bool(array.shape == self._shape and array.dtype == self._dtype)

    def columns(self) -> Columns:
        columns: dict[str, Any] = {
            name: self._cells[place :: len(_COLUMNS)] for place, name in enumerate(_COLUMNS)
        }
        for name, absent in OPTIONAL.items():
            if all(map(operator.is_, columns[name], repeat(absent))):
                del columns[name]
        if self._vector_bytes:
            columns |= self._vectors({name: columns[name] for name in ("obs", "next_obs")})
        if self.route == "events":
            del columns["next_obs"]
        for name in dict.fromkeys(chain.from_iterable(self._policies.values())):
            columns[name] = [self._policies.get(row, {}).get(name) for row in range(self.rows)]
        return columns

    def _vectors(self, columns: dict[str, list[Any]]) -> Columns:
        packed = {name: Packed(cells, self._dtype, self._shape) for name, cells in columns.items()}
        is_uniform = set(map(type, chain(*columns.values()))) <= {bytes, type(None)}
        return {name: column if is_uniform else list(column) for name, column in packed.items()}


def _copy(cell: Any, name: str, copy: Callable[[Any], Any] = detached) -> Any:
    try:
        return copy(cell)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InvalidData(f"`{name}` is not the value of one row: {error}", column=name) from None


def _flag(cell: Any) -> Any:
    return False if cell is np.False_ or cell in (False, None) else detached(cell)


def _tag(cell: Any) -> Any:
    return detached(tag(cell))
