"""Public logs as records, through a real server, against plain NumPy and their references."""

import numpy as np
import pandas as pd
import pytest

from tests.support.records import fixed_point
from tests.support.requests import Remote

CSV = {"Content-Type": "text/csv"}


def post(session, route, frame):
    return session.ask(route, content=frame.to_csv(index=False), headers=CSV)


@pytest.mark.parametrize(
    ("algorithm", "decay", "error"),
    [("averaged_td", 0, 85.41), ("lstd", 0.9, 59.03), ("averaged_td", 1, 32.04)],
)
def test_engines(http, name, shared_data, algorithm, decay, error):
    folder, fields = shared_data / "cmapss-fd001", [f"c{n}" for n in range(3, 27)]
    train, test = (
        pd.DataFrame(np.loadtxt(folder / f"{part}_FD001.txt"), columns=["episode", "t", *fields])
        for part in ("train", "test")
    )
    features = {"kind": "record", "fields": dict.fromkeys(fields, "number")}
    session = Remote(http, name)
    session.create(discount=1, features=features, trace_decay=decay, algorithm=algorithm)
    post(session, "/events", train.assign(reward=1, done=~train.episode.duplicated(keep="last")))
    found = post(session, "/predict", test.drop_duplicates("episode", keep="last")[fields[::-1]])
    misses = found["values"] - (np.loadtxt(folder / "RUL_FD001.txt") + 1)
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(error, abs=0.005)
    assert session.warnings().keys() == ({"values_differ_from_returns"} if decay < 1 else set())


@pytest.mark.parametrize("algorithm", ["averaged_td", "lstd"])
def test_the_shop(http, name, shared_data, algorithm):
    invoices = pd.read_csv(shared_data / "online-retail/invoices.csv").dropna(subset="CustomerID")
    fields = {"Kind": "category", "Country": "category", "Lines": "number"}
    events = invoices[list(fields)].assign(
        reward=invoices.Amount,
        episode=invoices.CustomerID,
        terminated=~invoices.CustomerID.duplicated(keep="last"),
    )
    session = Remote(http, name)
    session.create(features={"kind": "record", "fields": fields}, algorithm=algorithm)
    post(session, "/events", events)

    dummies = pd.get_dummies(events[list(fields)], drop_first=True).assign(one=1).astype(float)
    following = dummies.groupby(events.episode).shift(-1)
    columns = dummies.to_numpy(), following.to_numpy(), events.reward, events.terminated
    keys = "obs", "next_obs", "reward", "terminated"
    rows = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
    expected = fixed_point(rows, lambda obs: obs)(dummies.to_numpy())
    assert post(session, "/predict", events[list(fields)])["values"] == pytest.approx(expected)
    assert session.warnings().keys() == {"values_differ_from_returns"}  # as for a table of them
