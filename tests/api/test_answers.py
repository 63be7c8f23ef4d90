import csv
import io

import pytest

from tests.support.requests import ALGORITHMS, Remote, problem, random_batch


@pytest.fixture
def table(remote):
    """With step 1 and every row terminal, each state's value is its last reward."""
    remote.create(features="table", algorithm="td", step_size=1)
    rewards = [("s10", 3), ("s9", -1), ("=1+1", 2), ("s9", -2)]
    remote.send([{"obs": s, "reward": r, "terminated": True} for s, r in rewards])
    return remote


def test_predict_is_the_dot_product_with_theta(remote):
    remote.create(initial_theta=[1, 2, 3])
    reply = remote.post("/predict", {"obs": [[1, 1, 1], [0, 0.5, 0], [0, 0, 1e308]]}).json()
    assert reply["values"] == [6, 1, None]
    assert reply["lower"] == reply["upper"] == [None] * 3


def test_an_unseen_label_has_no_value_and_is_not_learnt(table):
    assert table.post("/predict", {"obs": ["s9", "new"]}).json()["values"] == [-2, None]
    assert table.theta()["labels"] == ["s10", "s9", "=1+1"]


def test_more_confidence_gives_a_wider_interval(session):
    session.send(random_batch(20_000))
    narrow, wide = (
        session.post("/predict", {"obs": [[1, 1, 1]], "confidence": c}).json() for c in (0.5, 0.999)
    )
    assert wide["lower"] < narrow["lower"] <= narrow["values"] <= narrow["upper"] < wide["upper"]


@pytest.mark.parametrize(
    ("sort", "order"),
    [
        ("state", ["=1+1", "s9", "s10"]),
        ("-value", ["s10", "=1+1", "s9"]),
        ("visits", ["s10", "=1+1", "s9"]),
    ],
)
def test_values_are_sorted_and_paged(table, sort, order):
    first = table.get("/values", sort=sort, limit=2).json()
    rest = table.get("/values", sort=sort, limit=2, offset=first["next"]).json()
    assert [row["state"] for row in first["states"] + rest["states"]] == order
    assert (first["total"], rest["next"]) == (3, None)


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("STRASSE", ["Straße 9", "Straße 10"]),
        ("caf\u00e9", ["Cafe\u0301"]),
        ("%", ["100%"]),
        (" ", ["Straße 9", "Straße 10"]),
        (".*", []),
    ],
)
def test_a_search_finds_plain_text_in_any_case_or_form(remote, text, found):
    labels = ["Straße 10", "Cafe\u0301", "100%", "Straße 9"]
    remote.create(features="table").send({"obs": labels, "reward": [1] * 4, "done": [1] * 4})
    page = remote.get("/values", search=text).json()
    assert ([row["state"] for row in page["states"]], page["total"]) == (found, len(found))


def test_a_search_is_sorted_and_paged_and_keeps_each_action(remote, client):
    remote.create(features="table", algorithm="lstd", actions=["in", "out"])
    steps = {"obs": ["x1", "x1", "y", "y", "x2", "x2"], "action": ["in", "out"] * 3}
    remote.send(steps | {"reward": [1, 4, 9, 9, 3, 2], "done": [1] * 6}).raise_for_status()
    first = remote.get("/values", search="x", sort="-value", limit=3).json()
    rest = remote.get("/values", search="x", sort="-value", offset=first["next"]).json()
    rows = [(row["state"], row["action"]) for row in first["states"] + rest["states"]]
    assert rows == [("x1", "out"), ("x2", "in"), ("x2", "out"), ("x1", "in")]
    assert (first["total"], rest["next"]) == (4, None)

    session = client.session(remote.name)
    assert [row.value for row in session.values(search="Y").states] == pytest.approx([9, 9])
    assert len(session.values_csv(search="x2").splitlines()) == 3


def test_values_as_csv_are_safe_in_a_spreadsheet(http, table):
    reply = http.get(f"{table.path}/values", headers={"Accept": "text/csv"})
    assert reply.content == table.get("/values", format="csv").content
    rows = list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"))))
    assert [(row["state"], float(row["value"]), row["visits"]) for row in rows] == [
        ("'=1+1", 2, "1"),
        ("s9", -2, "2"),
        ("s10", 3, "1"),
    ]


def test_only_a_table_has_values(session):
    problem(session.get("/values"), 422, "not_a_table")


def test_theta_is_paged_with_its_labels(table):
    page = table.get("/theta", offset=1, limit=1).json()
    assert (page["theta"], page["labels"], page["size"]) == ([-2], ["s9"], 3)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_empty_table_answers_every_read(remote, algorithm):
    remote.create(features="table", algorithm=algorithm)
    assert remote.theta()["theta"] == remote.get("/values").json()["states"] == []
    assert remote.post("/predict", {"obs": ["a"]}).json()["values"] == [None]
    assert remote.get("/diagnostics").json()["status"] == "warming_up"
    assert remote.get("/history").json() == {"points": []}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.only_on("sqlite")
def test_reads_do_not_change_what_a_session_computes(http, name, algorithm):
    read, unread = (Remote(http, f"{name}{n}").create(algorithm=algorithm) for n in "ab")
    for seed in range(12):
        for session in (read, unread):
            session.send(random_batch(137, seed))
        for route in ("/theta", "/diagnostics", "/history", "/state"):
            read.get(route).raise_for_status()
        read.post("/predict", {"obs": [[1, 2, 3]]}).raise_for_status()
        read.post("/snapshots").raise_for_status()
    assert read.get("/state").content == unread.get("/state").content


@pytest.mark.parametrize(("outside", "warned"), [(1, False), (3, True)])
def test_much_clipping_earns_a_warning(remote, outside, warned):
    remote.create(features={"kind": "tiles", "low": [0], "high": [1]})
    obs = [2] * outside + [0.5] * (20 - outside)
    remote.send({"obs": obs, "reward": [0] * 20, "terminated": [True] * 20})
    for _ in range(2):
        found = remote.get("/diagnostics").json()
        codes = [warning["code"] for warning in found["warnings"]]
        assert (found["clipped"], codes.count("clipped_observations")) == (outside, warned)


def test_theory_gives_settings_that_a_session_takes(http, name):
    advice = http.post("/v1/theory", json={"discount": 0.5, "mu": 0.2, "size": 3}).json()
    for algorithm in ("td", "averaged_td", "ctd"):
        session = Remote(http, f"{name}{algorithm}").create(**advice[algorithm]["config"])
        assert session.get().json()["config"]["algorithm"] == algorithm
    reply = http.post("/v1/theory", json={"discount": 0.5, "mu": -1, "size": 3})
    assert "mu" in problem(reply, 422, "invalid_request")["detail"]
