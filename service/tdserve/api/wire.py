"""The JSON bodies, for the API reference alone. `tdserve.formats` is what reads them."""

from typing import Annotated

from pydantic import BaseModel, Field, NonNegativeInt


class SparseObservation(BaseModel):
    """The non-zero features of one observation."""

    indices: list[NonNegativeInt] = Field(description="Their positions.", examples=[[4, 70]])
    values: list[float] | None = Field(None, description="Their values; ones by default.")


Observation = list[float] | float | str | SparseObservation | dict[str, float | str | bool]
Discount = Annotated[float, Field(ge=0, le=1)]

_OBS = (
    "A vector, a table's label (text or integer), sparse features, or an object of named fields, "
    "as the session takes. Named fields may instead have a column each, such as `country` and "
    "`next_country`."
)
_REWARD = "The reward on the way from `obs` to `next_obs`."
_NEXT_OBS = "The observation that followed. Ignored, and optional, where terminated."
_TERMINATED = "The episode ended, and nothing follows. False by default."
_TRUNCATED = "The episode was cut short, so `next_obs` still has a value. False by default."
_DISCOUNT = "Overrides the session's discount."
_EPISODE = "Whose row this is. Rows of one id are in order, and may be interleaved with others."
_EVENT_REWARD = "The reward on the way from this event to the next of its episode."
_EVENT_TRUNCATED = "The episode was cut short: this row is only a next observation."
_TIME = "A number, or ISO 8601 text. `period` and `episode_timeout` need it."


class Transition(BaseModel):
    """One transition. The usual spellings, such as `state` and `done`, are understood too."""

    obs: Observation = Field(description=_OBS)
    reward: float = Field(description=_REWARD)
    next_obs: Observation | None = Field(None, description=_NEXT_OBS)
    terminated: bool = Field(False, description=_TERMINATED)
    truncated: bool = Field(False, description=_TRUNCATED)
    discount: Discount | None = Field(None, description=_DISCOUNT)
    episode: str | int | None = Field(None, description=_EPISODE)


class Batch(BaseModel):
    """Transitions as columns of one length."""

    obs: list[Observation] = Field(description=_OBS)
    reward: list[float] = Field(description=_REWARD)
    next_obs: list[Observation | None] | None = Field(None, description=_NEXT_OBS)
    terminated: list[bool] | None = Field(None, description=_TERMINATED)
    truncated: list[bool] | None = Field(None, description=_TRUNCATED)
    discount: list[Discount] | None = Field(None, description=_DISCOUNT)
    episode: list[str | int | None] | None = Field(None, description=_EPISODE)


class Event(BaseModel):
    """What just happened in one episode."""

    episode: str | int = Field(description=_EPISODE)
    obs: Observation = Field(description=_OBS)
    reward: float = Field(description=_EVENT_REWARD)
    terminated: bool = Field(False, description=_TERMINATED)
    truncated: bool = Field(False, description=_EVENT_TRUNCATED)
    discount: Discount | None = Field(None, description=_DISCOUNT)
    time: float | str | None = Field(None, description=_TIME)


class EventBatch(BaseModel):
    """Events as columns of one length."""

    episode: list[str | int] = Field(description=_EPISODE)
    obs: list[Observation] = Field(description=_OBS)
    reward: list[float] = Field(description=_EVENT_REWARD)
    terminated: list[bool] | None = Field(None, description=_TERMINATED)
    truncated: list[bool] | None = Field(None, description=_EVENT_TRUNCATED)
    discount: list[Discount | None] | None = Field(None, description=_DISCOUNT)
    time: list[float | str | None] | None = Field(None, description=_TIME)


class Query(BaseModel):
    """Observations to value."""

    obs: list[Observation] = Field(description=_OBS)
    confidence: float | None = Field(None, gt=0, lt=1, description="Overrides the parameter.")


class WeightedQuery(Query):
    """Observations whose values are to be added up."""

    weights: list[float] | None = Field(
        None, description="One for each observation. Without them, the answer is the mean."
    )
