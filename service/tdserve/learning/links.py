"""What a row continues.

A row continues the last row of its episode, if that one was neither terminated nor truncated and
its `next_obs` equals this `obs`. Rows with no id are all of one episode. Observations are compared
by a 64-bit fingerprint, which is all that an open episode need keep of one.
"""

from typing import Any, NamedTuple

import numpy as np

from tdserve.arrays import NO_EPISODE, Flags, Ints, Rows, count_rows, read_only
from tdserve.kernels.compiled import GOLDEN, entry, inlined, kernel, mixed, width
from tdserve.learning.transitions import Transitions, frozen_rows

_NO_NUMBERS = read_only(np.zeros(0, np.int64))


class Links(NamedTuple):
    """For the rows of a batch. Each column is empty where the batch lacks it."""

    episode: Ints = _NO_NUMBERS
    truncated: Flags = read_only(np.zeros(0, np.bool_))
    origin: Ints = _NO_NUMBERS
    """The `fingerprints` of `obs`, where unequal observations can have equal features."""
    destination: Ints = _NO_NUMBERS
    """Those of `next_obs`."""

    @classmethod
    def of(cls, **columns: Ints | Flags | None) -> "Links":
        given: dict[str, Any] = {name: c for name, c in columns.items() if c is not None}
        return cls(**given) if given else UNLINKED

    def frozen(self) -> "Links":
        return self if self is UNLINKED else Links._make(map(read_only, self))

    def part(self, start: int, stop: int) -> "Links":
        return self if self is UNLINKED else Links._make(column[start:stop] for column in self)


UNLINKED = Links()


@inlined
def _fingerprint(rows: Rows, i: int) -> int:
    """The order of a sparse row's entries does not matter, and nor do its zeros."""
    total = np.uint64(0)
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        total += mixed(np.float64(x).view(np.uint64) + j * GOLDEN) * np.uint64(x != 0)
    return int(np.int64(total))


@kernel
def _fingerprint_all(rows: Rows, found: Ints) -> None:
    for i in range(len(found)):
        found[i] = _fingerprint(rows, i)


def fingerprints(rows: Rows) -> Ints:
    found = np.empty(count_rows(rows), np.int64)
    _fingerprint_all(frozen_rows(rows), found)
    return found


@inlined
def episode_of(links: Links, i: int) -> int:
    return int(links.episode[i]) if len(links.episode) else NO_EPISODE


@inlined
def origin(batch: Transitions, links: Links, i: int) -> int:
    return int(links.origin[i]) if len(links.origin) else _fingerprint(batch.obs, i)


@inlined
def destination(batch: Transitions, links: Links, i: int) -> int:
    return int(links.destination[i]) if len(links.origin) else _fingerprint(batch.next_obs, i)


@inlined
def goes_on(batch: Transitions, links: Links, i: int) -> bool:
    """Whether a later row can inherit anything from this one."""
    return bool(batch.discount[i] != 0 and not (len(links.truncated) and links.truncated[i]))
