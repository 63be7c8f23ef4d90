import csv
import io
import json

import pandas as pd
import pytest

from tests.formats.support import ARROW, CSV, JSON, NDJSON, arrow, ndjson
from tests.support.events import FEATURES, PlainPairing, cut_at_random, random_events
from tests.support.requests import Remote, metric, problem

TIMED = {"period": 4, "episode_timeout": 12}


def encoded(rows, media_type):
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    if media_type == CSV:
        writer = csv.DictWriter(text := io.StringIO(), columns)
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()
    return {JSON: json.dumps(columns), NDJSON: ndjson(rows), ARROW: arrow(columns)}[media_type]


def send(session, events, **request):
    return session.ask("/events", events, **request)


def twin_of(session, transitions):
    twin = session.twin()
    twin.send(transitions).raise_for_status()
    return twin


def event(episode, obs, reward=0, **rest):
    return {"episode": episode, "obs": obs, "reward": reward} | rest


def test_the_reply_counts_events_transitions_and_open_episodes(http, remote):
    events = [event("u1", "home"), event("u2", "home"), event("u1", "pay", 20, terminated=True)]
    session, before = remote.create(features="table"), metric(http, "tdserve_transitions_total")
    receipt = {"accepted": 3, "transitions": 2, "open_episodes": 1, "duplicate": False, "notes": []}
    assert send(session, events, key="k") == receipt
    assert send(session, events, key="k") == receipt | {"duplicate": True}
    assert send(session, []) == receipt | {"accepted": 0}
    assert metric(http, "tdserve_transitions_total") == before + 2
    problem(session.send(events, key="k"), 409, "idempotency_key_reused")


@pytest.mark.parametrize("media_type", [JSON, NDJSON, CSV, ARROW])
@pytest.mark.parametrize("kind", FEATURES)
@pytest.mark.only_on("sqlite")
def test_events_are_the_transitions_that_they_stand_for(remote, kind, media_type):
    session = remote.create(features=FEATURES[kind], trace_decay=0.8)
    events = random_events(kind, 1500)
    body = encoded(events, media_type)
    receipt = send(session, None, content=body, headers={"Content-Type": media_type})
    plain = PlainPairing().add(events)
    assert (receipt["open_episodes"], receipt["notes"]) == (len(plain.waiting), [])
    assert session.theta() == twin_of(session, plain.transitions).theta()


def test_cuts_crashes_restarts_and_snapshots_in_mid_episode_change_no_bit(start_server, database):
    server = start_server(database=database)
    streams = {kind: random_events(kind, 700, episodes=60, timed=True) for kind in FEATURES}
    for kind, events in streams.items():
        for name in kind, f"{kind}-whole":
            Remote(server.http, name).create(features=FEATURES[kind], trace_decay=0.5, **TIMED)
        send(Remote(server.http, f"{kind}-whole"), events)
    for third, interrupt in enumerate([server.kill, server.stop, None]):
        for kind, events in streams.items():
            session = Remote(server.http, kind)
            session.upload(session.get("/state").content, replace=True).raise_for_status()
            for batch in cut_at_random(events[third * 240 : (third + 1) * 240], seed=third + 1):
                send(session, batch)
        if interrupt:
            interrupt()
            server.start()
    for kind, events in streams.items():
        session, whole = Remote(server.http, kind), Remote(server.http, f"{kind}-whole")
        assert session.get("/state").content == whole.get("/state").content
        assert (
            session.theta()
            == twin_of(session, PlainPairing(**TIMED).add(events).transitions).theta()
        )


def test_a_terminal_state_is_no_state_and_its_reward_is_kept(remote):
    settings = {"features": "table", "discount": 0.5, "algorithm": "lstd"}
    session = remote.create(**settings, terminal_states=["paid", 7])
    events = [event(1, "cart", 1), event(2, "paid", 99), event(1, "paid", 20)]
    assert send(session, events)["open_episodes"] == 0
    session.send({"obs": "home", "reward": 3, "next_obs": 7}).raise_for_status()
    theta = session.theta()
    assert (theta["labels"], theta["theta"]) == (["cart", "home"], pytest.approx([11, 3]))


@pytest.mark.only_on("sqlite")
def test_a_shop_discounted_by_the_day(remote, shared_data):
    folder = shared_data / "online-retail"
    invoices = pd.read_csv(folder / "invoices.csv").dropna(subset="CustomerID")
    names = {"CustomerID": "episode", "InvoiceDate": "time", "Kind": "obs", "Amount": "reward"}
    log = invoices.rename(columns=names).assign(
        terminated=~invoices.duplicated("CustomerID", keep="last")
    )
    session = remote.create(features="table", algorithm="lstd", discount=0.99, period="1d")
    send(session, None, content=log.to_csv(), headers={"Content-Type": CSV})
    reference = pd.read_csv(folder / "reference.csv").query("columns == 'Kind'")
    values = session.post("/predict", {"obs": list(reference.state)}).json()["values"]
    assert values == pytest.approx(list(reference.fixed_point_per_day), abs=1e-3)


@pytest.mark.parametrize(("period", "notes"), [("1d", 1), (86_400_000, 0)])
def test_milliseconds_that_are_read_as_seconds_get_a_note(remote, period, notes):
    session = remote.create(features="table", period=period)
    assert send(session, event(1, "a", time=1.7e9))["notes"] == []
    assert len(send(session, event(2, "a", time=1.7e12))["notes"]) == notes


def test_past_the_limit_the_longest_idle_is_cut_and_the_reply_says_so(start_server, database):
    server = start_server(database=database, env={"TDSERVE_MAX_OPEN_EPISODES": 2})
    session = Remote(server.http, "s").create(features="table")
    assert send(session, [event(1, "a"), event(2, "b"), event(1, "c")])["notes"] == []
    receipt = send(session, [event(3, "d"), event(1, "e"), event(2, "f")])
    assert (receipt["open_episodes"], receipt["transitions"]) == (2, 2)
    assert "cut as truncated: 2." in receipt["notes"][0]
    assert session.theta()["labels"] == ["a", "c", "e"]


def test_a_timeout_may_end_more_episodes_than_one_batch_could_hold(start_server, database):
    server = start_server(database=database, env={"TDSERVE_MAX_EXPANDED_BYTES": 20_000})
    session = Remote(server.http, "s").create(features=FEATURES["tiles"], episode_timeout="1m")
    for start in range(0, 1000, 100):
        send(session, [event(n, [0.5, 0.5], 1, time=0) for n in range(start, start + 100)])
    assert send(session, event(0, [0, 0], time=60))["transitions"] == 1
    receipt = send(session, event(0, [0, 0], time="1970-01-01T00:01:00.001"))
    assert (receipt["transitions"], receipt["open_episodes"]) == (1001, 1)


SMALL_TABLE = {"features": {"kind": "table", "max_states": 3}}
UNSTABLE = {"features": 1, "algorithm": "td", "step_size": 1e100}


@pytest.mark.parametrize(
    ("settings", "bad", "code", "column"),
    [
        ({}, event(None, 1), "invalid_data", "episode"),
        ({}, event("", 1), "invalid_data", "episode"),
        ({}, event(1.5, 1), "invalid_data", "episode"),
        ({}, {"obs": 1, "reward": 0}, "invalid_data", "episode"),
        ({}, event("a", 1, time=4), "invalid_data", "time"),
        ({}, event("b", 1, time=5.5), "invalid_data", "time"),
        ({}, event("c", 1, time="yesterday"), "invalid_data", "time"),
        ({"period": 1}, event("c", 1), "invalid_data", "time"),
        ({"episode_timeout": 9}, event("c", 1, time=None), "invalid_data", "time"),
        ({}, event("c", 1e141), "diverged", "obs"),
        ({}, event("c", 1, -1e141), "diverged", "reward"),
        (UNSTABLE, event("c", 1e100, 1e100, terminated=True), "diverged", None),
        (SMALL_TABLE, event("c", 4), "table_full", "obs"),
        (SMALL_TABLE, event("b", 4, truncated=True), "table_full", "obs"),
    ],
    ids=str,
)
def test_a_bad_event_is_named_and_changes_nothing(remote, settings, bad, code, column):
    session = remote.create(**{"features": 1} | settings)
    send(session, event("a", 1, time=5))
    before = session.get("/state").content
    batch = [event("b", 2, time=6), event("d", 3, time=6), bad, event("e", 1, time=6)]
    fields = problem(session.post("/events", batch, key="k"), 422, code)
    assert (fields["row"], fields.get("column")) == (2, column)
    assert session.get("/state").content == before


def test_a_waiting_label_keeps_its_room_in_the_table(remote):
    session = remote.create(**SMALL_TABLE)
    send(session, event(1, "waits"))
    session.upload(session.get("/state").content, replace=True).raise_for_status()
    session.send({"obs": "a", "reward": 0, "next_obs": "b"}).raise_for_status()
    assert session.theta()["labels"] == ["a", "b"]
    problem(session.send({"obs": "a", "reward": 0, "next_obs": "c"}), 422, "table_full")
    send(session, event(1, "a"))
    assert session.theta()["labels"] == ["a", "b", "waits"]


def test_settings_are_kept_as_given_and_compared_by_value(http, remote):
    settings = {"discount": 1, "features": "table", "period": "90m", "episode_timeout": 0.1}
    config = remote.create(**settings, terminal_states=["b", 7]).get().json()["config"]
    assert (config["period"], config["episode_timeout"]) == ("90m", 0.1)
    same = {"period": "1.5h", "episode_timeout": "100ms", "terminal_states": ["7", "b", "b"]}
    assert http.put(remote.path, json=settings | same).status_code == 200
    for other in {"period": 90}, {"episode_timeout": None}, {"terminal_states": ["b"]}:
        fields = problem(http.put(remote.path, json=settings | same | other), 409, "session_exists")
        assert next(iter(other)) in fields["detail"]


@pytest.mark.parametrize(
    "setting",
    [
        *({"period": value} for value in (0, -1, True, "0s", "1", "1 month", "1M", [1])),
        {"episode_timeout": "soon"},
        {"episode_timeout": 60, "half_life": 1000},
        *({"terminal_states": value} for value in ("end", [""], [1.5], [None], [True])),
        {"terminal_states": ["end"], "features": 3},
    ],
    ids=str,
)
@pytest.mark.only_on("sqlite")
def test_bad_settings_are_named(http, remote, setting):
    reply = http.put(remote.path, json={"discount": 1, "features": "table"} | setting)
    assert problem(reply, 422, "invalid_request")["detail"].startswith(next(iter(setting)))
