"""Public logs of episodes, through the client and a real server, against their references."""

import numpy as np
import pandas as pd
import pytest

DIFFERS = "values_differ_from_returns"


def warnings_of(session):
    return {notice.code: notice.message for notice in session.diagnostics().warnings}


def test_baseball(client, name, shared_data):
    plays, reference = (
        pd.read_csv(shared_data / "baseball-2016" / file, dtype={"state": str, "next_state": str})
        for file in ("transitions.csv", "reference.csv")
    )
    published = dict(zip(reference.state, reference.published, strict=True))
    for decay, field in (1, "value"), (0, "observed"):
        session = client.create(f"{name}-{decay}", discount=1, features="table", trace_decay=decay)
        session.send(plays)
        found = {row.state: round(getattr(row, field), 2) for row in session.values().states}
        assert found == published
        assert warnings_of(session) == {}


@pytest.mark.parametrize(("decay", "error"), [(0, 85.41), (0.9, 59.03), (1, 32.04)])
def test_engines(client, name, shared_data, decay, error):
    train, test, left = (
        np.loadtxt(shared_data / "cmapss-fd001" / f"{part}_FD001.txt")
        for part in ("train", "test", "RUL")
    )
    is_last = [np.diff(rows[:, 0], append=0) != 0 for rows in (train, test)]
    features = {"kind": "vector", "size": 24, "bias": True}
    session = client.create(name, discount=1, features=features, trace_decay=decay)
    order = train[:, 1].argsort(kind="stable")  # All the engines run side by side.
    rows, ones = train[order], np.ones(len(train))
    session.send_events(rows[:, 2:], ones, is_last[0][order], episode=rows[:, 0].astype(int))
    misses = session.predict(test[is_last[1], 2:]).values - (left + 1)
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(error, abs=0.005)
    assert (DIFFERS in warnings_of(session)) == (decay < 1)


def test_the_shop(client, name, shared_data):
    folder = shared_data / "online-retail"
    invoices = pd.read_csv(folder / "invoices.csv").dropna(subset="CustomerID")
    reference = pd.read_csv(folder / "reference.csv").query("columns == 'Kind'")
    session = client.create(name, discount=0.9, features="table")
    is_last = ~invoices.CustomerID.duplicated(keep="last")
    session.send_events(invoices.Kind, invoices.Amount, is_last, episode=invoices.CustomerID)

    states = session.values().states
    assert [row.state for row in states] == list(reference.state)
    assert [row.value for row in states] == pytest.approx(list(reference.fixed_point))
    assert [row.observed for row in states] == pytest.approx(list(reference.mean_return))
    assert (states[1].upper - states[1].lower) / 2 == pytest.approx(164, rel=0.25)
    message = warnings_of(session)[DIFFERS]
    assert "'order' is valued at 1,396 and returned 1,922" in message
    assert "trace_decay" in message


def test_tiles_link_rows_by_their_readings(client, name):
    """All readings share one tile, so only they can show that the third does not follow on."""
    features = {"kind": "tiles", "low": [0], "high": [100], "tiles": 1, "tilings": 1}
    settings = {"algorithm": "td", "step_size": 0.5, "trace_decay": 1, "features": features}
    session = client.create(name, discount=1, **settings)
    session.send([[1], [2], [3.5]], [0, 1, 1], [[2], [3], [4]])
    assert session.predict([[1]]).values == [0.5 * 2 + 0.5 * 1]
