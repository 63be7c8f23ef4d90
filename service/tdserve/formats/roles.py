"""The roles that a column can play: how each is spelt, what it holds, and what its absence means.

An optional column of numbers needs an entry here, a field of the same name in `Columns`, and one in
`BLANKS`. It is then found, checked, joined, pushed and logged like the others.
"""

import math
from typing import Literal, NamedTuple

from tdserve.arrays import Columns, Events


class Role(NamedTuple):
    type: Literal["observation", "number", "flag", "id", "time"]
    spellings: str
    """Compared without letter case, spaces or punctuation, so `nextstate` is `Next State` too."""
    default: Literal["false", "blank"] | None = None
    """What the rows hold where there is no such column; with None, there must be one.

    A column whose default is blank is optional. It may have empty cells too.
    """
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """The least and the greatest that an optional number may be."""
    advice: str = ""
    """What to do about a column that must be there, and is not."""


_OBS = "obs observation observations state states s feature features"
# Spellings of `terminated` that are set on a truncated row as well.
DONE = "done dones isdone"

ROLES = {
    "obs": Role(
        "observation",
        _OBS,
        advice="Name it 'obs' or 'state', or spread a vector over 'obs_0', 'obs_1', and so on.",
    ),
    "reward": Role("number", "reward rewards r", advice="Name it 'reward'."),
    "next_obs": Role(
        "observation",
        "sp s' newobs newstate " + " ".join(f"next{s} {s}next" for s in _OBS.split()),
        advice="Name it 'next_obs' or 'next_state'; only a terminated row can do without.",
    ),
    "terminated": Role(
        "flag",
        f"terminated terminateds termination terminations terminal terminals {DONE} "
        "isterminal isterminated",
        default="false",
    ),
    "truncated": Role(
        "flag",
        "truncated truncateds truncation truncations timeout timeouts istruncated",
        default="false",
    ),
    "discount": Role("number", "discount discounts", default="blank", bounds=(0, 1)),
    "episode": Role(
        "id",
        "episode episodeid epsid trajectory envid",
        default="blank",
        advice="Give every row an 'episode', as text or an integer; for a single stream, any "
        "constant will do.",
    ),
    "time": Role(
        "time",
        "time",
        default="blank",
        advice="With period or episode_timeout, every event needs a 'time': a number, or ISO 8601 "
        "text.",
    ),
}

# Their spellings. These are roles only in a session that asks for them; see `policy_names`.
POLICY_ROLES = {
    "ratio": "ratio",
    "target_prob": "targetprob",
    "action_prob": "actionprob pscore propensity",
    "action_logp": "actionlogp",
    "action": "action actions",
    "action_probs": "actionprobs",
    "next_action": "nextaction nextactions",
    "next_action_probs": "nextactionprobs",
}

OF_TRANSITIONS, OF_EVENTS = Columns.names(), Events.names()
OPTIONAL_NUMBERS = tuple(
    name for name, role in ROLES.items() if role.type == "number" and role.default
)
# Only these may be spread over several columns.
OBSERVATIONS = tuple(name for name, role in ROLES.items() if role.type == "observation")
