"""Whether a column that is spelt as a next observation is that of the one being used."""

from typing import Any, NamedTuple

import numpy as np

from tdserve.arrays import Flags
from tdserve.formats.names import Layout, listed, plain, plays
from tdserve.formats.table import Table
from tdserve.pushing.cells import absent, attempt

_MOSTLY, _HARDLY = 0.6, 0.2


class Verdict(NamedTuple):
    is_next: bool
    is_sure: bool


class Match(NamedTuple):
    chained: float
    """The share of next observations that are the observation in the row after."""
    known: float
    """The share that are an observation anywhere."""
    is_alike: bool
    """Whether both are text, both flags, both whole numbers or both fractions."""
    is_measured: bool


def judge(head: Table, layout: Layout, *, is_named: bool) -> Verdict:
    """Only beside an observation that `is_named` by an option can the column be set aside."""
    obs, following = layout.obs, layout.next_obs
    rivals = [name for name in layout.ignored if plays(name, "obs")]
    is_terse = plain(following[0]) in ("sp", "s'") and plain(obs[0]) != "s"
    if not (rivals or is_terse):
        return Verdict(True, is_sure=True)
    if any(_is_nested(head, name) for name in (obs[0], following[0])):
        return Verdict(True, is_sure=not rivals)
    if len(obs) != len(following):
        return Verdict(not is_named, is_sure=is_named)
    if not (going := _going_on(head, layout)).any():
        return Verdict(True, is_sure=True)

    match = _match(head, obs[0], following[0], going)
    if match.chained > _MOSTLY or (match.known > _MOSTLY and not is_named):
        return Verdict(True, is_sure=True)
    is_a_rivals = any(_match(head, n, following[0], going).chained > _MOSTLY for n in rivals[:1])
    if is_named and (is_a_rivals or not match.is_alike):
        return Verdict(False, is_sure=True)
    return Verdict(not is_named or match.is_measured or match.known > _HARDLY, is_sure=False)


def doubt(layout: Layout, verdict: Verdict) -> str:
    following, obs = listed(layout.next_obs), listed(layout.obs)
    taken = "was taken for" if verdict.is_next else "was ignored, and may be"
    return (
        f"{following} {taken} the next observation, but it seldom matches {obs} in the row after. "
        f"If it is that, give --next-obs {','.join(layout.next_obs)}; if not, --next-obs ''."
    )


def _is_nested(head: Table, name: str) -> bool:
    return isinstance(attempt(lambda: head.column(name).first()), list | dict)


def _going_on(head: Table, layout: Layout) -> Flags:
    going = ~absent(head.column(layout.next_obs[0]), ())
    for name in layout.terminated:
        ended = attempt(head.column(name).flags)
        going &= True if ended is None else ~ended
    return going


def _match(head: Table, obs: str, following: str, going: Flags) -> Match:
    columns = head.column(obs), head.column(following).filter(going)
    numbers = [attempt(column.numbers) for column in columns]
    kinds = list(map(_kind, numbers))
    is_text = "text" in kinds
    here, there = (attempt(column.ids) for column in columns) if is_text else numbers
    if here is None or there is None:
        return Match(0, 0, is_alike=False, is_measured=False)
    after = np.flatnonzero(going[:-1]) + 1
    chained = np.mean(there[: len(after)] == here[after]) if len(after) else 0
    known = np.isin(there, here).mean()
    return Match(float(chained), float(known), kinds[0] == kinds[1], kinds[1] == "fractions")


def _kind(numbers: Any) -> str:
    if numbers is None:
        return "text"
    if np.isin(numbers, (0, 1)).all():
        return "flags"
    return "fractions" if (np.floor(numbers) < numbers).any() else "whole"
