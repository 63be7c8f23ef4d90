"""The names by which an ignored column may be an id, a count, a time or a flag."""

import re

from tdserve.pushing.boundaries import is_id

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_]+")
_ID_ENDINGS = "id ids uuid guid uid no nr num number idx index key code name"
_OWNERS = (
    "user customer client cust account acct visitor member person subscriber patient subject "
    "participant student player game match drive inning possession session visit journey trip "
    "case ticket conversation unit engine machine asset device vehicle robot run trial rollout "
    "seed simulation sim replicate env environment worker agent actor series sequence entity "
    "shopper buyer guest caller learner employee driver household "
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


def words_of(name: str) -> list[str]:
    return [word.casefold() for word in _WORDS.findall(name)] or [""]


def _is_among(word: str, words: str) -> bool:
    return word in words.split()


def names_owner(name: str) -> bool:
    """`user`, `user_id` or `userid`, but not `user_age`."""
    words = words_of(name)
    stem = words[-2] if len(words) > 1 and _is_among(words[-1], _ID_ENDINGS) else words[-1]
    is_whole = len(words) == 1 or stem != words[-1]
    stems = (stem, stem.removesuffix("id"), stem.removesuffix("name"))
    return is_id(name) or (is_whole and any(_is_among(stem, _OWNERS) for stem in stems))


def names_id(name: str) -> bool:
    words = words_of(name)
    is_other = any(_is_among(word, _NOT_OWNERS) for word in words)
    return names_owner(name) or (words[-1] in ("id", "uuid", "guid", "uid") and not is_other)


def names_count(name: str) -> bool:
    words = words_of(name)
    return _is_among("".join(words), _COUNTS) or words[-1] in ("step", "timestep", "cycle")


def names_time(name: str) -> bool:
    last = words_of(name)[-1]
    return names_count(name) or _is_among(last, _CLOCKS) or last == "at"


def flag_option(name: str) -> str | None:
    words = words_of(name)
    if _is_among("".join(words), _MASKS):
        return "mask"
    if words[0] in ("not", "non", "no"):
        return None
    for option, spellings in (("terminated", _ENDS), ("truncated", _CUTS), ("first", _STARTS)):
        if _is_among(words[-1], spellings) or _is_among("".join(words), spellings):
            return option
    return None


def is_suspect(name: str, headed: bool) -> bool:
    return not headed or names_id(name) or names_time(name) or flag_option(name) is not None
