"""Statistics at sizes past the dense limit, and what happens when they outgrow a session's."""

import numpy as np
import pytest

from tdserve_client import Client
from tests.support.large_tables import random_graph
from tests.support.requests import Remote, problem

pytestmark = pytest.mark.only_on("sqlite")

FEATURES = {"kind": "table", "max_states": 2**22}


def filled(client, name, states, **settings):
    """A session that has learnt a random graph, and the exact solution of its data."""
    table = random_graph(states)
    stream = table.sample(50 * states)
    session = client.create(name, discount=table.discount, features=FEATURES, **settings)
    session.send(stream.state, stream.reward, stream.next_state)
    return session, table.lstd(stream)


@pytest.mark.parametrize("algorithm", ["averaged_td", "lstd"])
def test_a_large_table_is_exact_and_has_intervals(client, name, algorithm):
    session, expected = filled(client, name, 5000, algorithm=algorithm)
    answer, report = session.predict(np.arange(5000)), session.diagnostics()
    assert answer.values == pytest.approx(expected, rel=1e-6)
    assert np.mean(answer.lower < answer.values) > 0.8
    assert (report.status, list(report.warnings)) == ("converged", [])


@pytest.mark.parametrize(("limit", "exact"), [(1_500_000, True), (500_000, False)])
def test_statistics_are_dropped_sooner_than_data_is_refused(start_server, limit, exact):
    server = start_server(env={"TDSERVE_MAX_SESSION_BYTES": limit})
    with Client(server.url) as client:
        session, expected = filled(client, "large", 2000)
        answer, report = session.predict(np.arange(2000)), session.diagnostics()
    assert (report.transitions, report.status) == (100_000, "converged" if exact else "unknown")
    assert "statistics_dropped" in [warning.code for warning in report.warnings]
    assert np.isnan(answer.lower).all()
    error = np.linalg.norm(answer.values - expected) / np.linalg.norm(expected)
    assert error < (1e-6 if exact else 0.1)
    assert (report.rank is not None) == exact

    before = Remote(server.http, "large").theta()
    server.kill()
    assert Remote(server.start().http, "large").theta() == before


def test_an_anchor_without_statistics_is_refused(http, remote):
    config = {"discount": 0.9, "features": 3, "statistics": False, "anchored": True}
    assert (
        "anchored" in problem(http.put(remote.path, json=config), 422, "invalid_request")["detail"]
    )
