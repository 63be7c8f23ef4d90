import pytest

from tests.support.requests import ALGORITHMS, ONE, Remote, problem


def test_two_settings_are_enough_and_the_defaults_are_filled_in(http, remote):
    reply = http.put(remote.path, json={"discount": 0.9, "features": 3})
    assert reply.status_code == 201
    assert reply.json()["name"] == remote.name
    assert reply.json()["transitions"] == 0
    assert reply.json()["config"] == {
        "algorithm": "averaged_td",
        "discount": 0.9,
        "features": {"kind": "vector", "size": 3, "bias": False},
        "step_size": "auto",
        "averaging": "recent",
        "anchored": True,
        "initial_theta": None,
        "trace_decay": 0,
        "half_life": None,
        "off_policy": False,
        "actions": None,
        "statistics": True,
        "terminal_states": None,
        "period": None,
        "episode_timeout": None,
    }


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("features", [3, "table", {"kind": "sparse", "size": 50}])
@pytest.mark.only_on("postgres")
def test_the_returned_config_can_be_sent_again(http, remote, algorithm, features):
    config = remote.create(algorithm=algorithm, features=features).get().json()["config"]
    again = http.put(remote.path, json=config)
    assert (again.status_code, again.json()["config"]) == (200, config)


def test_zeros_are_the_default_initial_theta(http, session):
    config = {"discount": 0.9, "features": 3}
    replies = [http.put(session.path, json=config | {"initial_theta": [0, 0, x]}) for x in (0, 1)]
    assert [reply.status_code for reply in replies] == [200, 409]


def test_other_settings_are_a_conflict_that_names_the_difference(http, session):
    reply = http.put(session.path, json={"discount": 0.5, "features": 4})
    detail = problem(reply, 409, "session_exists")["detail"]
    assert "discount is 0.9, not 0.5" in detail
    assert "features.size is 3, not 4" in detail


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('{"features": 3}', "discount"),
        ('{"discount": 0.9}', "features"),
        ('{"discount": 1.5, "features": 3}', "discount"),
        ('{"discount": "0.9", "features": 3}', "discount"),
        ('{"discount": true, "features": 3}', "discount"),
        ('{"discount": NaN, "features": 3}', "NaN"),
        ('{"discount": 0.9, "features": 0}', "features"),
        ('{"discount": 0.9, "features": 3, "step_size": -1}', "step_size"),
        ('{"discount": 0.9, "features": 3, "step_size": Infinity}', "Infinity"),
        ('{"discount": 0.9, "features": 3, "algorithm": "sarsa"}', "averaged_td"),
        ('{"discount": 0.9, "features": 3, "algorithm": []}', "algorithm"),
        ('{"discount": 0.9, "features": 3, "gamma": 1}', "gamma"),
        ('{"discount": 0.9, "features": 3, "epoch_length": 8}', "a setting of ctd"),
        ('{"discount": 0.9, "features": 3, "initial_theta": [1]}', "initial_theta"),
        ('{"discount": 0.9, "features": 5000, "statistics": true}', "statistics"),
        ('{"discount": 0.9, "features": 3, "step_size": {"c0": 1}}', "step_size.c:"),
        ('{"discount": 0.9, "features": {"kind": "tiles", "low": 0}}', "features.low:"),
        ("[]", "object"),
    ],
)
@pytest.mark.only_on("sqlite")
def test_bad_settings_are_refused_by_name(http, remote, body, cause):
    reply = http.put(remote.path, content=body)
    assert reply.status_code in (400, 422)
    assert cause in reply.json()["detail"]
    problem(remote.get(), 404, "session_not_found")


@pytest.mark.parametrize("bad", ["-a", "a b", "é", "a" * 129, "a%00", "a%0A"])
def test_a_bad_name_is_refused(http, bad):
    reply = http.put(f"/v1/sessions/{bad}", json={"discount": 0.9, "features": 3})
    assert "name" in problem(reply, 422, "invalid_request")["detail"]


def test_the_list_pages_in_byte_order_and_searches_literally(http, name):
    names = [f"{name}{end}" for end in ("-z", ".A", "B", "_1", "a")]
    for each in reversed(names):
        Remote(http, each).create()
    seen, after = [], ""
    for _ in range(3):
        page = http.get("/v1/sessions", params={"search": name, "limit": 2, "after": after}).json()
        assert page["total"] == 5
        seen += [session["name"] for session in page["sessions"]]
        after = page["next"]
    assert (seen, after) == (names, None)
    found = http.get("/v1/sessions", params={"search": f"{name.upper()}_"}).json()["sessions"]
    assert [session["name"] for session in found] == [f"{name}_1"]


def test_a_recreated_name_starts_afresh(http, session):
    session.send(ONE, key="first")
    session.post("/snapshots")
    assert http.delete(session.path).status_code == 204
    problem(session.send(ONE), 404, "session_not_found")
    problem(http.delete(session.path), 404, "session_not_found")
    assert session.create().theta()["theta"] == [0, 0, 0]
    assert session.get("/snapshots").json() == {"snapshots": []}
    assert session.send(ONE, key="first").json()["duplicate"] is False


def test_unknown_paths_and_methods_are_problems_too(http, session):
    assert http.head("/healthz").status_code == http.head("/readyz").status_code == 200
    problem(http.get("/v1/nothing"), 404, "not_found")
    reply = http.patch(session.path)
    problem(reply, 405, "method_not_allowed")
    assert reply.headers["allow"] == "DELETE, GET, HEAD, PUT"
