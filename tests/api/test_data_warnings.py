"""Faults in the data, as a user of a server meets them, and values that rest on no data."""

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.support.requests import random_batch
from tests.support.specimens import batch_for

pytestmark = pytest.mark.only_on("sqlite")

CSV = {"Content-Type": "text/csv"}


def bounds(remote, obs):
    reply = remote.ask("/predict", {"obs": obs})
    return list(zip(reply["lower"], reply["upper"], strict=True))


def total(remote, obs, weights):
    reply = remote.ask("/aggregate", {"obs": obs, "weights": weights})
    return reply["lower"], reply["upper"], reply["standard_error"]


def steps(remote, *rows, times=200):
    """Each row is a state, a reward and the next state, which is None at an end."""
    obs, reward, ahead = map(list, zip(*rows * times, strict=True))
    ends = [state is None for state in ahead]
    batch = {"obs": obs, "reward": reward, "next_obs": ahead, "terminated": ends}
    remote.send(batch).raise_for_status()


@pytest.mark.parametrize("algorithm", ["averaged_td", "lstd", "td"])
def test_a_label_in_two_cases(remote, shared_data, algorithm):
    log = (shared_data.parent / "cases" / "label-case.csv").read_bytes()
    remote.create(features="table", algorithm=algorithm).send(content=log, headers=CSV)
    assert {"dead_end_states", "similar_labels"} <= remote.warnings().keys()
    states = {row["state"]: row for row in remote.get("/values").json()["states"]}
    assert (states["home"]["lower"], states["home"]["upper"]) == (None, None)
    assert bounds(remote, ["home", "checkout"]) == [(None, None), pytest.approx((20, 20), rel=0.01)]
    assert total(remote, ["home", "checkout"], [1, 1]) == (None, None, None)
    assert total(remote, ["home", "checkout"], [0, 1])[0] == pytest.approx(20, rel=0.01)


def test_only_values_that_the_data_fixes_keep_an_interval_of_no_width(remote):
    remote.create(features="table", discount=0.5)
    steps(remote, ("a", 1, "b"), ("b", 4, None), ("far", 1, "near"), ("near", 1, "lost"))
    steps(remote, ("c", 1, "once"))
    steps(remote, ("once", 8, None), times=1)
    assert bounds(remote, ["a", "far", "near", "c"]) == [pytest.approx((3, 3)), *[(None, None)] * 3]


def test_a_value_that_rests_on_a_barely_seen_loop_has_no_interval(remote):
    remote.create(features="table", discount=1)
    steps(remote, ("a", 1, None), ("b", 1, "loop"))
    steps(remote, ("loop", 1, "loop"), times=8)
    assert bounds(remote, ["a", "b", "loop"]) == [pytest.approx((1, 1)), *[(None, None)] * 2]


def test_one_hot_vectors_have_dead_ends_too(remote):
    home, lost, pay = np.eye(3).tolist()
    batch = {"obs": [home, pay] * 200, "next_obs": [lost] * 400, "reward": [1, 2] * 200}
    remote.create().send(batch | {"terminated": [False, True] * 200})
    assert bounds(remote, [home, pay]) == [(None, None), pytest.approx((2, 2))]


def test_an_observation_of_zeros_has_no_interval(session):
    session.send(random_batch(2000))
    nothing, something = bounds(session, [[0, 0, 0], [0.5, 0.5, 0.5]])
    assert nothing == (None, None)
    assert something[0] < something[1]
    assert total(session, [[0, 0, 0], [0.5, 0.5, 0.5]], [1, 1]) == (None, None, None)


def test_an_empty_sparse_row_has_no_interval(remote):
    rows, rewards = [{"indices": [0]}] * 400, np.random.default_rng(0).random(400).tolist()
    remote.create(features={"kind": "sparse", "size": 2})
    remote.send({"obs": rows, "reward": rewards, "next_obs": rows}).raise_for_status()
    empty, zero, seen = bounds(remote, [{"indices": []}, {"indices": [0], "values": [0]}, rows[0]])
    assert empty == zero == (None, None)
    assert seen[0] < seen[1]


@pytest.mark.parametrize(
    ("config", "column", "warned"),
    [
        ({}, {"discount": [0, 0.2, 0]}, True),
        ({}, {"discount": [1, 1, 0]}, True),
        ({}, {"discount": [0.9, 0.9, 0]}, False),
        ({"period": 1}, {}, False),
    ],
)
def test_a_discount_column_of_events(remote, config, column, warned):
    events = {"obs": list("abc"), "reward": [1] * 3, "terminated": [False, False, True]}
    remote.create(features="table", **config)
    events |= {"episode": [7] * 3, "time": [0, 30, 60]}
    remote.post("/events", events | column).raise_for_status()
    assert ("discount_overridden" in remote.warnings()) == warned


def test_tiles_over_the_range_of_a_float(remote):
    remote.create(features={"kind": "tiles", "low": [-3.4e38], "high": [3.4e38]})
    remote.send(random_batch(300, size=1))
    assert "dimension 0 takes up under 0.01%" in remote.warnings()["coarse_features"]


def test_a_session_of_format_1_is_watched_from_then_on(remote):
    remote.upload((ROOT / "tests/fixtures/v1/td-vector.tdserve").read_bytes()).raise_for_status()
    before = remote.count()
    points = remote.get("/history").json()["points"]
    assert {point["mean_value"] for point in points} == {None}
    batch = batch_for("td-vector", 600, 2)
    batch["reward"][590] = 1e6
    remote.send(batch).raise_for_status()
    assert f"the reward is 1,000,000 in row {before + 590:,} " in remote.warnings()["outliers"]
    assert remote.get("/history").json()["points"][-1]["mean_value"] is not None
