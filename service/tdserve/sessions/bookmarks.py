"""Short texts that producers keep with a session, to know how far they have got.

They are part of its state, so a restore takes them back with the rows that they speak of.
"""

from collections.abc import Mapping
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from tdserve.state import State, pack_texts, require, take_texts

MOST = 1000
LONGEST = 1024

Text = Annotated[str, Field(max_length=LONGEST)]


class Move(BaseModel):
    """A bookmark's next value, and the one that it replaces."""

    model_config = ConfigDict(extra="forbid", strict=True)

    value: Text = Field(description="Any text.", examples=["offset 5120"])
    previous: Text | None = Field(
        default=None, description="What the bookmark must hold now; null for a new one."
    )


class Bookmarks:
    def __init__(self) -> None:
        self.by_name: dict[str, str] = {}
        """The most recently set come last."""
        self.nbytes = 0

    def update(self, values: Mapping[str, str]) -> None:
        kept = [item for item in self.by_name.items() if item[0] not in values]
        self.by_name = dict([*kept, *values.items()][-MOST:])
        self.nbytes = sum(len(name) + len(value) for name, value in self.by_name.items())


def pack(values: Mapping[str, str]) -> State:
    if not values:
        return {}
    return pack_texts("names", list(values)) | pack_texts("values", list(values.values()))


def unpack(state: State) -> dict[str, str]:
    """From an untrusted state."""
    if not state:
        return {}
    names, values = take_texts(state, "names"), take_texts(state, "values")
    require(len(set(names)) == len(names) == len(values) <= MOST, "its bookmarks do not pair up")
    require(max(map(len, names + values), default=0) <= LONGEST, "a bookmark is too long")
    return dict(zip(names, values, strict=True))
