"""What the arrays' shapes say: which axis is time, and where extra observations lie."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tdserve.arrays import Flags, runs
from tdserve.formats.files import Cast
from tdserve.formats.names import Wanted, plain
from tdserve.formats.rollouts.stored import Stored

ENDS = ("terminated", "truncated")


class Axes(NamedTuple):
    pace: str
    """An array with one entry for each step, such as the rewards."""
    steps: tuple[int, ...]
    """The leading shape of such an array. It has two axes if there are several environments."""
    longer: tuple[int, ...] | None = None
    """That of one which also has each episode's last observation."""
    ends: Flags | None = None
    """Where episodes end, if each has its own extra observation."""
    time: int = 0
    """Which axis it is."""


def find_axes(cast: Cast, arrays: Mapping[str, Stored], wanted: Wanted) -> Axes:
    """Some array must have an axis."""
    shaped = {name: a.shape for name, a in arrays.items() if a.shape and not a.fault}
    used = {name: shape for name, shape in shaped.items() if cast.heeding(wanted)(name)} or shaped
    witnesses = [name for name in named(cast, used, "reward", *ENDS) if len(used[name]) <= 3]
    counts = Counter(shape[0] for shape in used.values())
    commonest = max(used, key=lambda n: (used[n][0] + 1 in counts, counts[used[n][0]], used[n][0]))
    pace = next(iter(witnesses), commonest)
    steps = used[pace][:1]
    if _has_environments(used, witnesses):
        steps = used[pace][:2]
    leads = {shape[: len(steps)] for shape in used.values()}
    if len(steps) == 2:
        for time, longer in enumerate([(steps[0] + 1, steps[1]), (steps[0], steps[1] + 1)]):
            if longer in leads:
                return Axes(pace, steps, longer, time=time)
        return Axes(pace, steps, time=int(_chains_sideways(cast, arrays, steps)))
    if (steps[0] + 1,) in leads:
        return Axes(pace, steps, (steps[0] + 1,))
    if any(lead > steps for lead in leads):
        ends = flags(cast, arrays, steps, *ENDS)
        ends[-1:] = True
        if (longer_each := (steps[0] + int(ends.sum()),)) in leads:
            return Axes(pace, steps, longer_each, ends)
    return Axes(pace, steps)


def named(cast: Cast, names: Mapping[str, object], *roles: str) -> Iterator[str]:
    """Those in each of the roles in turn, with TorchRL's `next.reward` and `next.done`."""
    for role in roles:
        yield from (
            n for n in names if cast.plays(n, role) or cast.plays(_after_next(n, role), role)
        )


def flags(cast: Cast, arrays: Mapping[str, Stored], steps: tuple[int, ...], *roles: str) -> Flags:
    """Where any array in these roles is not zero. It takes a byte for each step."""
    found = np.zeros(steps, np.bool_)
    for name in named(cast, arrays, *roles):
        array = arrays[name]
        if array.shape in (steps, (*steps, 1)) and array.dtype.kind in "biuf":
            read = array.reader()
            for run in runs(steps[0], 2**16 // array.row_bytes() + 1):
                found[run] |= read(run.stop - run.start).reshape(found[run].shape) != 0
    return found


def _after_next(name: str, role: str) -> str:
    return "" if role == "obs" else plain(name).removeprefix("next")


def _has_environments(used: Mapping[str, tuple[int, ...]], witnesses: list[str]) -> bool:
    shapes = [used[name] for name in witnesses]
    if not shapes or any(len(s) < 2 or s[1] < 2 or s[2:] not in ((), (1,)) for s in shapes):
        return False
    # One witness may be a vector that only has such a name, as a position `r` does.
    plain_rows = (shapes[0][:1], (shapes[0][0], 1))
    return len(shapes) > 1 or not any(shape in plain_rows for shape in used.values())


def _chains_sideways(cast: Cast, arrays: Mapping[str, Stored], steps: tuple[int, ...]) -> bool:
    """Whether a next observation is found again along the second axis, and not the first."""
    obs, after = (arrays.get(next(named(cast, arrays, role), "")) for role in ("obs", "next_obs"))
    if not obs or not after or obs.fault or after.fault or obs.shape != after.shape:
        return False
    if obs.shape[:2] != steps or steps[0] < 2:
        return steps[0] == 1
    now, later = obs.reader()(2), after.reader()(1)[0]
    return _share_equal(later[:-1], now[0, 1:]) > _share_equal(later, now[1]) + 0.5


def _share_equal(one: Any, other: Any) -> float:
    return float((one == other).reshape(len(one), -1).all(axis=1).mean())
