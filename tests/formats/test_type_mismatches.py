"""A well-formed column of any type, in any role, is read or refused; it never breaks the reader."""

import datetime
import decimal
import itertools
import json

import pyarrow as pa
import pytest

from tdserve.arrays import Policy, Shape
from tdserve.errors import InvalidData
from tdserve.formats import read_events, read_transitions
from tdserve.limits import Limits
from tests.formats.support import ARROW, JSON, LABEL, arrow

SPARSE = {"indices": [0], "values": [1.0]}
COLUMNS = [
    *(pa.array([1], kind) for kind in (pa.int8(), pa.uint64(), pa.float16(), pa.float64())),
    *(pa.array(["a"], kind) for kind in (pa.string(), pa.string_view(), pa.binary())),
    *(pa.array([[1]], kind) for kind in (pa.list_(pa.int64(), 1), pa.large_list(pa.float32()))),
    *(pa.array([v]) for v in (True, None, [], [None], [True], ["a"], [[1]], SPARSE, {"x": [1]})),
    *(pa.array([v]) for v in ({"indices": None}, decimal.Decimal(1), datetime.date(2020, 1, 1))),
    *(pa.array([v]).dictionary_encode() for v in ("a", 1, 1.5, True)),
    *(pa.array([v], pa.timestamp("s", "Nowhere")) for v in (2**63 - 1, None)),
    pa.array([2**31 - 1], pa.date32()).dictionary_encode(),
    pa.array([None], pa.string()).dictionary_encode(),
    pa.array([None], pa.string()).dictionary_encode(null_encoding="encode"),
    pa.ExtensionArray.from_storage(
        pa.fixed_shape_tensor(pa.float64(), [1]), pa.array([[1.0]], pa.list_(pa.float64(), 1))
    ),
]
VALID = {Shape("vector", 1): [1.0], Shape("label"): "a", Shape("sparse", 2): SPARSE}
ROLES = ("obs", "reward", "next_obs", "terminated", "truncated", "discount", "episode", "time")


@pytest.mark.parametrize("read", [read_transitions, read_events])
@pytest.mark.parametrize("shape", VALID, ids=lambda shape: shape.kind)
def test_a_column_of_the_wrong_type_is_named(shape, read):
    valid = {"obs": [VALID[shape]], "reward": [1.0], "next_obs": [VALID[shape]], "episode": [1]}
    for role, column in itertools.product(ROLES, COLUMNS):
        try:
            outcome = len(read(arrow(valid | {role: column}), ARROW, shape, Limits()))
        except InvalidData as problem:
            outcome = problem.column
        assert outcome in (1, role), column.type


CELLS = [
    2**70,
    [2**70],
    1e308,
    "\ud800",
    ["\ud800"],
    {"\ud800": 1},
    {"1": "x"},
    {"1": [1]},
    {},
    "",
    [""],
    [{}],
    [1, "a"],
]


@pytest.mark.parametrize("read", [read_transitions, read_events])
@pytest.mark.parametrize(
    ("policy", "valid", "others"),
    [
        (Policy(ratios=True), {"target_prob": [1], "action_logp": [0]}, ["ratio", "action_prob"]),
        (Policy(actions=("1",)), {"action": [1], "next_action": [1]}, ["action_probs"]),
        (Policy(actions=("1",)), {"action": [1], "next_action_probs": [[1]]}, []),
    ],
)
def test_so_is_one_that_tells_of_the_policy(read, policy, valid, others):
    row = {"obs": ["a"], "reward": [1.0], "next_obs": ["a"], "episode": [1]} | valid
    for role in [*valid, *others]:
        bodies = [(arrow(row | {role: column}), ARROW) for column in COLUMNS]
        bodies += [(json.dumps(row | {role: [cell]}).encode(), JSON) for cell in CELLS]
        for body in bodies:
            try:
                outcome = len(read(*body, LABEL, Limits(), policy=policy))
            except InvalidData as problem:
                outcome = problem.column
            assert outcome in (1, role), body
