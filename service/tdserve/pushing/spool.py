"""The checked rows, kept on disk as request bodies until the whole file has passed."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import pyarrow as pa
import xxhash

from tdserve.arrays import Columns, Events, Labels, Observations, Policy, Records
from tdserve.features import Spec
from tdserve.formats.arrow.writer import write_arrow, write_batch
from tdserve.pushing.shelf import join_batches

# A batch's number is part of its idempotency key. If the cuts ever change, a file pushed before
# is refused rather than counted twice, since its first key then comes with another body.
# With a table's labels on top, a body stays under the megabyte that proxies allow by default.
_BODY_BYTES = 2**19
_FEATURE_BYTES = 2**25
# The first release sent neither, so they have no say in the cuts.
_EPISODIC = ("truncated", "episode")


class Contents:
    """The labels of the states, or of the categories, that the rows would give a session."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.labels: set[str] = set()

    def add(self, batch: Columns | Events) -> None:
        self._add(batch.obs, slice(None))
        if isinstance(batch, Columns):
            self._add(batch.next_obs, ~batch.terminated)

    def _add(self, obs: Observations, rows: slice | np.ndarray) -> None:
        if isinstance(obs, Labels):
            self.labels.update(map(obs.names.__getitem__, np.unique(obs.codes[rows]).tolist()))
        elif isinstance(obs, Records):
            codes, names = obs.categories
            for field, own in zip(obs.shape.categories, codes[rows].T, strict=True):
                self.labels.update(f"{field}={names[code]}" for code in np.unique(own).tolist())


class Spool:
    def __init__(self, file: IO[bytes], contents: Contents, policy: Policy) -> None:
        self._policy = policy
        self._file, self._contents, self._features = file, contents, contents.spec.build()
        self._sizes: list[tuple[int, int]] = []
        self._digest = xxhash.xxh3_64()
        self.rows = 0

    @property
    def digest(self) -> str:
        return self._digest.hexdigest()

    def fill(self, parts: Iterable[Columns]) -> Iterator[int]:
        """Store the parts, cut as the first release cut them, and give the rows so far."""
        held: list[Columns] = []
        weight = 0.0
        for part in parts:
            if held and weight + self._weight(part) > 1:
                self._write_in_pieces(Columns.join(held))
                held, weight = [], 0.0
            if len(part):
                held.append(part)
                weight += self._weight(part)
            yield self.rows
        if held:
            self._write_in_pieces(Columns.join(held))

    def rows_that_fit(self, row_bytes: float) -> int:
        expanded = self._expanded_bytes(1024) / 1024
        return max(int(min(_BODY_BYTES / row_bytes, _FEATURE_BYTES / max(expanded, 1))), 1)

    def fill_evenly(self, parts: Iterable[Columns | Events], rows: int) -> Iterator[int]:
        """The same with so many rows to a body, however the parts were cut."""
        held: list[Columns | Events] = []
        for part in parts:
            held.append(part)
            if (total := sum(map(len, held))) >= rows:
                joined, ready = join_batches(held), total - total % rows
                for start in range(0, ready, rows):
                    self._write(joined.part(slice(start, start + rows)))
                held = [joined.part(slice(ready, total))] if ready < total else []
                yield self.rows
        if held:
            self._write(join_batches(held))

    def bodies(self) -> Iterator[tuple[bytes, int]]:
        """Each with its number of rows."""
        self._file.seek(0)
        return ((self._file.read(size), rows) for size, rows in self._sizes)

    def _expanded_bytes(self, rows: int) -> int:
        return self._features.expanded_bytes(rows) * self._policy.copies

    def _weight(self, columns: Columns) -> float:
        """How many requests the columns would fill."""
        expanded = self._expanded_bytes(len(columns))
        weighed = replace(columns, truncated=None, episode=None)
        return max(weighed.nbytes / _BODY_BYTES, expanded / _FEATURE_BYTES)

    def _write_in_pieces(self, columns: Columns) -> None:
        step = math.ceil(len(columns) / math.ceil(self._weight(columns)))
        for start in range(0, len(columns), step):
            self._write(columns.take(np.arange(start, min(start + step, len(columns)))))

    def _write(self, batch: Columns | Events) -> None:
        self._contents.add(batch)
        body = write_arrow(batch, self._policy)
        self._digest.update(body)
        self._sizes.append((self._file.write(body), len(batch)))
        self.rows += len(batch)


def as_first_released(body: bytes) -> bytes:
    """The very bytes that the first release sent for this batch."""
    batch = pa.ipc.open_stream(body).read_next_batch()
    return write_batch(batch.select([n for n in batch.schema.names if n not in _EPISODIC]))
