"""Record features and named vectors on a real server, against plain NumPy."""

import json

import numpy as np
import pytest

from tests.support.records import FIELDS, RECORD, customers, design, fixed_point, spread
from tests.support.requests import ALGORITHMS, Remote, problem

pytestmark = pytest.mark.only_on("sqlite")

ROWS = customers(3000)
PROBES = [row["obs"] for row in customers(30, seed=9)]


def predict(session, obs):
    return session.ask("/predict", {"obs": obs})


def trained(remote, rows=ROWS, fields=FIELDS, **config):
    remote.create(features={"kind": "record", "fields": fields}, **config)
    remote.send(rows).raise_for_status()
    return remote


@pytest.mark.parametrize("algorithm", ["lstd", "averaged_td"])
@pytest.mark.parametrize(("decay", "half_life"), [(0, None), (0.8, None), (0, 500)])
def test_the_values_are_the_fixed_point(remote, algorithm, decay, half_life):
    trained(remote, algorithm=algorithm, trace_decay=decay, half_life=half_life)
    value = fixed_point(ROWS, decay=decay, half_life=half_life or np.inf)
    found = predict(remote, PROBES)
    assert found["values"] == pytest.approx(list(map(value, PROBES)), rel=1e-6)
    assert None not in found["lower"]
    assert (remote.get("/diagnostics").json()["status"], remote.warnings()) == ("converged", {})


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_number_may_lie_far_from_zero(remote, algorithm):
    offset = 1.7e12
    rows = customers(3000, offset=offset)
    value = fixed_point(rows, lambda obs: design(obs, offset))
    probes = [row["obs"] for row in rows[:30]]
    found = predict(trained(remote, rows, algorithm=algorithm), probes)["values"]
    exact = algorithm in ("lstd", "averaged_td")
    assert found == pytest.approx(list(map(value, probes)), rel=1e-6 if exact else 0.2)


def test_the_labelled_weights_add_up_to_the_values(remote):
    reply = trained(remote).theta()
    weights = dict(zip(reply["labels"], reply["theta"], strict=True))
    assert reply["labels"][:5] == ["constant", "age<30", "30<age<50", "age>50", "seats"]
    for obs, value in zip(PROBES, predict(remote, PROBES)["values"], strict=True):
        age, vip = obs["age"], json.dumps(obs["vip"])
        terms = {"constant": 1, "seats": obs["seats"], f"plan={obs['plan']}": 1, f"vip={vip}": 1}
        terms |= {"age<30": min(age, 30), "30<age<50": np.clip(age - 30, 0, 20)}
        terms["age>50"] = max(age - 50, 0)
        assert sum(weights[label] * x for label, x in terms.items()) == pytest.approx(value)
    by_row = [weights[f"plan={row['obs']['plan']}"] for row in ROWS]
    assert np.mean(by_row) == pytest.approx(0, abs=1e-9)
    page = remote.get("/theta", offset=4, limit=2).json()
    assert (page["labels"], page["theta"]) == (reply["labels"][4:6], reply["theta"][4:6])


def test_what_was_never_seen_gets_no_confident_answer(remote):
    rows = [row | {"obs": row["obs"] | {"fee": 3}} for row in ROWS]
    rows = [r | {"next_obs": r["next_obs"] | {"fee": 3}} if "next_obs" in r else r for r in rows]
    trained(remote, rows, FIELDS | {"fee": "number"})
    usual = PROBES[0] | {"fee": 3}
    probes = [usual, usual | {"plan": "gold"}, usual | {"fee": 4}, usual | {"seats": 1000}]
    found = predict(remote, probes)
    assert [value is None for value in found["values"]] == [False, True, False, False]
    assert [lower is None for lower in found["lower"]] == [False, True, True, True]
    assert remote.post("/aggregate", {"obs": probes[:2]}).json()["value"] is None
    assert remote.warnings() == {}


def test_events_and_streams_give_what_transitions_do(remote, http, name):
    rows = ROWS[: max(n for n in range(300) if ROWS[n]["terminated"]) + 1]
    expected = trained(remote, rows).theta()
    streamed, paired = (Remote(http, name + end).create(features=RECORD) for end in "ab")
    lines = "\n".join(json.dumps(spread(row)) for row in rows)
    streamed.post("/stream", content=lines).raise_for_status()
    for start in range(0, len(rows), 70):
        events = [spread(row | {"next_obs": {}, "episode": 1}) for row in rows[start : start + 70]]
        paired.post("/events", events).raise_for_status()
        paired.upload(paired.get("/state").content, replace=True).raise_for_status()
    assert streamed.theta() == paired.theta() == expected


@pytest.mark.parametrize("route", ["/transitions", "/events"])
def test_too_many_categories_are_refused_whole(remote, route):
    fields = {"a": "category", "b": "category"}
    remote.create(features={"kind": "record", "fields": fields, "max_categories": 3})
    rows = [{"a": "x", "b": b, "reward": 0, "episode": b} for b in "xyz"]
    rows = [row | {"next_a": "x", "next_b": "x"} for row in rows]
    refusal = problem(remote.post(route, rows), 422, "table_full")
    assert (refusal["row"], "'b=z'" in refusal["detail"]) == (2, True)
    assert remote.theta()["labels"] == ["constant"]
    remote.post(route, rows[:2]).raise_for_status()
    problem(remote.post(route, rows[2:]), 422, "table_full")


def test_the_order_of_fields_does_not_matter(remote, http, name):
    backwards = dict(reversed(FIELDS.items()))
    other = trained(Remote(http, f"{name}b"), ROWS[:200], backwards)
    assert trained(remote, ROWS[:200]).theta() == other.theta()

    def put(fields):
        return http.put(
            remote.path, json={"discount": 0.9, "features": RECORD | {"fields": fields}}
        )

    assert put(backwards).status_code == 200
    for fields in FIELDS | {"x": "number"}, {"plan": "category"}, FIELDS | {"age": "number"}:
        problem(put(fields), 409, "session_exists")


def test_faults_in_the_data_are_named_by_label(remote):
    rows = [row | {"obs": row["obs"] | {"years": 2 * row["obs"]["age"]}} for row in ROWS]
    rows = [r | {"next_obs": rows[n + 1]["obs"]} for n, r in enumerate(rows[:-1])]
    for n in range(100, 1000, 20):
        rows[n]["next_obs"] = rows[n]["next_obs"] | {"plan": "gone"}
    rows[5]["obs"] = rows[5]["obs"] | {"plan": "Free"}
    rows[2000]["obs"] = rows[2000]["obs"] | {"seats": 99999}
    found = trained(remote, rows, FIELDS | {"age": "number", "years": "number"}).warnings()
    assert "'plan=gone'" in found["dead_end_states"]
    assert "'plan=free' and 'plan=Free'" in found["similar_labels"]
    assert "'seats' of obs is 99,999 in row 2,000" in found["outliers"]
    assert "'age'; 'years'" in found["dependent_features"]


@pytest.mark.parametrize(
    ("config", "complaint"),
    [
        ({"fields": {}}, "features.fields"),
        ({"fields": {"a": "text"}}, 'features.fields.a: give "category"'),
        ({"fields": {"a": {"knots": [2, 1]}}}, "features.fields.a.knots: give the knots in rising"),
        ({"fields": {"a": {"knot": [2]}}}, "features.fields.a.knots"),
        ({"fields": {"a": "category", "a=b": "number"}}, "another field's category"),
        ({"kind": "vector", "size": 2, "names": ["a", "a"]}, "2 different ones"),
    ],
)
def test_settings_that_are_refused(remote, http, config, complaint):
    reply = http.put(remote.path, json={"discount": 1, "features": {"kind": "record"} | config})
    assert complaint in problem(reply, 422, "invalid_request")["detail"]


def test_a_vector_with_names(remote, http, name):
    bare = {"kind": "vector", "size": 2, "bias": True}
    remote.create(discount=0, features=bare | {"names": ["b", "a"]})
    points = np.random.default_rng(0).normal(size=(50, 2)).tolist()
    remote.send([{"a": a, "b": b, "reward": 1 + 2 * a + 3 * b, "done": 1} for a, b in points])
    assert remote.theta()["labels"] == ["b", "a", "constant"]
    for query in {"a": 10, "b": 1}, {"obs": {"a": 10, "b": 1}}, {"obs": [1, 10]}:
        assert remote.post("/predict", query).json()["values"] == pytest.approx([24])

    unnamed = Remote(http, f"{name}b").create(discount=0, features=bare)
    assert (unnamed.get().json()["config"]["features"], unnamed.theta()["labels"]) == (bare, None)
    for session, names, status in [
        (remote, None, 200),
        (remote, ["a", "b"], 409),
        (unnamed, ["b", "a"], 409),
    ]:
        config = {"discount": 0, "features": bare | {"names": names}}
        assert http.put(session.path, json=config).status_code == status
