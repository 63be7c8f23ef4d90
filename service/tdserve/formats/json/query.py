"""A query in JSON, which may hold one bare observation, and a confidence."""

from typing import Any

from tdserve.arrays import Policy, Shape
from tdserve.errors import InvalidRequest
from tdserve.formats.fields import query_layout
from tdserve.formats.json.slices import Array
from tdserve.formats.json.tables import as_column, in_full
from tdserve.formats.json.values import Values, describe
from tdserve.formats.names import listed, role_of, weights_among
from tdserve.formats.policy_names import policy_roles, with_policy
from tdserve.formats.table import Column, Table


def query_table(
    document: Any, shape: Shape, weighted: bool, policy: Policy
) -> tuple[Table, float | None]:
    """The observations, and the confidence if there is one."""
    if not isinstance(document, dict):
        raise InvalidRequest('Send an object such as {"obs": [...], "confidence": 0.95}.')
    is_field = "confidence" in shape.names and not any(
        map(_is_whole, document.keys() - shape.names)
    )
    confidence = None if is_field else in_full(document.pop("confidence", None))
    if confidence is not None and not (type(confidence) is float and 0 < confidence < 1):
        raise InvalidRequest(
            f"confidence must lie between 0 and 1, such as 0.95; it is {describe(confidence)}."
        )
    names = tuple(document)
    layout = query_layout(Table(names, lambda name: _one_or_many(document[name], 1)), shape)
    layout, roles = with_policy(layout, policy, "query"), policy_roles(policy, "query")
    choices = {name: role for role in roles for name in layout.columns[role]}
    obs, weights = layout.obs, weights_among(layout.ignored) if weighted else None
    if obs and (unknown := sorted(set(names) - {*obs, *choices, weights})):
        known = listed([*(obs if shape.names else ["obs"]), *roles, *["weights"] * weighted])
        raise InvalidRequest(
            f"Unknown fields: {listed(unknown)}. A query has {known} and 'confidence'."
        )
    if weights and document[weights] is None:
        names = (*obs, *choices)
    names = tuple(name for name in names if name not in choices or document[name] is not None)
    width = shape.size if shape.kind == "vector" and len(obs) == 1 else 1
    widths = {name: 1 if name == weights or name in choices else width for name in names}
    if len(probs := layout.columns.get("action_probs", ())) == 1:
        widths[probs[0]] = len(policy.actions)
    return Table(names, lambda name: _one_or_many(document[name], widths[name])), confidence


def _is_whole(name: str) -> bool:
    return role_of(name) == ("obs", None)


def _one_or_many(value: Any, width: int) -> Column:
    """A list of observations, or a bare one, as a column."""
    if isinstance(value, list | Array):
        column = as_column(value)
        if width == 1 or not len(column) or type(column.first()) not in (int, float):
            return column
    return Values([in_full(value)])
