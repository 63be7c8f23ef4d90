"""A file, read as the options ask: its transitions, and what its observations look like."""

import hashlib
import json
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from tdserve.arrays import Columns, Floats, Shape, count_rows
from tdserve.cli.push.options import Options
from tdserve.episodes import Pairing, Steps
from tdserve.errors import InvalidData
from tdserve.formats.checks import Reader, transition_reader
from tdserve.formats.files import DataFile
from tdserve.formats.gather import read_each
from tdserve.formats.names import Layout, find_layout, listed, role_of
from tdserve.formats.registry import read_file
from tdserve.formats.table import Table
from tdserve.limits import Limits

T = TypeVar("T")

_TITLES = {"obs": "observation", "next_obs": "next observation"}


class Source:
    def __init__(self, file: DataFile, options: Options, limits: Limits) -> None:
        self._file, self._options, self._limits = file, options, limits
        for table in self._tables():
            self.plan = options.plan(table.names)
            if len(table.column(self.plan.layout.obs[0])):
                self._head = table
                break
        else:
            raise InvalidData("There are no rows of data.")
        self.pairing = Pairing(self.plan.episode, ends_terminate=self.plan.ends_terminate)

    def transitions(self, shape: Shape) -> Iterator[Columns]:
        if not self.plan.pairs_rows:
            return self._read(shape, Reader.transitions, len)
        return self.pairing.pair(self._read(shape, self._steps, lambda steps: len(steps.columns)))

    def fingerprint(self) -> str:
        """The same for the same content read in the same way, whatever the file is called."""
        layout = self.plan.layout
        # These are part of the keys of files already pushed, so they cannot follow the roles.
        single = (layout.reward, layout.terminated, layout.truncated)
        roles = [layout.obs, layout.next_obs, *(names[0] if names else None for names in single)]
        digest = hashlib.sha256(json.dumps([*roles, self.plan.episode]).encode())
        for block in self._file.blocks():
            digest.update(block)
        return digest.hexdigest()[:32]

    def guess_shape(self, *, numeric: bool) -> Shape:
        """One column of text or whole numbers is a label, unless it has to be `numeric`."""
        name, *others = self.plan.layout.obs
        if others:
            return Shape("vector", 1 + len(others))
        try:
            cell = self._head.column(name).first()
        except InvalidData:
            cell = None  # Reading the file in earnest will say what is wrong, and where.
        if isinstance(cell, list):
            return Shape("vector", max(len(cell), 1))
        if isinstance(cell, dict):
            return Shape("sparse")
        is_component = (role := role_of(name)) is not None and role[1] is not None
        if numeric or is_component or (not isinstance(cell, str) and self._has_fractions(name)):
            return Shape("vector", 1)
        return Shape("label")

    def bounds(self, shape: Shape) -> tuple[Floats, Floats]:
        """The least and the greatest observation, in each dimension."""
        low, high = np.full(shape.size, np.inf), np.full(shape.size, -np.inf)
        for obs in self._read(shape, lambda r, layout: r.observations(layout.obs), count_rows):
            assert isinstance(obs, np.ndarray)
            low = np.minimum(low, np.min(obs, axis=0, initial=np.inf))
            high = np.maximum(high, np.max(obs, axis=0, initial=-np.inf))
        return low, high

    def _steps(self, reader: Reader, layout: Layout) -> Steps:
        columns, truncated = reader.steps(layout)
        episodes = None if self.plan.episode is None else reader.labels(self.plan.episode)
        return Steps(columns, truncated, episodes, reader.table.lines)

    def _has_fractions(self, name: str) -> bool:
        """Whether a number that is not whole comes before anything that is not a number."""
        for table in self._tables():
            column, is_all_numbers = table.column(name), True
            try:
                numbers = column.numbers()
            except InvalidData as problem:
                if not problem.row:
                    return False
                numbers = column.filter(np.arange(len(column)) < problem.row).numbers()
                is_all_numbers = False
            if (np.floor(numbers) < numbers).any():
                return True
            if not is_all_numbers:
                break
        return False

    def _read(
        self, shape: Shape, read: Callable[[Reader, Layout], T], length: Callable[[T], int]
    ) -> Iterator[T]:
        def read_table(table: Table) -> T:
            layout = find_layout(table.names, self.plan.chosen)
            return read(transition_reader(table, layout, shape, self._limits), layout)

        return read_each(self._tables(), read_table, length)

    def _tables(self) -> Iterator[Table]:
        return read_file(self._file, self._options.wants, self._limits)

    def describe(self) -> Iterator[str]:
        """What was taken for what."""
        layout, _, episode, ends_terminate = self.plan
        roles = layout.columns | {"episode": (episode,) if episode else ()}
        named = (f"{_TITLES.get(r, r)} {listed(names)}" for r, names in roles.items() if names)
        yield f"Columns: {'; '.join(named)}."
        if self.plan.pairs_rows:
            yield (
                "There is no next observation, so each row is paired with the one after it. A "
                "row's reward goes with the step from that row to the next."
            )
        if episode is not None:
            end, other = ("terminated", "truncated")[:: 1 if ends_terminate else -1]
            yield (
                f"An episode's last row counts as {end} unless it has a flag; --episode-end "
                f"{other} changes that."
            )
