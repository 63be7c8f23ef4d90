"""Doubts about columns that were ignored: those that look like an id, a count or an end flag.

A name only makes a column a suspect. It gets a warning if its cells show that it would matter.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from tdserve.arrays import NO_EPISODE, Flags, Floats, Ints, Labels
from tdserve.errors import InvalidData
from tdserve.formats.dates import Clock
from tdserve.formats.ids import UNREADABLE
from tdserve.formats.names import plain
from tdserve.formats.roles import DONE
from tdserve.formats.table import Column
from tdserve.pushing.cells import absent
from tdserve.pushing.endings import ENDED, LAST, has
from tdserve.pushing.plan import Plan
from tdserve.pushing.sample import Sample, Steps, decoded
from tdserve.pushing.suspects import (
    flag_option,
    names_count,
    names_id,
    names_owner,
    names_time,
    words_of,
)


def doubt_unused(sample: Sample, plan: Plan, *, headed: bool, traced: bool) -> Iterator[str]:
    unused = sample.unused
    if plan.pairs_rows and plan.named.get("episode") != ():
        ids = [name for name in unused if not headed or names_id(name)]
        yield from _ids(sample, plan, ids, headed)
    clocks = [name for name in unused if not headed or names_time(name)]
    if plan.pairs_rows and plan.chosen["time"]:
        yield from _tied_times(sample, plan.chosen["time"][0], list(filter(names_time, clocks)))
    elif (plan.pairs_rows or traced) and "time" not in plan.named:
        yield from _times(sample, clocks)
    for name, pieces in unused.items():
        option = flag_option(name)
        if plain(name) in DONE.split() and plan.layout.terminated:
            option = "truncated"  # Beside the true ends, what it adds is the time limits.
        if option == "mask":
            yield from _mask(sample, plan, name, pieces)
        elif option and option not in plan.named:
            flags = decoded(pieces, _flags)
            if flags is not None and (finding := _flag_finding(sample, plan, flags, option)):
                yield (
                    f"{name!r} was ignored, but it looks like a flag that {finding}. If it is, "
                    f"give --{option} {name}; if not, --{option} {_own(plan, option)}."
                )


def _mask(sample: Sample, plan: Plan, name: str, pieces: list[Column]) -> Iterator[str]:
    goes_on = None if "mask" in plan.named else decoded(pieces, lambda column: column.flags())
    if (
        goes_on is not None
        and goes_on.any()
        and (~goes_on & ~has(sample.marks, ENDED | LAST)).any()
    ):
        yield (
            f"{name!r} was ignored, but it looks like a mask that is 0 where an episode ends. If "
            f"it is, give --discount-mask {name}; if not, --discount-mask ''."
        )


def _own(plan: Plan, role: str) -> str:
    return ",".join(plan.roles.get(role, ())) or "''"


def _ids(sample: Sample, plan: Plan, names: list[str], headed: bool) -> Iterator[str]:
    for name in names:
        ids = decoded(sample.unused[name], lambda column: column.ids())
        if ids is None or (ids == UNREADABLE).any() or not _parts_episodes(sample, ids):
            continue
        # Where the user has said whose the rows are, or has no names, only whole runs count.
        is_named = (
            headed
            and "episode" not in plan.named
            and (names_owner(name) or not plan.layout.episode)
        )
        if is_named or _comes_in_runs(sample, plan, ids):
            both = ",".join([name, *plan.layout.episode])
            rest = "" if "episode" in plan.named else f"; if not, --episode {_own(plan, 'episode')}"
            yield (
                f"{name!r} was ignored, so rows that differ in it were paired. If it tells "
                f"episodes apart, give --episode {both}{rest}."
            )


def _parts_episodes(sample: Sample, ids: Ints) -> bool:
    """Whether ids recur, change within what was taken for an episode, and are not the states."""
    earlier, later = sample.paired
    given = (ids[earlier] != NO_EPISODE) & (ids[later] != NO_EPISODE)
    kinds = _distinct(ids)
    if not (given & (ids[earlier] != ids[later])).any() or kinds > 0.95 * len(ids):
        return False
    obs = sample.part.batch.obs
    return not (
        isinstance(obs, Labels) and kinds == _distinct(obs.codes) == _distinct(ids, obs.codes)
    )


def _comes_in_runs(sample: Sample, plan: Plan, ids: Ints) -> bool:
    """Whether each id has one stretch of the file that holds episodes, as a game holds drives."""
    stretches = 1 + np.count_nonzero(np.diff(ids))
    holds_several = _distinct(ids, sample.part.keys["episode"]) > _distinct(ids)
    return bool(stretches == _distinct(ids)) and (holds_several or not plan.layout.episode)


def _distinct(*columns: Ints) -> int:
    ordered = np.stack(columns)[:, np.lexsort(columns)]
    return 1 + int((ordered[:, 1:] != ordered[:, :-1]).any(axis=0).sum())


def _times(sample: Sample, names: list[str]) -> Iterator[str]:
    """Other dates, such as of shipping, are not in doubt once one column shows the order."""
    found = {name: _backwards(name, sample.unused[name], sample.paired) for name in names}
    for name, count in found.items():
        if count and (names_count(name) or 0 not in found.values()):
            yield (
                f"{name!r} was ignored, but it goes backwards within an episode, at {count:,} of "
                f"{len(sample.paired.earlier):,} steps. If the rows are out of order, give --time "
                f"{name}. If it starts again for each episode, name their ids with --episode. If "
                "all is well, give --time ''."
            )


def _tied_times(sample: Sample, used: str, names: list[str]) -> Iterator[str]:
    """A date leaves a day's rows in the file's order, which a time of day may contradict."""
    times = sample.part.keys["time"]
    ties = sample.paired.where(times[sample.paired.earlier] == times[sample.paired.later])
    for name in names:
        is_finer = names_count(name) or words_of(name) in (["time"], ["timestamp"], ["ts"])
        if is_finer and _backwards(name, sample.unused[name], ties):
            yield (
                f"{name!r} was ignored, but it goes backwards among rows that tie in {used!r}. "
                "With --sql, join the two into one time, or leave it out."
            )


def _backwards(name: str, pieces: list[Column], steps: Steps) -> int | None:
    """How often a column of times goes back, or None if it is no such column."""
    if (read := _as_times(pieces)) is None:
        return None
    times, dated = read
    if not (changes := times[steps.later] - times[steps.earlier]).any():
        return None
    back = int(np.count_nonzero(changes < 0))
    words = words_of(name)
    if names_count(name):
        return back
    if not names_time(name):
        return back if np.mean(changes == 1) > 0.8 else None
    if len(words) > 1 and not dated and times.min() < 1e8:  # As a `response_time` is.
        return None
    return back if back > 0.01 * len(changes) else 0  # A clock is set back now and then.


def _as_times(pieces: list[Column]) -> tuple[Floats, bool] | None:
    """And whether they are dates. If days could be months, the order that goes back least wins."""
    best, fewest = None, np.inf
    for order in (None, "dmy", "mdy"):
        clock = Clock(order)
        with suppress(InvalidData):
            for piece in pieces:
                clock.survey(piece)
        if (times := decoded(pieces, clock.read)) is not None:
            if (back := int(np.count_nonzero(np.diff(times) < 0))) < fewest:
                best, fewest = (times, clock.dated), back
            if order is None:
                break
    return best


def _flags(column: Column) -> Flags:
    given = ~absent(column)
    flags = np.zeros(len(given), np.bool_)
    flags[given] = column.filter(given).flags()
    return flags


def _flag_finding(sample: Sample, plan: Plan, flags: Flags, option: str) -> str | None:
    earlier, later = sample.paired
    if not (flags[earlier] != flags[later]).any():
        return None  # It describes whole episodes, as `churned` may on each of a customer's rows.
    if option == "first":
        is_inside = plan.pairs_rows and flags[later].any()
        return "starts episodes, and it is set in the middle of some" if is_inside else None
    if flags[earlier].any() and (option == "terminated" or plan.pairs_rows):
        return "ends episodes, and it is set on rows that were taken to go on"
    unflagged = ~has(sample.marks, ENDED | LAST)
    is_last = np.ones(len(flags), np.bool_)
    is_last[earlier] = False
    is_last[-1] &= flags[-1] or not sample.is_partial
    terminates = plan.ends_terminate and plan.file_ends_episodes
    # Last rows that were taken for the one kind of end, though the flag says the other.
    says_terminated = flags == (option == "terminated")
    differs = is_last & unflagged & (~says_terminated if terminates else flags & says_terminated)
    taken = "terminated" if terminates else "cut off"
    return f"says how episodes end, and all were taken as {taken}" if differs.any() else None
