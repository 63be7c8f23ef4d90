"""Which columns say where episodes start and end, as the usual libraries name them."""

import re
from typing import NamedTuple

from tdserve.cli.push.cells import attempt
from tdserve.cli.push.matching import NEXT, Names
from tdserve.formats.names import plain, plays
from tdserve.formats.roles import DONE
from tdserve.formats.table import Table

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


def find_markers(head: Table, free: Names) -> dict[str, Names]:
    """Flags on first and last rows. A date called `episode_start` is no flag."""
    return {
        role: tuple(n for n in free if pattern.fullmatch(plain(n)) and _is_flag(head, n))[:1]
        for role, pattern in _MARKERS.items()
    }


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
        cut = tuple(name for name in cut if not _TIME_LIMITS.fullmatch(spelt[name]))
    if max(map(len, (done, ended, cut))) > 1:
        return Ends({})  # The layout says which two clash.

    doubts: tuple[str, ...] = ()
    if done and ended and not cut and not given.keys() & {"terminated", "truncated"}:
        if spelt[ended[0]] == "terminal":  # SCOPE-RL's is a time limit.
            doubts = () if "pscore" in map(plain, free) else (_time_limit(done[0], ended[0]),)
            ended, cut = (), ended
        else:
            cut = done  # Where both are set, terminated overrules it.
    elif not (is_nested or (done and ended) or (cut and not plays(cut[0], "truncated"))):
        return Ends({})
    return Ends({"terminated": ended or done, "truncated": cut}, doubts)


def _time_limit(done: str, terminal: str) -> str:
    return (
        f"{terminal!r} beside {done!r} was taken for a time limit, as SCOPE-RL means it. Confirm "
        f"that with --truncated {terminal} or, if it marks the true ends, give --terminated "
        f"{terminal} --truncated {done}."
    )


def _is_end(name: str) -> bool:
    is_limit = _TIME_LIMITS.fullmatch(plain(name)) is not None
    return is_limit or plays(name, "terminated") or plays(name, "truncated")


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
