"""From a table to the observations that are to be valued."""

from typing import NamedTuple

from tdserve.arrays import Floats, Observations, Policy, Shape
from tdserve.errors import InvalidData
from tdserve.formats.checks import Reader
from tdserve.formats.fields import missing, query_layout
from tdserve.formats.names import Layout, listed, shortened, weights_among
from tdserve.formats.policies import PolicyReader
from tdserve.formats.policy_names import policy_roles, with_policy
from tdserve.formats.table import Table, check_expansion
from tdserve.limits import Limits


class Query(NamedTuple):
    obs: Observations
    weights: Floats | None
    confidence: float | None = None
    action_probs: Floats | None = None
    """In a session with actions: a row for each observation, and a column for each action."""


def check_query(
    table: Table, shape: Shape, limits: Limits, weighted: bool, policy: Policy
) -> Query:
    """Weights are read only if they are asked for."""
    layout = with_policy(query_layout(table, shape), policy, "query")
    if not (names := layout.obs):
        raise missing("obs", table.names, shape)
    reader = Reader(table, shape, limits, names[0])
    weights = weights_among(layout.ignored) if weighted else None
    if weighted and not weights and (others := layout.ignored):
        raise InvalidData(
            f"Unknown columns: {listed(others)}. Name the weights 'weights', or for a mean send "
            "only the observations.",
            column=shortened(others[0]),
        )
    query = Query(reader.observations(names), reader.numbers(weights) if weights else None)
    if not policy.actions:
        return query
    return query._replace(action_probs=_action_probs(reader, layout, policy))


def _action_probs(reader: Reader, layout: Layout, policy: Policy) -> Floats:
    """JSON's columns can differ in length, and there one choice serves every observation."""
    table, limits = reader.table, reader.limits
    names = [name for role in policy_roles(policy, "query") for name in layout.columns[role]]
    if reader.rows == 1 or not names or any(len(table.column(name)) != 1 for name in names):
        return PolicyReader(reader, layout, policy).query()
    check_expansion(8 * reader.rows * len(policy.actions), limits)
    shared = Reader(table, reader.shape, limits, names[0])
    return PolicyReader(shared, layout, policy).query().repeat(reader.rows, axis=0)
