"""The gauges of sessions by warning. Nothing here reads a session's diagnostics."""

from typing import get_args

import httpx
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tdserve.learning.diagnostics.report import WarningCode
from tests.api.test_faults import run_sql
from tests.support.postgres import Postgres
from tests.support.requests import Remote, eventually, metric

LOOP = {"obs": ["a", "b"] * 200, "reward": [1, 1] * 200, "next_obs": ["b", "a"] * 200}
END = {"obs": "b", "reward": 0, "terminated": True}


def endless(http, name):
    """A session with the warning `no_episode_ends`, until it is sent an `END`."""
    session = Remote(http, name).create(discount=1, features="table")
    session.send(LOOP).raise_for_status()
    return session


def alarms(http):
    return metric(http, "tdserve_session_warnings", code="no_episode_ends")


def test_one_scrape_sees_a_warning_come_and_go(start_server, database):
    http = start_server(database=database).http
    families = {f.name: f for f in text_string_to_metric_families(http.get("/metrics").text)}
    series = [(s.labels, s.value) for s in families["tdserve_session_warnings"].samples]
    assert series == [({"code": code}, 0) for code in get_args(WarningCode)]

    mended, deleted, replaced = (endless(http, name) for name in "abc")
    assert alarms(http) == 3
    mended.send(END)
    assert alarms(http) == 2
    http.delete(deleted.path)
    assert alarms(http) == 1
    faulty = replaced.get("/state").content
    replaced.upload(mended.get("/state").content, replace=True)
    assert alarms(http) == 0
    mended.upload(faulty, replace=True)
    assert alarms(http) == 1


def test_a_count_outlasts_eviction_and_a_crash_and_keeps_nothing_in_memory(start_server):
    server = start_server(env={"TDSERVE_MEMORY_BUDGET_BYTES": 1})
    for name in "abc":
        endless(server.http, name)
    assert alarms(server.http) == 3
    assert metric(server.http, "tdserve_resident_sessions") == 1
    endless(server.http, "unscraped")
    server.kill()
    assert alarms(server.start().http) == 4
    assert metric(server.http, "tdserve_resident_sessions") == 0


@pytest.mark.only_on("postgres")
def test_workers_and_replicas_count_each_session_once(start_server, database):
    server = start_server("--workers", 2, database=database)
    session = endless(server.http, "s")

    def scrape_until_both_workers_hold_it():
        with httpx.Client(base_url=server.url, verify=False, trust_env=False) as fresh:
            Remote(fresh, "s").send(LOOP).raise_for_status()
            assert alarms(fresh) == 1
            return metric(fresh, "tdserve_resident_sessions") == 2

    eventually(scrape_until_both_workers_hold_it)
    replica = start_server(database=database)
    assert alarms(replica.http) == 1
    session.send(END)
    assert (alarms(replica.http), alarms(server.http)) == (0, 0)


@pytest.mark.only_on("sqlite")
def test_a_large_session_is_counted_after_its_solve(start_server, database):
    http = start_server(database=database).http
    states = np.arange(30_000)
    ring = {"obs": states, "reward": np.ones_like(states), "next_obs": np.roll(states, 1)}
    session = Remote(http, "ring").create(
        discount=1, features={"kind": "table", "max_states": 2**15}
    )
    session.send({name: column.tolist() for name, column in ring.items()}).raise_for_status()
    eventually(lambda: alarms(http) == 1)
    assert metric(http, "tdserve_unexamined_sessions") == 0
    assert metric(http, "tdserve_outdated_sessions") == 0


def test_a_damaged_session_stays_unexamined_and_hides_no_other(start_server):
    server = start_server()
    endless(server.http, "damaged")
    run_sql(server.database, "DELETE FROM entries")
    endless(server.http, "sound")
    assert alarms(server.http) == 1
    assert metric(server.http, "tdserve_unexamined_sessions") == 1


def test_an_outage_leaves_the_last_counts(start_server):
    with Postgres() as postgres:
        http = start_server(database=postgres.new_database()).http
        session = endless(http, "s")
        assert alarms(http) == 1
        postgres.stop("immediate")
        assert alarms(http) == 1
        postgres.start()
        eventually(lambda: session.send(END, key="end").is_success)
        eventually(lambda: alarms(http) == 0)
