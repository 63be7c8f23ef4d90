"""Ratios and actions, through the routes, the log and snapshots."""

import pytest

from tests.formats.support import NDJSON, ndjson
from tests.support.events import (
    ACTIONS,
    PlainPairing,
    cut_at_random,
    random_events,
    with_actions,
    with_ratios,
)
from tests.support.requests import Remote, problem

RATIOS, CHOICES = {"off_policy": True}, {"actions": list(ACTIONS)}
ENDS = {"terminal_states": ["é3"], "period": 2, "episode_timeout": 25}
ROW = {"episode": 1, "obs": "a", "reward": 1, "next_obs": "a"}
GOOD = ROW | {"Ratio": 1, "Action": "left", "next_action": "left"}


def test_a_crash_and_a_snapshot_in_mid_episode_change_no_bit(start_server, database):
    server, events = (
        start_server(database=database),
        random_events("table", 600, episodes=60, timed=True),
    )
    streams = {"ratios": (RATIOS, with_ratios(events)), "actions": (CHOICES, with_actions(events))}
    for name, (settings, rows) in streams.items():
        session, whole, paired = (
            Remote(server.http, name + suffix).create(features="table", **settings, **ENDS)
            for suffix in ("", "-whole", "-paired")
        )
        whole.post("/events", rows).raise_for_status()
        paired.send(PlainPairing(**ENDS).add(rows).transitions).raise_for_status()
        session.post("/events", rows[:200]).raise_for_status()
        session.upload(session.get("/state").content, replace=True).raise_for_status()
        for batch in cut_at_random(rows[200:400], seed=1):
            session.post("/events", batch).raise_for_status()
    server.kill()
    server.start()
    for name, (_, rows) in streams.items():
        session, whole, paired = (Remote(server.http, name + s) for s in ("", "-whole", "-paired"))
        session.post("/events", rows[400:]).raise_for_status()
        assert session.get("/state").content == whole.get("/state").content
        assert session.theta() == paired.theta()


@pytest.mark.parametrize(
    ("settings", "column", "value"), [(RATIOS, "Ratio", -1), (CHOICES, "Action", "fly")]
)
def test_a_bad_row_is_named_and_only_a_stream_keeps_those_before_it(
    remote, settings, column, value
):
    session, rows = (
        remote.create(features="table", **settings),
        [GOOD, GOOD, GOOD | {column: value}],
    )
    before = session.get("/state").content
    for route in ("/transitions", "/events", "/stream"):
        assert session.get("/state").content == before
        reply = session.post(route, content=ndjson(rows), headers={"Content-Type": NDJSON})
        fields = problem(reply, 422, "invalid_data")
        assert (fields["row"], fields["column"]) == (2, column)
    assert fields["accepted"] == session.count() == 2


def test_an_episode_goes_on_after_a_cut_that_gave_no_next_action(remote):
    session = remote.create(features="table", **CHOICES)
    session.post("/events", ROW | {"action": "stay"}).raise_for_status()
    before, cut = session.get("/state").content, ROW | {"truncated": True}
    assert problem(session.post("/events", cut), 422, "invalid_data")["row"] == 0
    assert session.get("/state").content == before
    assert session.post("/events", cut | {"action_probs": {"left": 1}}).json()["transitions"] == 1


@pytest.mark.parametrize(
    ("features", "small", "large"),
    [
        (2, [1, 1], [1, 1e60]),
        ({"kind": "sparse", "size": 2}, {"indices": [0, 1]}, {"indices": [1], "values": [1e60]}),
    ],
)
def test_a_ratio_that_would_overflow_later_is_refused_on_arrival(remote, features, small, large):
    session = remote.create(features=features, **RATIOS)
    rows = {"episode": [1, 2, 3], "obs": [small, large, large], "reward": [0] * 3}
    reply = session.post("/events", rows | {"ratio": [1e100, 1, 1e100]})
    assert problem(reply, 422, "diverged")["row"] == 2
