"""How to read a file, as decided from the options and its first rows."""

import math
from dataclasses import dataclass
from typing import Literal

from tdserve.arrays import AS_LOGGED, Policy
from tdserve.errors import InvalidData
from tdserve.formats.names import Layout, find_layout, listed, plain, plays
from tdserve.formats.table import Table
from tdserve.pushing import boundaries, successors
from tdserve.pushing.matching import NEXT, Names, find, matches, option, with_twins
from tdserve.pushing.options import Options
from tdserve.pushing.policy_columns import (
    completed,
    doubt_ignored,
    require_columns,
    with_policy_columns,
)

FLAGS = ("terminated", "truncated", "first", "last")
_TITLES = {
    "obs": "observation",
    "next_obs": "next observation",
    "mask": "discount mask",
    "next_action": "next action",
    "first": "first row",
    "last": "last row",
}


class MissingRole(InvalidData):
    """It has the `roles` that were found, so that a person need only add to them."""

    def __init__(self, role: str, names: Names, roles: dict[str, Names]) -> None:
        detail = f"There is no {role} column among {listed(names)}. Name it with {option(role)}"
        constant = ", or give a number, such as --reward 1" * (role == "reward")
        super().__init__(f"{detail}{constant}.")
        self.roles = roles


@dataclass(frozen=True)
class Needs:
    """What the session asks of a file."""

    fields: Names = ()
    """The names of an observation's parts, in order, where it has names."""
    timed: bool = False
    policy: Policy = AS_LOGGED
    finds_actions: bool = False
    """Whether the policy's actions are still to be found in the file."""


@dataclass(frozen=True)
class Plan:
    names: Names
    named: dict[str, Names]
    """The roles that options gave out."""
    chosen: dict[str, Names]
    """Those and the guesses that hold for the whole file. Rows may spell the rest their own way."""
    layout: Layout
    constant: float | None
    """The reward, where an option gives a number in place of a column."""
    episode_end: Literal["terminated", "truncated"] | None
    doubts: tuple[str, ...]
    policy: Policy

    @property
    def pairs_rows(self) -> bool:
        return not self.layout.next_obs

    @property
    def is_marked(self) -> bool:
        return bool(self.chosen["first"] or self.chosen["last"])

    @property
    def roles(self) -> dict[str, Names]:
        return _roles(self.layout, self.chosen)

    @property
    def ends_terminate(self) -> bool:
        """Whether an episode's last row is terminated, where no flag says."""
        if self.episode_end:
            return self.episode_end == "terminated"
        return self.pairs_rows and not self.layout.terminated

    @property
    def file_ends_episodes(self) -> bool:
        """Whether the last row of an id is an episode's end, and not just where the log stops."""
        ids = self.layout.episode
        if self.episode_end:
            return bool(ids) or self.is_marked
        are_streams = "episode" not in self.named and all(map(boundaries.is_environment, ids))
        return bool(ids) and not (are_streams or self.chosen["last"])

    @property
    def gaps_terminate(self) -> bool:
        """Whether a row with a blank next observation is its episode's last."""
        return not (self.pairs_rows or self.layout.terminated) and self.ends_terminate

    @property
    def sparse_flags(self) -> list[str]:
        """The flags that are often written only where they are set, so a blank is false."""
        limits = [name for name in self.layout.truncated if boundaries.is_time_limit(name)]
        return [*self.chosen["first"], *self.chosen["last"], *limits]

    def columns(self, layout: Layout, *roles: str) -> list[str]:
        """Those of a table's `layout`, which lacks the roles that only `push` has."""
        by_role = layout.columns | self.chosen
        return [name for role in roles for name in by_role[role]]

    def layout_of(self, table: Table) -> Layout:
        """Times are read apart from the other roles, as only the whole column shows their form."""
        chosen = {"order" if role == "time" else role: n for role, n in self.chosen.items()}
        return with_policy_columns(find_layout(table.names, chosen), self.policy, self.named)

    def describe(self) -> str:
        roles = {_TITLES.get(role, role): listed(names) for role, names in self.roles.items()}
        if self.constant is not None:
            roles["reward"] = f"{self.constant:g} on every row"
        return f"Columns: {'; '.join(f'{role} {names}' for role, names in roles.items())}."


def make_plan(head: Table, options: Options, needs: Needs) -> Plan:
    names = head.names
    constant = _constant(options.columns.get("reward"), names)
    named = {
        role: (text,) if role == "reward" and constant is not None else find(role, text, names)
        for role, text in options.columns.items()
    }
    named = completed(named, options.columns, names, needs.policy)
    named, doubts = _observations(named, names, needs.fields)

    def free() -> Names:
        taken = {name for columns in chosen.values() for name in columns}
        return tuple(name for name in names if name not in taken)

    chosen = dict(named)
    ends = boundaries.find_ends(head, free(), named)
    chosen = ends.columns | chosen
    chosen.setdefault("episode", boundaries.find_ids(head, free()))
    chosen = boundaries.find_markers(head, free(), chosen["episode"], "episode" in named) | chosen
    times = tuple(name for name in free() if needs.timed and plays(name, "time"))
    chosen = {"time": times[:1], "mask": ()} | chosen
    rewards = [name for name in free() if plays(NEXT.sub("", name), "reward")]
    if len(rewards) == 1 and not plays(rewards[0], "reward"):
        chosen.setdefault("reward", (rewards[0],))

    layout = find_layout(names, chosen)
    for role, found in (("obs", layout.obs), ("reward", layout.reward)):
        if not found:
            raise MissingRole(role, names, _roles(layout, chosen))
    doubts += ends.doubts + _nested_reward(layout, named)
    if layout.next_obs and "next_obs" not in named:
        verdict = successors.judge(head, layout, is_named="obs" in named)
        doubts += () if verdict.is_sure else (successors.doubt(layout, verdict),)
        layout = layout if verdict.is_next else find_layout(names, chosen | {"next_obs": ()})
    if not layout.next_obs:
        chosen["next_obs"] = ()
    layout = with_policy_columns(layout, needs.policy, named)
    require_columns(layout, needs.policy, names)
    doubts += tuple(doubt_ignored(layout, needs.policy, named))
    return Plan(names, named, chosen, layout, constant, options.episode_end, doubts, needs.policy)


def _constant(text: str | None, names: Names) -> float | None:
    if not text or text in names:
        return None
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _roles(layout: Layout, chosen: dict[str, Names]) -> dict[str, Names]:
    return {role: names for role, names in (layout.columns | chosen).items() if names}


def _observations(
    named: dict[str, Names], names: Names, fields: Names
) -> tuple[dict[str, Names], tuple[str, ...]]:
    """With the twins of the observation's columns, and both in the order of the `fields`."""
    if fields and "obs" not in named:
        has_all = all(any(matches(name, field) for name in names) for field in fields)
        if has_all or not any(plays(name, "obs") and name not in fields for name in names):
            named = named | {"obs": tuple(_field(field, names) for field in fields)}
    if "obs" in named and "next_obs" not in named:
        named = named | with_twins(named["obs"], names)
    obs = named.get("obs", ())
    if len(obs) != len(fields) or len(obs) < 2:
        return named, ()
    places = {key: at for spell in (plain, str) for at, key in enumerate(map(spell, obs))}
    order = [places.get(field, places.get(plain(field), -1)) for field in fields]
    if sorted(order) != list(range(len(obs))):
        return named, (
            f"The columns {listed(obs)} were taken, in that order, for the session's "
            f"{listed(fields)}. If that is wrong, rename them with --sql.",
        )
    both = (role for role in ("obs", "next_obs") if len(named.get(role, ())) == len(obs))
    return named | {role: tuple(named[role][at] for at in order) for role in both}, ()


def _field(field: str, names: Names) -> str:
    for name in [field] if field in names else [name for name in names if matches(name, field)]:
        return name
    raise InvalidData(
        f"The session's features need a column {field!r}, but the columns are {listed(names)}. "
        "Name the observation with --obs."
    )


def _nested_reward(layout: Layout, named: dict[str, Names]) -> tuple[str, ...]:
    nested = [n for n in layout.ignored if n.startswith("next.") and plays(n[5:], "reward")]
    if not nested or "reward" in named:
        return ()
    return (
        f"The reward is {layout.reward[0]!r}, but TorchRL keeps a step's own in {nested[0]!r}. "
        "Name the right one with --reward.",
    )
