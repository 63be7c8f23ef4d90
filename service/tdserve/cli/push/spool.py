"""The checked transitions, kept on disk as request bodies until the whole file has passed."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import pyarrow as pa

from tdserve.arrays import Columns, Labels
from tdserve.features import Features
from tdserve.formats.arrow.writer import write_arrow, write_batch

# A batch's number is part of its idempotency key. If the cuts ever change, a file pushed before
# is refused rather than counted twice, since its first key then comes with another body.
# With a table's labels on top, a body stays under the megabyte that proxies allow by default.
_BODY_BYTES = 2**19
_FEATURE_BYTES = 2**25
# The first release sent neither, so they have no say in the cuts.
_EPISODIC = ("truncated", "episode")


class Spool:
    def __init__(self, file: IO[bytes], features: Features) -> None:
        self._file, self._features = file, features
        self._sizes: list[int] = []
        self.rows = 0
        self.labels: set[str] = set()
        self.notes: dict[str, None] = {}

    def fill(self, parts: Iterable[Columns]) -> Iterator[int]:
        """Store the parts, and give the number of rows so far as each goes by."""
        held: list[Columns] = []
        weight = 0.0
        for part in parts:
            if len(self.notes) < 20:
                self.notes |= dict.fromkeys(part.notes)
            self.rows += len(part)
            if held and weight + self._weight(part) > 1:
                self._write(Columns.join(held))
                held, weight = [], 0.0
            if len(part):
                held.append(part)
                weight += self._weight(part)
            yield self.rows
        if held:
            self._write(Columns.join(held))

    def bodies(self) -> Iterator[bytes]:
        self._file.seek(0)
        return map(self._file.read, self._sizes)

    def _weight(self, columns: Columns) -> float:
        """How many requests the columns would fill."""
        expanded = self._features.expanded_bytes(len(columns))
        weighed = replace(columns, truncated=None, episode=None)
        return max(weighed.nbytes / _BODY_BYTES, expanded / _FEATURE_BYTES)

    def _write(self, columns: Columns) -> None:
        step = math.ceil(len(columns) / math.ceil(self._weight(columns)))
        for start in range(0, len(columns), step):
            batch = columns.take(np.arange(start, min(start + step, len(columns))))
            if isinstance(batch.obs, Labels) and isinstance(batch.next_obs, Labels):
                reached = np.unique(batch.next_obs.codes[~batch.terminated]).tolist()
                self.labels.update(batch.obs.names, map(batch.next_obs.names.__getitem__, reached))
            self._sizes.append(self._file.write(write_arrow(batch)))


def as_first_released(body: bytes) -> bytes:
    """The very bytes that the first release sent for this batch."""
    batch = pa.ipc.open_stream(body).read_next_batch()
    return write_batch(batch.select([n for n in batch.schema.names if n not in _EPISODIC]))
