"""How much the service accepts. Each field is also a `TDSERVE_` environment variable."""

from typing import Annotated

from pydantic import BaseModel, ByteSize, ConfigDict, Field, PositiveFloat, PositiveInt

MIB = 2**20
STATISTICS_AT_MOST = 4096
"""The most features whose sums are kept dense."""

Bytes = Annotated[ByteSize, Field(gt=0)]


class Limits(BaseModel):
    """How much a server accepts."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    max_body_bytes: Bytes = ByteSize(64 * MIB)
    """A request's body, before and after decompression, and one line of a stream."""
    max_json_depth: PositiveInt = 32
    """Nesting in a JSON body."""
    max_features: PositiveInt = 2**22
    """A session's feature count, or a table's `max_states`."""
    max_expanded_bytes: Bytes = ByteSize(512 * MIB)
    """The columns, or the features, that one batch becomes."""
    max_label_length: PositiveInt = 256
    """Characters in a state's label."""
    max_epoch_bytes: Bytes = ByteSize(256 * MIB)
    """The epoch buffer of one CTD session."""
    max_session_bytes: Bytes = ByteSize(448 * MIB)
    """One session's state."""
    max_open_episodes: PositiveInt = 1_000_000
    """The episodes that one session waits on. Past it, the longest idle is cut."""
    max_snapshot_bytes: Bytes = ByteSize(480 * MIB)
    """An uploaded snapshot: a session's state and its idempotency keys."""
    max_snapshots: PositiveInt = 1000
    """Stored snapshots of one session."""
    max_idempotency_keys: PositiveInt = 100_000
    """The newest keys that a session remembers."""
    max_inflight_bytes: Bytes = ByteSize(512 * MIB)
    """All the bodies that one worker holds at once."""
    memory_budget_bytes: Bytes = ByteSize(1024 * MIB)
    """The sessions that one worker keeps in memory, and as much again for reads under way."""
    body_timeout_seconds: PositiveFloat = 60.0
    """The longest pause within a body, other than a stream's, or in taking a reply."""

    @property
    def open_episode_bytes(self) -> int:
        """For a session's waiting events, and as much again for its traces."""
        return self.max_session_bytes * 3 // 8


def in_units(size: int) -> str:
    """A byte count as a message should give it: `64 MiB`."""
    return ByteSize(size).human_readable(separator=" ").replace(".0 ", " ")
