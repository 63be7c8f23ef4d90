"""The file that the options name, as tables, and the plan for reading them."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import xxhash

from tdserve.arrays import Policy
from tdserve.errors import InvalidData, Problem, at_line
from tdserve.formats.files import Cast, Input, open_data
from tdserve.formats.names import Layout, Wanted, find_layout, has_role, plays
from tdserve.formats.policy_names import policy_role
from tdserve.formats.registry import read_file
from tdserve.formats.roles import OBSERVATIONS, ROLES
from tdserve.formats.sql import run_query
from tdserve.formats.table import Table
from tdserve.limits import Limits
from tdserve.pushing.actions import find_actions
from tdserve.pushing.boundaries import is_boundary, is_episode
from tdserve.pushing.matching import NEXT, matches, patterns
from tdserve.pushing.options import Options
from tdserve.pushing.plan import Needs, make_plan
from tdserve.pushing.policy_columns import roles_of
from tdserve.pushing.unfinished import hold_still

_UNFINISHED = (
    "The last line has no line end, so it may be half written. It is left for the next --append."
)

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


def _cast(columns: Mapping[str, str]) -> Cast:
    """What the options say of the columns, before those are known."""
    texts = {role: columns[role] for role in ROLES if columns.get(role)}
    spelt = {role: patterns(text) for role, text in texts.items()}
    # A flag or an id keeps its meaning beside a named one. So do rewards beside a constant: they
    # still count the steps.
    replaced = [role for role in (*OBSERVATIONS, "reward") if role in texts]
    if is_paid := bool(_NUMBER.fullmatch(texts.get("reward", ""))):
        replaced.remove("reward")
        del spelt["reward"]
    holders = {p.partition(".")[0] for role in replaced for p in spelt[role]}

    def matcher(role: str) -> Wanted:
        return cache(lambda name: any(matches(name, pattern) for pattern in spelt[role]))

    def is_barred(name: str) -> bool:
        is_spelt_so = any(plays(name, role) for role in replaced)
        return is_spelt_so and not any(matches(name, holder) for holder in holders)

    named = {role: matcher(role) for role in spelt}
    if "obs" in named and "next_obs" not in named:
        is_obs = named["obs"]
        named["next_obs"] = cache(lambda n: bool(NEXT.search(n)) and is_obs(NEXT.sub("", n)))
    return Cast(named, cache(is_barred), is_paid=is_paid)


class Source:
    def __init__(
        self, file: Input, options: Options, needs: Needs, limits: Limits, cleanup: ExitStack
    ) -> None:
        self.path, self.options, self.limits = Path(file.path), options, limits
        self.notes: dict[str, None] = {}
        self.doubts: dict[str, None] = {}
        self._original = open_data(
            file, cleanup, charset=options.encoding, headed=options.headed, sheet=options.sheet
        )
        self._file = hold_still(self._original) if options.append else self._original
        self.is_unfinished = self._file is not self._original
        if self.is_unfinished:
            self.doubts[_UNFINISHED] = None
        self._file.cast = _cast(options.columns)
        if options.sql is not None:
            timed = bool(options.columns.get("time"))
            self._file, notes, doubts = run_query(
                self._file, options.sql, limits, date_order=options.date_order, timed=timed
            )
            self.notes |= dict.fromkeys(notes)
            self.doubts |= dict.fromkeys(doubts)
        texts = options.columns.values()
        self._patterns = {*needs.fields, *(p for text in texts for p in patterns(text))}
        self._spanned: set[str] = set()
        self._file.paces, self._needs, self._policy = self._wants, needs, needs.policy

    def choose_roles(self) -> None:
        """Sets the `plan`, and the `head` from which it was made."""
        needs, options = self._needs, self.options
        if needs.finds_actions:
            self._policy = Policy(actions=find_actions(self.tables(), options.columns))
            needs = replace(needs, policy=self._policy)
        self.head = self._head(needs)
        self.plan = make_plan(self.head, options, needs)
        self.doubts |= dict.fromkeys(self.plan.doubts)

    def tables(self, also: Wanted = lambda name: False) -> Iterator[Table]:
        """With the columns that may have a role, and those that are wanted `also`."""
        return read_file(
            self._file, lambda n: self._wants(n) or is_boundary(n) or also(n), self.limits
        )

    def fingerprint(self) -> str:
        """The same for the same content and options, whatever the file is called.

        It is part of the keys of files already pushed. So it follows the first release's reading,
        which went by the names alone, even where that is not the reading that is used.
        """
        layout, paired_by = self._first_reading()
        others = (layout.reward, layout.terminated, layout.truncated, paired_by)
        bare = (names[0] if len(names) == 1 else names or None for names in others)
        selection = filter(None, (self.options.sql, self.options.sheet))
        reading = [layout.obs, layout.next_obs, *bare, *selection]
        digest = hashlib.sha256(json.dumps(reading).encode())
        for block in self._original.blocks():
            digest.update(block)
        return digest.hexdigest()[:32]

    def content(self) -> str:
        """The same for the same rows, however their columns are read."""
        digest = xxhash.xxh3_64(json.dumps([self.options.sql, self.options.sheet]).encode())
        for block in self._original.blocks():
            digest.update(block)
        return digest.hexdigest()

    def is_read_anew(self) -> bool:
        """Whether the same options gave the first release other roles."""
        (layout, paired_by), now = self._first_reading(), self.plan.layout
        roles = ("reward", "next_obs", "terminated", "truncated")
        has_other_ids = self.plan.pairs_rows and paired_by != sorted(now.episode)
        return (
            has_other_ids
            or self.plan.is_marked
            or any(layout.columns[r] != now.columns[r] for r in roles)
        )

    def _first_reading(self) -> tuple[Layout, list[str]]:
        """The layout, and the ids by which rows were paired."""
        plan, layout = self.plan, self.plan.layout
        with suppress(InvalidData):
            layout = find_layout(plan.names, {"episode": ()} | plan.named)
        ids = plan.named.get("episode", filter(is_episode, layout.ignored))
        return layout, [] if layout.next_obs else sorted(ids)

    def located(self, problem: Problem) -> Problem:
        """With the line of its row, for a fault that showed only once the file had been read."""
        row = problem.row or 0
        for table in self.tables():
            rows = len(table.column(self.plan.layout_of(table).obs[0]))
            if row < rows:
                return at_line(problem, table.lines[row]) if table.lines else problem
            row -= rows
        return problem

    def _head(self, needs: Needs) -> Table:
        """The first table that has rows."""
        for table in self.tables():
            plan = make_plan(table, self.options, needs)
            spanned = {name for names in plan.named.values() for name in names}
            if not all(self._wants(name) for name in spanned & set(table.names)):
                self._spanned |= spanned
                return self._head(needs)
            if len(table.column(plan.layout.obs[0])):
                return table
        raise InvalidData("There are no rows of data.")

    def _wants(self, name: str) -> bool:
        spellings = (name, NEXT.sub("", name))
        named = any(matches(s, pattern) for pattern in self._patterns for s in spellings)
        named = named or policy_role(name, self._policy.actions) in roles_of(self._policy)
        return has_role(name) or is_episode(name) or named or name in self._spanned
