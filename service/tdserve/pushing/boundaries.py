"""Which columns say where episodes start and end, as the usual libraries name them."""

import re
from typing import NamedTuple

import numpy as np

from tdserve.formats.ids import combined
from tdserve.formats.names import plain, plays
from tdserve.formats.roles import DONE
from tdserve.formats.table import Table
from tdserve.pushing.cells import attempt, flagged
from tdserve.pushing.matching import NEXT, Names

_EPISODE = re.compile(r"(episode|trajectory|traj|ep)(s|id|ids|idx|index|no|num|number)?")
_ENVIRONMENT = re.compile(r"env(id|ids|idx|index)")
_OTHER_IDS = ("epsid", "collectortrajids")
_TIME_LIMITS = re.compile(r"(infos?/?)?timelimittruncated")
_MARKERS = {
    "first": re.compile(r"(episode|ep)starts?|is(first|init|firststep)|firststep|newepisode"),
    "last": re.compile(r"episode(ends?|terminals|done)|islast(step)?|laststep|endofepisode"),
}


class Ends(NamedTuple):
    columns: dict[str, Names]
    """Only the roles that the names alone would not give."""
    doubts: tuple[str, ...] = ()


def is_episode(name: str) -> bool:
    """Whether the first release took this name for the episodes."""
    return _EPISODE.fullmatch(plain(name)) is not None


def is_environment(name: str) -> bool:
    """An environment's rows are one stream, which does not end where the file does."""
    return _ENVIRONMENT.fullmatch(plain(name)) is not None


def is_id(name: str) -> bool:
    return is_episode(name) or is_environment(name) or plain(name) in _OTHER_IDS


def is_boundary(name: str) -> bool:
    """Whether a column may be needed to find the episodes."""
    bare = NEXT.sub("", name)
    marks = any(pattern.fullmatch(plain(name)) for pattern in _MARKERS.values())
    return marks or is_id(name) or _is_end(bare) or plays(bare, "reward")


def is_time_limit(name: str) -> bool:
    """As old versions of Gym gave it, in `info`."""
    return _TIME_LIMITS.fullmatch(plain(name)) is not None


def find_ids(head: Table, free: Names) -> Names:
    """Beside a column that is plainly named for the episodes, only an environment's adds to it."""
    others = is_environment if any(map(is_episode, free)) else is_id
    return tuple(n for n in free if is_episode(n) or (others(n) and _is_whole(head, n)))


def find_markers(head: Table, free: Names, ids: Names, are_named: bool) -> dict[str, Names]:
    """Flags on first and last rows. A date called `episode_start` is no flag.

    Beside ids that are not streams, a flag such as `is_first` may mean a first visit. So it must
    agree with them, and it adds nothing to those that are named for the episodes.
    """
    found = {}
    for role, pattern in _MARKERS.items():
        names = [n for n in free if pattern.fullmatch(plain(n)) and _is_flag(head, n)][:1]
        if not all(map(is_environment, ids)):
            names = [n for n in names if are_named and _agrees(head, n, ids, role)]
        found[role] = tuple(names)
    return found


def _agrees(head: Table, name: str, ids: Names, role: str) -> bool:
    """Whether the flag is on every id's first row or, as these may be cut off, on most last."""
    columns = attempt(lambda: {id_name: head.column(id_name).ids() for id_name in ids})
    if columns is None:
        return False
    direction = slice(None, None, 1 if role == "first" else -1)
    _, outermost = np.unique(combined(columns)[direction], return_index=True)
    flags = flagged(head, [name], len(head.column(name)))[direction]
    return bool(flags[outermost].all() if role == "first" else flags[outermost].mean() >= 0.5)


def _is_whole(head: Table, name: str) -> bool:
    return attempt(lambda: not head.column(name).missing().any()) is not False


def find_ends(head: Table, free: Names, given: dict[str, Names]) -> Ends:
    """The `terminated` and `truncated` columns among those still `free`."""
    own = [name for name in free if _is_end(name)]
    nested = [n for n in free if n not in own and _is_end(NEXT.sub("", n)) and _is_flag(head, n)]
    # TorchRL's own flags say that the row is already past the end, so they are never set.
    is_nested = bool(nested) and not any(_is_ever_set(head, name) for name in own)
    spelt = {name: plain(NEXT.sub("", name)).lstrip("/") for name in (nested if is_nested else own)}
    done = tuple(name for name, word in spelt.items() if word in DONE.split())
    ended = tuple(n for n, word in spelt.items() if plays(word, "terminated") and n not in done)
    cut = tuple(name for name in spelt if name not in done + ended)
    if len(cut) > 1:
        cut = tuple(name for name in cut if not is_time_limit(name))
    if max(map(len, (done, ended, cut))) > 1:
        return Ends({})  # The layout says which two clash.

    doubts: tuple[str, ...] = ()
    if done and ended and not cut and not given.keys() & {"terminated", "truncated"}:
        if spelt[ended[0]] == "terminal":  # SCOPE-RL's is a time limit.
            doubts = () if "pscore" in map(plain, free) else (_time_limit(done[0], ended[0]),)
            ended, cut = (), ended
        else:
            cut = done  # Where both are set, terminated overrules it.
    # Where the names alone give the roles, each part of the file may spell them in its own way.
    is_plain = not (is_nested or (done and ended) or any(map(is_time_limit, cut)))
    is_plain = is_plain and not (cut and cut[0] in own and not plays(cut[0], "truncated"))
    return Ends({}) if is_plain else Ends({"terminated": ended or done, "truncated": cut}, doubts)


def _time_limit(done: str, terminal: str) -> str:
    return (
        f"{terminal!r} beside {done!r} was taken for a time limit, as SCOPE-RL means it. Confirm "
        f"that with --truncated {terminal} or, if it marks the true ends, give --terminated "
        f"{terminal} --truncated {done}."
    )


def _is_end(name: str) -> bool:
    return is_time_limit(name) or plays(name, "terminated") or plays(name, "truncated")


def _is_flag(head: Table, name: str) -> bool:
    """A row that holds only the last observation leaves its flags blank."""

    def given() -> object:
        column = head.column(name)
        present = column.filter(~column.missing())
        return present.flags() if len(present) else None

    return attempt(given) is not None


def _is_ever_set(head: Table, name: str) -> bool:
    flags = attempt(lambda: head.column(name).flags())
    return flags is None or bool(flags.any())
