"""What the user asked for, and the columns of a file that it comes to."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from tdserve.errors import InvalidData, InvalidRequest
from tdserve.formats.names import Layout, find_layout, has_role, listed, plain
from tdserve.formats.roles import OBSERVATIONS

_NEXT = re.compile(r"^next[\s_.-]*|[\s_.-]*next$", re.IGNORECASE)
_EPISODE = re.compile(r"(episode|trajectory|traj|ep)(s|id|ids|idx|index|no|num|number)?")


class Plan(NamedTuple):
    """How to read a file, as decided from its first rows."""

    layout: Layout
    chosen: dict[str, tuple[str, ...]]
    """The roles that options gave out; later rows may spell the others in their own way."""
    ends_terminate: bool

    @property
    def pairs_rows(self) -> bool:
        return not self.layout.next_obs


@dataclass(frozen=True)
class Options:
    discount: float | None
    algorithm: str | None
    features: str | None
    columns: dict[str, str]
    """For each role that an option names, its text."""
    episode_end: str | None
    encoding: str | None
    again: bool
    trace_decay: float | None = None
    terminal_states: str | None = None
    half_life: float | None = None

    def settings(self) -> dict[str, Any]:
        """Those that were given, other than the features, as a session spells them."""
        labels = [label.strip() for label in (self.terminal_states or "").split(",")]
        settings = {
            "discount": self.discount,
            "algorithm": self.algorithm,
            "trace_decay": self.trace_decay,
            "half_life": self.half_life,
            "terminal_states": sorted(set(labels) - {""}) or None,
        }
        return {name: value for name, value in settings.items() if value is not None}

    def wants(self, name: str) -> bool:
        patterns = (part for text in self.columns.values() for part in (text, *text.split(",")))
        spellings = (name, _NEXT.sub("", name))
        return (
            has_role(name)
            or _is_episode(name)
            or any(_matches(s, p) for p in patterns for s in spellings)
        )

    def plan(self, names: tuple[str, ...]) -> Plan:
        chosen = {role: _find(role, text, names) for role, text in self.columns.items()}
        if "obs" in chosen and "next_obs" not in chosen:
            chosen |= _with_successors(chosen["obs"], names)
        layout = find_layout(names, chosen)
        for role, found in (("obs", layout.obs), ("reward", layout.reward)):
            if not found:
                raise InvalidData(
                    f"There is no {role} column among {listed(names)}. Name it with --{role}."
                )
        unused = (*layout.episode, *layout.ignored)
        if layout.next_obs:
            ids = tuple(name for name in unused if name in layout.episode or _is_episode(name))
            chosen.setdefault("episode", ids)
            return Plan(find_layout(names, chosen), chosen, ends_terminate=False)
        # Here ids change the transitions, so a name such as `env_id` has to be asked for.
        ids = tuple(name for name in names if name in unused and _is_episode(name))
        if len(ids) > 1 and "episode" not in chosen:
            raise InvalidData(f"Choose one or more of {listed(ids)} with --episode.")
        chosen = {"episode": ids} | chosen | {"next_obs": ()}
        end = self.episode_end or ("truncated" if layout.terminated else "terminated")
        return Plan(find_layout(names, chosen), chosen, end == "terminated")


def _find(role: str, text: str, names: tuple[str, ...]) -> tuple[str, ...]:
    """The columns that an option names. Empty text says that the role has none."""
    option = "--" + role.replace("_", "-")
    found: list[str] = []
    for pattern in [text] if text in names else filter(None, text.split(",")):
        matches = [name for name in names if name == pattern]
        matches = matches or [name for name in names if _matches(name, pattern)]
        if not matches:
            raise InvalidData(f"{option} names {pattern!r}, but the columns are {listed(names)}.")
        if len(matches) > 1 and (len(set(matches)) < len(matches) or "*" not in pattern):
            raise InvalidData(f"{option} could mean any of {listed(matches)}. Rename them.")
        found += sorted(matches, key=_numeric_order)
    if len(found) > 1 and role not in (*OBSERVATIONS, "episode"):
        raise InvalidRequest(f"{option} takes one column, not {listed(found)}.")
    return tuple(found)


def _with_successors(obs: tuple[str, ...], names: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """Both roles, where each of the `obs` columns has a twin such as `next_x` or `x_next`."""
    successors = {plain(_NEXT.sub("", name)): name for name in names if _NEXT.search(name)}
    own = tuple(name for name in obs if name not in successors.values())  # `x*` matches both.
    if not own or not all(plain(name) in successors for name in own):
        return {}
    return {"obs": own, "next_obs": tuple(successors[plain(name)] for name in own)}


def _matches(name: str, pattern: str) -> bool:
    if "*" in pattern:
        return fnmatchcase(name.casefold(), pattern.strip().casefold().replace("[", "[[]"))
    return bool(pattern) and plain(name) == plain(pattern)


def _numeric_order(name: str) -> str:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), name)


def _is_episode(name: str) -> bool:
    return _EPISODE.fullmatch(plain(name)) is not None
