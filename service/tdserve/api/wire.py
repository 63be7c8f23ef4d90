"""The JSON bodies, for the API reference alone. `tdserve.formats` is what reads them."""

from typing import Annotated

from pydantic import BaseModel, Field, NonNegativeInt

from tdserve.arrays import LARGEST_RATIO


class SparseObservation(BaseModel):
    """The non-zero features of one observation."""

    indices: list[NonNegativeInt] = Field(description="Their positions.", examples=[[4, 70]])
    values: list[float] | None = Field(None, description="Their values; ones by default.")


Observation = list[float] | float | str | SparseObservation | dict[str, float | str | bool]
Discount = Annotated[float, Field(ge=0, le=1)]
Probability = Annotated[float, Field(ge=0, le=1)]
Propensity = Annotated[float, Field(gt=0, le=1)]
LogProbability = Annotated[float, Field(le=0)]
Ratio = Annotated[float, Field(ge=0, le=LARGEST_RATIO)]
Action = str | int
Chances = list[Probability] | dict[str, Probability]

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
_RATIO = (
    "With `off_policy`: the logged action's chance under the policy to be valued, over its chance "
    "under the policy that acted."
)
_TARGET_PROB = "In place of `ratio`: the logged action's chance under the policy to be valued."
_ACTION_PROB = "With `target_prob`: the logged action's chance under the policy that acted."
_ACTION_LOGP = "In place of `action_prob`: its natural logarithm."
_ACTION = "With `actions`: the one that was taken."
_NEXT_ACTION = "With `actions`: what the policy to be valued does at the next observation."
_CHANCES = "a probability for each action, in the session's order or by label."
_NEXT_ACTION_PROBS = f"In place of `next_action`: {_CHANCES}"
_ACTION_PROBS = (
    "With `actions`: what the policy to be valued does at this event's `obs`, as "
    f"{_CHANCES} Without it, or a `next_action` on the event before, that is `action`."
)


class Transition(BaseModel):
    """One transition. The usual spellings, such as `state` and `done`, are understood too."""

    obs: Observation = Field(description=_OBS)
    reward: float = Field(description=_REWARD)
    next_obs: Observation | None = Field(None, description=_NEXT_OBS)
    terminated: bool = Field(False, description=_TERMINATED)
    truncated: bool = Field(False, description=_TRUNCATED)
    discount: Discount | None = Field(None, description=_DISCOUNT)
    episode: str | int | None = Field(None, description=_EPISODE)
    ratio: Ratio | None = Field(None, description=_RATIO)
    target_prob: Probability | None = Field(None, description=_TARGET_PROB)
    action_prob: Propensity | None = Field(None, description=_ACTION_PROB)
    action_logp: LogProbability | None = Field(None, description=_ACTION_LOGP)
    action: Action | None = Field(None, description=_ACTION)
    next_action: Action | None = Field(None, description=_NEXT_ACTION)
    next_action_probs: Chances | None = Field(None, description=_NEXT_ACTION_PROBS)


class Batch(BaseModel):
    """Transitions as columns of one length."""

    obs: list[Observation] = Field(description=_OBS)
    reward: list[float] = Field(description=_REWARD)
    next_obs: list[Observation | None] | None = Field(None, description=_NEXT_OBS)
    terminated: list[bool] | None = Field(None, description=_TERMINATED)
    truncated: list[bool] | None = Field(None, description=_TRUNCATED)
    discount: list[Discount] | None = Field(None, description=_DISCOUNT)
    episode: list[str | int | None] | None = Field(None, description=_EPISODE)
    ratio: list[Ratio | None] | None = Field(None, description=_RATIO)
    target_prob: list[Probability | None] | None = Field(None, description=_TARGET_PROB)
    action_prob: list[Propensity | None] | None = Field(None, description=_ACTION_PROB)
    action_logp: list[LogProbability | None] | None = Field(None, description=_ACTION_LOGP)
    action: list[Action | None] | None = Field(None, description=_ACTION)
    next_action: list[Action | None] | None = Field(None, description=_NEXT_ACTION)
    next_action_probs: list[Chances | None] | None = Field(None, description=_NEXT_ACTION_PROBS)


class Event(BaseModel):
    """What just happened in one episode."""

    episode: str | int = Field(description=_EPISODE)
    obs: Observation = Field(description=_OBS)
    reward: float = Field(description=_EVENT_REWARD)
    terminated: bool = Field(False, description=_TERMINATED)
    truncated: bool = Field(False, description=_EVENT_TRUNCATED)
    discount: Discount | None = Field(None, description=_DISCOUNT)
    time: float | str | None = Field(None, description=_TIME)
    ratio: Ratio | None = Field(None, description=_RATIO)
    target_prob: Probability | None = Field(None, description=_TARGET_PROB)
    action_prob: Propensity | None = Field(None, description=_ACTION_PROB)
    action_logp: LogProbability | None = Field(None, description=_ACTION_LOGP)
    action: Action | None = Field(None, description=_ACTION)
    next_action: Action | None = Field(None, description=_NEXT_ACTION)
    next_action_probs: Chances | None = Field(None, description=_NEXT_ACTION_PROBS)
    action_probs: Chances | None = Field(None, description=_ACTION_PROBS)


class EventBatch(BaseModel):
    """Events as columns of one length."""

    episode: list[str | int] = Field(description=_EPISODE)
    obs: list[Observation] = Field(description=_OBS)
    reward: list[float] = Field(description=_EVENT_REWARD)
    terminated: list[bool] | None = Field(None, description=_TERMINATED)
    truncated: list[bool] | None = Field(None, description=_EVENT_TRUNCATED)
    discount: list[Discount | None] | None = Field(None, description=_DISCOUNT)
    time: list[float | str | None] | None = Field(None, description=_TIME)
    ratio: list[Ratio | None] | None = Field(None, description=_RATIO)
    target_prob: list[Probability | None] | None = Field(None, description=_TARGET_PROB)
    action_prob: list[Propensity | None] | None = Field(None, description=_ACTION_PROB)
    action_logp: list[LogProbability | None] | None = Field(None, description=_ACTION_LOGP)
    action: list[Action | None] | None = Field(None, description=_ACTION)
    next_action: list[Action | None] | None = Field(None, description=_NEXT_ACTION)
    next_action_probs: list[Chances | None] | None = Field(None, description=_NEXT_ACTION_PROBS)
    action_probs: list[Chances | None] | None = Field(None, description=_ACTION_PROBS)


class Query(BaseModel):
    """Observations to value."""

    obs: list[Observation] = Field(description=_OBS)
    confidence: float | None = Field(None, gt=0, lt=1, description="Overrides the parameter.")
    action: list[Action | None] | Action | None = Field(
        None, description="With `actions`: the one to value, for each observation or for all."
    )
    action_probs: list[Chances | None] | Chances | None = Field(
        None, description=f"In place of `action`: {_CHANCES}"
    )


class WeightedQuery(Query):
    """Observations whose values are to be added up."""

    weights: list[float] | None = Field(
        None, description="One for each observation. Without them, the answer is the mean."
    )
