"""Another policy's values and action values, through the routes."""

import csv
import io

import numpy as np
import pytest

from tests.support import decisions
from tests.support.requests import problem

pytestmark = pytest.mark.only_on("sqlite")

ACTIONS = ["left", "right"]
WALK = decisions.walk().with_(noise=0.3)
BOX = {"low": [0], "high": [4]}
FEATURES = {
    "table": ("table", str),
    "vector": (5, lambda s: np.eye(5)[s].tolist()),
    "sparse": ({"kind": "sparse", "size": 50}, lambda s: {"indices": [7 * s]}),
    "tiles": ({"kind": "tiles", **BOX, "tiles": 8, "tilings": 2}, lambda s: [s]),
    "fourier": ({"kind": "fourier", **BOX, "order": 4}, lambda s: [s]),
    "record": (
        {"kind": "record", "fields": {"side": "category", "x": {"knots": [3]}, "y": "number"}},
        lambda s: {"side": "abccc"[s], "x": max(s, 2), "y": 5},
    ),
}


def batch_of(walk, count, route, observe=str):
    log = walk.log(count, 0)
    batch = {
        "obs": [observe(s) for s in log.state.tolist()],
        "reward": log.reward.tolist(),
        "next_obs": [observe(s) for s in log.next_state.tolist()],
        "terminated": log.terminated.tolist(),
    }
    if route == "ratios":
        return batch | {"ratio": walk.ratios(log).tolist()}
    actions = [ACTIONS[action] for action in log.action]
    return batch | {"action": actions, "next_action_probs": walk.wants[log.next_state].tolist()}


def learnt(remote, walk=WALK, count=20_000, kind="table", **settings):
    features, observe = FEATURES[kind]
    route = "ratios" if settings.get("off_policy") else "actions"
    settings = settings if route == "ratios" else {"actions": ACTIONS} | settings
    remote.create(discount=1, features=features, **settings)
    remote.send(batch_of(walk, count, route, observe)).raise_for_status()
    return [observe(state) for state in range(5)]


def ask(remote, route, **body):
    return remote.ask(route, body)


@pytest.mark.parametrize("kind", FEATURES)
def test_every_kind_of_features_has_action_values(remote, kind):
    obs = learnt(remote, kind=kind)
    for action, truth in zip(ACTIONS, WALK.action_values.T, strict=True):
        found = ask(remote, "/predict", obs=obs, action=action, confidence=0.999)
        assert (np.array(found["lower"]) < truth).all()
        assert (truth < np.array(found["upper"])).all()
        assert found["values"] == pytest.approx(truth, abs=0.1)
    mixed = ask(remote, "/predict", obs=obs, action_probs=[0.4, 0.6])
    assert mixed["values"] == pytest.approx(WALK.values, abs=0.1)
    assert remote.warnings().keys() <= {"dependent_features"}


@pytest.mark.parametrize("kind", FEATURES)
def test_every_kind_of_features_takes_ratios(remote, kind):
    obs = learnt(remote, kind=kind, off_policy=True)
    assert ask(remote, "/predict", obs=obs)["values"] == pytest.approx(WALK.values, abs=0.1)
    report = remote.get("/diagnostics").json()
    assert report["effective_transitions"] == pytest.approx(20_000 / 1.04, rel=0.01)
    assert (report["status"], report["return_gap"]) == ("converged", None)


def test_a_policys_value_and_an_advantage_have_intervals(remote):
    learnt(remote)
    worth = WALK.action_values
    for body, truth in [
        ({"obs": ["1", "2"], "action_probs": [0.4, 0.6]}, WALK.values[1:3].mean()),
        ({"obs": ["2", "2"], "action": ACTIONS, "weights": [-1, 1]}, worth[2, 1] - worth[2, 0]),
    ]:
        found = ask(remote, "/aggregate", **body, confidence=0.99)
        assert found["lower"] < truth < found["upper"] < found["lower"] + 0.25


def test_values_has_a_row_for_each_state_and_action(remote):
    learnt(remote)
    page = remote.get("/values", limit=3, offset=1).json()
    pairs = [(row["state"], row["action"]) for row in page["states"]]
    assert pairs == [("0", "right"), ("1", "left"), ("1", "right")]
    assert (page["total"], page["next"]) == (10, 4)
    rows = list(csv.DictReader(io.StringIO(remote.get("/values", format="csv").text)))
    assert list(rows[0])[:3] == ["state", "action", "value"]
    assert [float(row["value"]) for row in rows] == pytest.approx(
        WALK.action_values.ravel(), abs=0.1
    )
    assert sum(int(row["visits"]) for row in rows) == 20_000


def test_theta_has_a_block_for_each_action(remote):
    features = {"kind": "vector", "size": 2, "names": ["x", "y"]}
    remote.create(features=features, actions=3, initial_theta=[1, 2, 3, 4, 5, 6])
    theta = remote.theta()
    assert (theta["theta"], theta["size"]) == ([1, 2, 3, 4, 5, 6], 6)
    assert theta["labels"] == ["x|0", "y|0", "x|1", "y|1", "x|2", "y|2"]
    assert remote.get("/theta", offset=3, limit=2).json()["labels"] == ["y|1", "x|2"]
    assert ask(remote, "/predict", obs=[[1, 10]] * 2, action=[1, 2])["values"] == [43, 65]


def test_a_records_weights_give_its_action_values(remote):
    obs = learnt(remote, kind="record", count=2000)[1]
    theta = dict(zip(*(remote.theta()[key] for key in ("labels", "theta")), strict=True))
    terms = {"constant": 1, "side=b": 1, "x<3": obs["x"], "y": obs["y"]}
    value = sum(theta[f"{name}|right"] * size for name, size in terms.items())
    assert ask(remote, "/predict", obs=[obs], action="right")["values"] == pytest.approx([value])


def test_an_action_that_the_data_lacks_has_no_value(remote):
    walk = decisions.walk()
    walk.acts[3] = 0, 1
    learnt(remote, walk, 3000)
    found = ask(remote, "/predict", obs=["3", "3", "2"], action=["left", "right", "right"])
    assert [value is None for value in found["values"]] == [True, False, False]
    assert found["lower"] == [None] * 3
    assert ask(remote, "/aggregate", obs=["3"], action_probs=[0.4, 0.6])["value"] is None
    for order in "value", "-value":
        *rest, last = remote.get("/values", sort=order).json()["states"]
        assert (last["state"], last["action"], last["value"], last["visits"]) == (
            "3",
            "left",
            None,
            0,
        )
        values = [row["value"] for row in rest]
        assert values == sorted(values, reverse=order == "-value")
    found = remote.warnings()
    assert list(found) == ["weak_overlap"]
    assert "'left' was never taken at '3'" in found["weak_overlap"]


@pytest.mark.parametrize(
    ("features", "obs"),
    [
        ({"kind": "record", "fields": {"c": "category"}}, [{"c": "a"}, {"c": "b"}]),
        ({"kind": "vector", "size": 2, "bias": True}, [[1, 0], [0, 1]]),
        ({"kind": "tiles", "low": [0], "high": [1], "tiles": 4, "tilings": 8}, [[0.6], [0.5]]),
    ],
    ids=["record", "vector", "tiles"],
)
def test_shared_features_invent_no_value_for_it(remote, features, obs):
    remote.create(features=features, actions=2)
    rows = {"obs": [obs[0], obs[1], obs[1]], "action": [0, 0, 1], "reward": [-100, -100, -101]}
    rows["terminated"] = [True] * 3
    remote.send({name: column * 100 for name, column in rows.items()}).raise_for_status()
    found = ask(remote, "/predict", obs=[obs[0], *obs], action=[0, 1, 1])["values"]
    assert found == [pytest.approx(-100), None, pytest.approx(-101)]


def test_events_that_give_the_policy_only_in_part_get_a_note(remote):
    remote.create(features="table", actions=2)
    events = {"episode": [1] * 3, "obs": ["s"] * 3, "action": [0, 1, 0], "reward": [0, 1, 0]}
    for probs, notes in ([[0, 1]] * 3, 0), ([[0, 1], None, [0, 1]], 1), ([None] * 3, 0):
        assert len(ask(remote, "/events", **events, action_probs=probs)["notes"]) == notes


def test_faults_in_the_data_name_states_and_not_actions(remote):
    remote.create(features="table", actions=ACTIONS)
    rows = {
        "obs": ["a", "a", "A", "A"],
        "next_obs": ["A", "end", "a", "end"],
        "action": ACTIONS * 2,
    }
    batch = {name: column * 50 for name, column in rows.items()}
    batch |= {"reward": [1] * 200, "next_action_probs": [[0.5, 0.5]] * 200}
    remote.send(batch).raise_for_status()
    found = remote.warnings()
    assert "'end', 100 times" in found["dead_end_states"]
    assert "'a' and 'A'" in found["similar_labels"]
    assert "weak_overlap" not in found


@pytest.mark.parametrize(
    ("settings", "code", "cause"),
    [
        ({"actions": 2, "off_policy": True}, "invalid_request", "Leave off_policy out"),
        ({"actions": 0}, "invalid_request", "count from 1"),
        ({"actions": True}, "invalid_request", "count from 1"),
        ({"actions": [1, "1"]}, "invalid_request", "listed twice"),
        ({"actions": ["a", ""]}, "invalid_request", "an action's label"),
        ({"actions": 2, "initial_theta": [1, 2, 3]}, "invalid_request", "Give 6"),
        ({"actions": 1000, "features": 10_000}, "limit_exceeded", "fewer actions"),
        ({"actions": 100, "features": 50, "algorithm": "lstd"}, "limit_exceeded", "5,000"),
    ],
)
def test_settings_that_clash_are_refused(remote, settings, code, cause):
    reply = remote.http.put(remote.path, json={"discount": 0.9, "features": 3} | settings)
    assert cause in problem(reply, 422, code)["detail"]


def test_a_count_is_the_same_setting_as_its_labels(remote):
    remote.create(actions=2)
    for actions, status in ([0, 1], 200), (["1", "0"], 409), (None, 409):
        settings = {"discount": 0.9, "features": 3, "actions": actions}
        assert remote.http.put(remote.path, json=settings).status_code == status


def test_a_record_with_many_actions_keeps_its_statistics(remote):
    settings = {"features": {"kind": "record", "fields": {"a": "category"}}, "actions": 8}
    config = remote.create(**settings).get().json()["config"]
    assert (config["statistics"], config["features"]["max_categories"]) == (True, 511)
    for again in config, {"discount": 0.9} | settings:
        assert remote.http.put(remote.path, json=again).status_code == 200
