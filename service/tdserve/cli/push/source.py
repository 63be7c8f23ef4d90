"""A file, read as the options ask: its transitions, and what its observations look like."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from tempfile import TemporaryFile
from typing import TypeVar

import numpy as np

from tdserve.arrays import Columns, Events, Floats, Ints, Shape, blanks, count_rows
from tdserve.cli.push.logs import Ids, Log
from tdserve.cli.push.options import Options
from tdserve.episodes import EpisodeRules
from tdserve.errors import InvalidData
from tdserve.formats.batches import optional_ids, required_ids
from tdserve.formats.checks import Reader, transition_reader
from tdserve.formats.files import DataFile
from tdserve.formats.gather import read_each
from tdserve.formats.names import Layout, find_layout, listed, plays, role_of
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
        self.unpaired = 0
        """Once the transitions have been read, the rows at which the log is cut off."""
        self._ids_start_again = False
        self._id_notes: dict[str, None] = {}

    def transitions(self, shape: Shape, rules: EpisodeRules, *, traced: bool) -> Iterator[Columns]:
        with TemporaryFile() as scratch:
            ids = Ids(scratch, self._read_ids(shape, traced)) if self.plan.layout.episode else None
            if self.plan.pairs_rows:
                log = Log(rules, ids, ends_terminate=self.plan.ends_terminate)
                yield from log.pair(self._read(shape, _one_stream, len))
                self.unpaired = log.unpaired
                flagged = self.plan.layout.terminated or self.plan.layout.truncated
                self._ids_start_again = bool(ids and not flagged and ids.start_again())
                return
            rows = 0
            for part in self._read(shape, Reader.transitions, len):
                start, rows = rows, rows + len(part)
                yield replace(part, episode=ids.between(start, rows)) if ids else part

    def fingerprint(self) -> str:
        """The same for the same content read in the same way, whatever the file is called."""
        layout = self.plan.layout
        # These are part of the keys of files already pushed, so they cannot follow the roles.
        paired_by = sorted(layout.episode) if self.plan.pairs_rows else ()
        others = (layout.reward, layout.terminated, layout.truncated, paired_by)
        bare = (names[0] if len(names) == 1 else names or None for names in others)
        digest = hashlib.sha256(json.dumps([layout.obs, layout.next_obs, *bare]).encode())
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

    def _read_ids(self, shape: Shape, traced: bool) -> Iterator[Ints]:
        """A pass of their own: a log's must be known in advance, and to read one more column with
        the others would move the cuts between batches, which are part of their keys.
        """
        names = self.plan.layout.episode

        def read(reader: Reader, _: Layout) -> Ints:
            if self.plan.pairs_rows:
                return required_ids(reader, names)
            ids, notes = optional_ids(reader, names, strict=traced)
            self._id_notes |= dict.fromkeys(notes)
            return blanks("episode", reader.rows) if ids is None else ids

        try:
            yield from self._read(shape, read, len, also=names)
        except InvalidData as problem:
            # An archive's array may be unreadable as a whole, and then no row has come yet.
            if traced or self.plan.pairs_rows or problem.column not in names:
                raise
            self._id_notes[f"Ignored {listed(names)} as episode ids. {problem.detail}"] = None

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
        self,
        shape: Shape,
        read: Callable[[Reader, Layout], T],
        length: Callable[[T], int],
        also: tuple[str, ...] = (),
    ) -> Iterator[T]:
        def read_table(table: Table) -> T:
            layout = find_layout(table.names, self.plan.chosen)
            return read(transition_reader(table, layout, shape, self._limits), layout)

        return read_each(self._tables(also), read_table, length)

    def _tables(self, also: tuple[str, ...] = ()) -> Iterator[Table]:
        return read_file(self._file, lambda n: n in also or self._options.wants(n), self._limits)

    def describe(self) -> Iterator[str]:
        """What was taken for what."""
        layout, _, ends_terminate = self.plan
        roles = layout.columns.items()
        named = (f"{_TITLES.get(role, role)} {listed(names)}" for role, names in roles if names)
        yield f"Columns: {'; '.join(named)}."
        yield from self._id_notes
        if not self.plan.pairs_rows:
            return
        successor = "the next of its episode" if layout.episode else "the one after it"
        yield (
            f"There is no next observation, so each row is paired with {successor}. A row's "
            "reward goes with the step from that row to the next."
        )
        if layout.episode:
            end, other = ("terminated", "truncated")[:: 1 if ends_terminate else -1]
            yield (
                f"An episode's last row counts as {end} unless it has a flag; --episode-end "
                f"{other} changes that."
            )

    def doubts(self) -> Iterator[str]:
        layout = self.plan.layout
        if self._ids_start_again:
            yield (
                f"The numbers in {listed(layout.episode)} start again, and rows that share one "
                "were taken for one episode. If the file holds several runs, push to a new session "
                "and name the run's column in --episode too."
            )
        unused = [name for name in layout.ignored if plays(name, "episode")]
        if unused and self.plan.pairs_rows and "episode" not in self._options.columns:
            option = ",".join([*layout.episode, *unused])
            yield (
                f"Rows are paired without regard to {listed(unused)}. If that tells episodes "
                f"apart, push to a new session with --episode {option}."
            )


def _one_stream(reader: Reader, layout: Layout) -> Events:
    return reader.events(layout, np.zeros(reader.rows, np.int64))
