"""How kernels are compiled, and the row operations that let one kernel serve dense and sparse.

A kernel reads row i as `for k in range(width(rows, i)): j, x = entry(rows, i, k)`. For a matrix
that is a plain loop over columns, which the compiler turns into vector instructions.

Only sums marked `@reduction` may be reordered. All else is strict IEEE arithmetic, so a result
cannot depend on which version of a loop the addresses of its arrays happen to select.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from tdserve.arrays import Floats, Rows, Sparse
from tdserve.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

LARGEST = 1e150
"""No weight or TD error may pass this, so that sums of their squares stay finite."""
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio. Its multiples spread evenly over the 64-bit numbers."""

# Kernels allocate nothing, so they do without reference counts, which are atomic and slow.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INLINED = {**_OPTIONS, "forceinline": True, "no_cfunc_wrapper": True}
_ROOT = Path(__file__).parents[1]


@cache
def _stamp(package: str) -> int:
    """Numba's cache notices edits to a kernel's own file only, and not to what it inlines."""
    folders = {package, "kernels", "episodes"}
    sources = sorted(path for folder in folders for path in (_ROOT / folder).rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    function.__qualname__ += f"_{_stamp(function.__module__.split('.')[1]):08x}"
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # No directory is writable: compile at every start.
        compiled._cache = KernelCache(function)
    return cast("Function", compiled)


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(
        "Function", numba.njit(fastmath=False, no_cpython_wrapper=True, **_INLINED)(function)
    )


def reduction(function: Function) -> Function:
    """Like `inlined`, for a loop that stores nothing and whose sums may be reordered."""
    flags = {"reassoc", "contract"}
    return cast(
        "Function", numba.njit(fastmath=flags, no_cpython_wrapper=True, **_INLINED)(function)
    )


def for_layout(dense: Callable[..., Any], sparse: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels that is `dense` if its first argument is a matrix in C order.

    The choice is made at compile time, and costs nothing.
    """

    def either(*_: Any) -> Any:
        raise TypeError("Only kernels can call this.")

    def choose(first: Any, *_: Any) -> Callable[..., Any]:
        return dense if getattr(first, "layout", None) == "C" else sparse

    overload(either, jit_options=_INLINED, strict=False)(choose)
    return either


def _stored_entry(rows: Sparse, i: int, k: int) -> tuple[np.uint64, float]:
    at = np.uint64(rows.indptr[i] + k)  # Unsigned indices spare Numba's test for negative ones.
    return np.uint64(rows.indices[at]), rows.values[at]


is_dense = for_layout(lambda rows: True, lambda rows: False)

width = for_layout(
    lambda rows, i: rows.shape[1], lambda rows, i: rows.indptr[i + 1] - rows.indptr[i]
)
"""How many entries row i stores."""

entry = for_layout(
    lambda rows, i, k: (np.uint64(k), rows[np.uint64(i), np.uint64(k)]), _stored_entry
)
"""The feature and the value of row i's k-th entry."""


@reduction
def dot(rows: Rows, i: int, vector: Floats) -> float:
    total = 0.0
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        total += x * vector[j]
    return total


@reduction
def squared_norm(rows: Rows, i: int) -> float:
    total = 0.0
    for k in range(width(rows, i)):
        _, x = entry(rows, i, k)
        total += x * x
    return total


@inlined
def add_row(vector: Floats, multiple: float, rows: Rows, i: int) -> None:
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        vector[j] += multiple * x


def schedule_step(schedule: tuple[float, float, float], n: float) -> float:
    """γₙ = c0 (c / (c + n))^alpha, where n counts the transitions already applied."""
    c0, c, alpha = schedule
    return c0 if alpha == 0 else float(c0 * (c / (c + n)) ** alpha)


scheduled = inlined(schedule_step)


@inlined
def mixed(value: np.uint64) -> np.uint64:
    """One round of SplitMix64: each bit of the result depends on every bit of the value."""
    z = value + GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(seed: int, epoch: int, step: int) -> float:
    """A draw from [0, 1) that depends on its three counters alone: SplitMix64, chained."""
    bits = mixed(mixed(mixed(np.uint64(seed)) + np.uint64(epoch)) + np.uint64(step))
    return float(bits >> np.uint64(11)) * 2.0**-53
