"""Doubts about columns that were ignored: those that look like an id, a count or an end flag.

A name only makes a column a suspect. It gets a warning if its cells show that it would matter.
"""

import re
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
from tdserve.pushing.boundaries import is_id
from tdserve.pushing.cells import absent
from tdserve.pushing.endings import ENDED, LAST, has
from tdserve.pushing.plan import Plan
from tdserve.pushing.sample import Sample, Steps, decoded

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_]+")
_ID_ENDINGS = "id ids uuid guid uid no nr num number idx index key code name"
_OWNERS = (
    "user customer client cust account acct visitor member person subscriber patient subject "
    "participant student player game match drive inning possession session visit journey trip "
    "case ticket conversation unit engine machine asset device vehicle robot run trial rollout "
    "seed simulation sim replicate env environment worker agent actor series sequence entity "
    "loan store stay admission cookie episode ep eps traj trajectory"
)
_NOT_OWNERS = "action state obs event item product page type status step row next category"
_COUNTS = (
    "step t timestep timesteps cycle tick frame turn seq stepcount stepindex stepnumber stepid"
)
_CLOCKS = "time timestamp ts datetime date day week period year round"
_ENDS = (
    "done dones terminal terminals terminated terminateds termination terminations end ends ended "
    "over gameover finished final last dead died death failed failure churn churned absorbed eos"
)
_CUTS = "truncated truncateds truncation truncations timeout timeouts timelimit censored"
_MASKS = "mask masks notdone notdones notterminal nonterminal nonterminals nextnonterminal"
_STARTS = "first start starts begin reset init"


def _words(name: str) -> list[str]:
    return [word.casefold() for word in _WORDS.findall(name)] or [""]


def _is_among(word: str, words: str) -> bool:
    return word in words.split()


def _names_owner(name: str) -> bool:
    """`user`, `user_id` or `userid`, but not `user_age`."""
    words = _words(name)
    stem = words[-2] if len(words) > 1 and _is_among(words[-1], _ID_ENDINGS) else words[-1]
    is_whole = len(words) == 1 or stem != words[-1]
    stems = (stem, stem.removesuffix("id"), stem.removesuffix("name"))
    return is_id(name) or (is_whole and any(_is_among(stem, _OWNERS) for stem in stems))


def _names_id(name: str) -> bool:
    words = _words(name)
    is_other = any(_is_among(word, _NOT_OWNERS) for word in words)
    return _names_owner(name) or (words[-1] in ("id", "uuid", "guid", "uid") and not is_other)


def _names_count(name: str) -> bool:
    words = _words(name)
    return _is_among("".join(words), _COUNTS) or words[-1] in ("step", "timestep", "cycle")


def _names_time(name: str) -> bool:
    last = _words(name)[-1]
    return _names_count(name) or _is_among(last, _CLOCKS) or last == "at"


def _flag_option(name: str) -> str | None:
    words = _words(name)
    if _is_among("".join(words), _MASKS):
        return "mask"
    if words[0] in ("not", "non", "no"):
        return None
    for option, spellings in (("terminated", _ENDS), ("truncated", _CUTS), ("first", _STARTS)):
        if _is_among(words[-1], spellings) or _is_among("".join(words), spellings):
            return option
    return None


def is_suspect(name: str, headed: bool) -> bool:
    return not headed or _names_id(name) or _names_time(name) or _flag_option(name) is not None


def doubt_unused(sample: Sample, plan: Plan, *, headed: bool, traced: bool) -> Iterator[str]:
    unused = sample.unused
    if plan.pairs_rows and plan.named.get("episode") != ():
        ids = [name for name in unused if not headed or _names_id(name)]
        yield from _ids(sample, plan, ids, headed)
    clocks = [name for name in unused if not headed or _names_time(name)]
    if plan.pairs_rows and plan.chosen["time"]:
        yield from _tied_times(sample, plan.chosen["time"][0], list(filter(_names_time, clocks)))
    elif (plan.pairs_rows or traced) and "time" not in plan.named:
        yield from _times(sample, clocks)
    for name, pieces in unused.items():
        option = _flag_option(name)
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
            and (_names_owner(name) or not plan.layout.episode)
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
        if count and (_names_count(name) or 0 not in found.values()):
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
        is_finer = _names_count(name) or _words(name) in (["time"], ["timestamp"], ["ts"])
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
    words = _words(name)
    if _names_count(name):
        return back
    if not _names_time(name):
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
