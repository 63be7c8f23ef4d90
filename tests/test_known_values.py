"""Textbook problems and real data reach their published values, through HTTP."""

import csv
import json
import subprocess

import numpy as np
import pytest

from tests.support import problems
from tests.support.requests import ALGORITHMS, Remote

GRID_TOP = [3.31, 8.79, 4.43, 5.32, 1.49]
GRID_BOTTOM = [-1.86, -1.35, -1.23, -1.42, -1.98]


@pytest.fixture(params=ALGORITHMS)
def learn(request, client, name):
    def run(problem, features, count):
        settings = {"discount": problem.discount, "features": features}
        session = client.create(name, algorithm=request.param, **settings)
        session.send(**problem.columns(count))
        return session

    # A last iterate keeps the noise that an average or a solve removes.
    run.slack = 4 if request.param in ("td", "tdrc") else 1
    return run


def test_boyan_chain(learn):
    theta = learn(problems.boyan_chain(), 4, 300_000).theta()
    assert theta == pytest.approx([-24, -16, -8, 0], abs=0.1 * learn.slack)


def test_random_walk(learn):
    values = learn(problems.random_walk(), "table", 300_000).predict(np.arange(5)).values
    assert values == pytest.approx(np.arange(1, 6) / 6, abs=0.01 * learn.slack)


def test_gridworld(learn):
    """Even an exact solve of this much data has a standard error of 0.07 in the corners."""
    values = learn(problems.gridworld(), "table", 500_000).predict(np.arange(25)).values
    assert [*values[:5], *values[20:]] == pytest.approx(
        GRID_TOP + GRID_BOTTOM, abs=0.15 * max(learn.slack, 2)
    )


def test_run_expectancy_from_one_curl_survives_kill_9(start_server, shared_data):
    folder = shared_data / "baseball-2016"
    server = start_server()
    session = Remote(server.http, "runs").create(discount=1, features="table")
    curl = ["curl", "--silent", "--fail", "--noproxy", "*", "-H", "Content-Type: text/csv"]
    curl += [
        "--data-binary",
        f"@{folder}/transitions.csv",
        f"{server.url}{session.path}/transitions",
    ]
    assert json.loads(subprocess.check_output(curl))["accepted"] == 189_735

    values = session.get("/values").json()
    with (folder / "reference.csv").open() as file:
        reference = list(csv.DictReader(file))
    assert len(reference) == 24
    assert {row["state"]: (row["value"], row["visits"]) for row in values["states"]} == {
        row["state"]: (
            pytest.approx(float(row["computed_td0_fixed_point"]), abs=1e-5),
            int(row["n"]),
        )
        for row in reference
    }
    server.kill()
    assert Remote(server.start().http, "runs").get("/values").json() == values
