"""The JSON bodies, for the API reference alone. `tdserve.formats` is what reads them."""

from typing import Annotated

from pydantic import BaseModel, Field, NonNegativeInt


class SparseObservation(BaseModel):
    """The non-zero features of one observation."""

    indices: list[NonNegativeInt] = Field(description="Their positions.", examples=[[4, 70]])
    values: list[float] | None = Field(None, description="Their values; ones by default.")


Observation = list[float] | float | str | SparseObservation
Discount = Annotated[float, Field(ge=0, le=1)]

_OBS = "A vector, a table's label (text or integer), or sparse features, as the session takes."
_REWARD = "The reward on the way from `obs` to `next_obs`."
_NEXT_OBS = "The observation that followed. Ignored, and optional, where terminated."
_TERMINATED = "The episode ended, and nothing follows. False by default."
_TRUNCATED = "The episode was cut short, so `next_obs` still has a value. False by default."
_DISCOUNT = "Overrides the session's discount."


class Transition(BaseModel):
    """One transition. The usual spellings, such as `state` and `done`, are understood too."""

    obs: Observation = Field(description=_OBS)
    reward: float = Field(description=_REWARD)
    next_obs: Observation | None = Field(None, description=_NEXT_OBS)
    terminated: bool = Field(False, description=_TERMINATED)
    truncated: bool = Field(False, description=_TRUNCATED)
    discount: Discount | None = Field(None, description=_DISCOUNT)


class Batch(BaseModel):
    """Transitions as columns of one length."""

    obs: list[Observation] = Field(description=_OBS)
    reward: list[float] = Field(description=_REWARD)
    next_obs: list[Observation | None] | None = Field(None, description=_NEXT_OBS)
    terminated: list[bool] | None = Field(None, description=_TERMINATED)
    truncated: list[bool] | None = Field(None, description=_TRUNCATED)
    discount: list[Discount] | None = Field(None, description=_DISCOUNT)


class Query(BaseModel):
    """Observations to value."""

    obs: list[Observation] = Field(description=_OBS)
    confidence: float | None = Field(None, gt=0, lt=1, description="Overrides the parameter.")
