"""The type of the `actions` setting: a count, or labels."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from tdserve.sessions.complaints import quote
from tdserve.sessions.episode_settings import as_label

MOST_ACTIONS = 1024
_LONGEST_LABEL = 256


def labels_of(actions: int | list[str] | None) -> tuple[str, ...]:
    return tuple(map(str, range(actions)) if isinstance(actions, int) else actions or ())


def _checked(actions: object) -> int | list[str] | None:
    if actions is None or (type(actions) is int and 1 <= actions <= MOST_ACTIONS):
        return actions
    if not (isinstance(actions, list) and 1 <= len(actions) <= MOST_ACTIONS):
        raise ValueError(
            f'give a count from 1 to {MOST_ACTIONS:,}, or as many labels, such as ["stay", "go"]'
        )
    labels = [as_label(action, "an action") for action in actions]
    for place, label in enumerate(labels):
        if len(label) > _LONGEST_LABEL:
            raise ValueError(f"{quote(label)} is longer than {_LONGEST_LABEL} characters")
        if label in labels[:place]:
            raise ValueError(f"{quote(label)} is listed twice")
    return labels


Actions = Annotated[
    int | list[str] | None,
    BeforeValidator(
        _checked,
        json_schema_input_type=Annotated[int, Field(ge=1, le=MOST_ACTIONS)]
        | list[str | int]
        | None,
    ),
]
