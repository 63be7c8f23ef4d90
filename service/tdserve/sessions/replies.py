"""What the service answers. These models are also the API reference."""

from datetime import UTC, datetime
from typing import Annotated

from pydantic import BaseModel, Field
from pydantic.json_schema import SkipJsonSchema

from tdserve import learning
from tdserve.sessions.config import AnyConfig

TransitionCount = Annotated[
    int, Field(description="How many transitions the session has learnt from.", examples=[1000])
]
Notes = Annotated[
    list[str], Field(description="Columns that were ignored, and names read as something else.")
]
Confidence = Annotated[float, Field(description="The intervals' coverage.", examples=[0.95])]


def moment(timestamp: float) -> datetime:
    return datetime.fromtimestamp(timestamp, UTC)


class SessionInfo(BaseModel):
    """A session."""

    name: str = Field(description="Its name.", examples=["demo"])
    config: AnyConfig | None = Field(
        description="Its settings with every default filled in, fit to be sent again. "
        "Null only where the stored settings are damaged."
    )
    transitions: TransitionCount
    created_at: datetime = Field(description="When it was created.")
    updated_at: datetime = Field(description="When it was last written.")


class SessionPage(BaseModel):
    """Sessions in the order of their names."""

    sessions: list[SessionInfo] = Field(description="This page.")
    total: int = Field(description="How many sessions match, on all pages.", examples=[1])
    next: str | None = Field(description="The `after` of the next page; null on the last.")


class Receipt(BaseModel):
    """The batch is on disk."""

    accepted: int = Field(description="The rows in the batch.", examples=[2])
    transitions: TransitionCount
    duplicate: bool = Field(
        description="True where an earlier request with this key applied the batch, "
        "and this one changed nothing."
    )
    notes: Notes


class EventReceipt(Receipt):
    """The events are on disk, and the transitions that they completed are learnt."""

    open_episodes: int = Field(
        description="The episodes whose last event waits for its next.", examples=[1]
    )
    completed: SkipJsonSchema[int] = Field(0, exclude=True)
    """The transitions that this batch made, for the metrics."""


class StreamReceipt(BaseModel):
    """The stream has ended, and all of it is on disk."""

    accepted: int = Field(description="The rows applied.", examples=[2])
    transitions: TransitionCount
    notes: Notes


class Theta(BaseModel):
    """The weights. A state's value is their dot product with its features."""

    theta: list[float] = Field(description="The estimate.", examples=[[1.5, 0.25, 0.0]])
    iterate: list[float] = Field(description="The last raw iterate.", examples=[[1.6, 0.2, 0.0]])
    transitions: TransitionCount
    size: int = Field(description="How many weights there are, on all pages.", examples=[3])
    labels: list[str] | None = Field(
        description="What each weight stands for: a table's state, a vector's name, or a "
        "record's `constant`, `lines` or `country=France`. With `actions` there is a block for "
        "each, as in `start|left`. Null where features have no names."
    )


class Prediction(BaseModel):
    """One value and one interval for each observation."""

    values: list[float | None] = Field(
        description="Discounted future reward. Null for an unseen label, for an action that the "
        "data lacks, or where it overflows.",
        examples=[[1.5]],
    )
    lower: list[float | None] = Field(
        description="The interval's lower end; null where there is none.", examples=[[1.4]]
    )
    upper: list[float | None] = Field(
        description="The interval's upper end; null where there is none.", examples=[[1.6]]
    )
    confidence: Confidence
    transitions: TransitionCount


class Aggregate(BaseModel):
    """A weighted sum of values, with an interval that allows for the errors that they share."""

    value: float | None = Field(
        description="Σ weight · value. Null where one of those values is.",
        examples=[0.25],
    )
    lower: float | None = Field(
        description="The interval's lower end; null unless every observation has an interval."
    )
    upper: float | None = Field(description="The interval's upper end; null where `lower` is.")
    standard_error: float | None = Field(description="Null where `lower` is.")
    confidence: Confidence
    transitions: TransitionCount


class StateValue(BaseModel):
    """One state of a table."""

    state: str = Field(description="Its label.", examples=["start"])
    action: str | SkipJsonSchema[None] = Field(
        None, description="Only in a session with `actions`, which has a row for each."
    )
    value: float | None = Field(
        description="Its discounted future reward. Null where the data lacks the action.",
        examples=[1.5],
    )
    lower: float | None = Field(description="The interval's lower end; null where there is none.")
    upper: float | None = Field(description="The interval's upper end; null where there is none.")
    visits: int = Field(description="The transitions that started from it.", examples=[120])
    observed: float | None = Field(
        description="The mean discounted return that followed it, where an unfinished one ends in "
        "the present estimate. On a long stream it is of a sample. Null where none was seen."
    )


class ValuePage(BaseModel):
    """A table's states and their values."""

    states: list[StateValue] = Field(description="This page.")
    total: int = Field(description="How many rows match, on all pages.", examples=[1])
    next: int | None = Field(description="The `offset` of the next page; null on the last.")
    confidence: Confidence
    transitions: TransitionCount


class SessionDiagnostics(learning.Diagnostics):
    """How far learning has come, and what to do about it."""

    clipped: int = Field(description="Observations that lay outside `low` and `high`.")


class History(BaseModel):
    """The learning curve."""

    points: list[learning.HistoryPoint] = Field(
        description="A bounded number of points over the session's whole life, oldest first."
    )


class SnapshotInfo(BaseModel):
    """A stored snapshot."""

    id: str = Field(description="Its id within the session.", examples=["9f2c4e1ab07d3358"])
    transitions: TransitionCount
    bytes: int = Field(description="The size of its file.", examples=[4096])
    created_at: datetime = Field(description="When it was taken.")


class SnapshotList(BaseModel):
    """A session's snapshots."""

    snapshots: list[SnapshotInfo] = Field(description="Newest first.")


class BookmarkList(BaseModel):
    """What producers have noted with a session."""

    bookmarks: dict[str, str] = Field(
        description="Each one's value by its name. The most recently set come last.",
        examples=[{"orders": "offset 5120"}],
    )
