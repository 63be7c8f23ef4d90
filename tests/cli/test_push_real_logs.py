"""One `push` for each of the shared cases and public logs, against their known answers."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.conftest import ROOT

CASES = ROOT.parent / "shared" / "cases"
RUNS = json.loads((CASES / "expected.json").read_text()) if CASES.is_dir() else [{"file": ""}]


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run["file"])
def test_the_cases(command, client, name, values, shared_data, run):
    said = command(CASES / run["file"], ["--algorithm", "lstd", *run["options"]])
    session = client.session(name)
    if "names" in run:
        assert run["names"] in said.err
        return
    if "values" in run:
        assert {state: values()[state] for state in run["values"]} == pytest.approx(run["values"])
    elif "predict" in run:
        obs, expected = zip(*run["predict"], strict=True)
        assert session.predict(list(obs)).values == pytest.approx(expected)
    else:
        estimate = session.estimate()
        assert dict(zip(estimate.labels, estimate.theta, strict=True)) == pytest.approx(
            run["weights"]
        )
    assert bool(said.err) == (run["file"] == "pattern-order.csv"), said.err


SHOP = "--episode CustomerID --reward Amount --skip-incomplete"


@pytest.mark.parametrize("columns", ["Kind", "Country|Kind"])
@pytest.mark.parametrize(
    ("options", "field"),
    [
        ("--discount 0.9", "fixed_point"),
        ("--discount 0.99 --time InvoiceDate --period 1d", "fixed_point_per_day"),
    ],
)
def test_the_shop(command, values, shared_data, columns, options, field):
    folder = shared_data / "online-retail"
    said = command(folder / "invoices.csv", f"{SHOP} {options} --obs {columns.replace('|', ',')}")
    reference = pd.read_csv(folder / "reference.csv").query("columns == @columns")
    assert values() == pytest.approx(
        dict(zip(reference.state, reference[field], strict=True)), abs=1e-5
    )
    assert "Skipped 3,710 rows" in said.out
    # The shop went on after its log, which only the dates can show.
    assert said.err.count("\n") == said.err.count("'InvoiceDate' stops") == ("--time" in options)


@pytest.mark.parametrize(("decay", "error"), [(0, 85.41), (0.9, 59.03), (1, 32.04)])
def test_the_engines(command, client, name, shared_data, decay, error):
    folder = shared_data / "cmapss-fd001"
    said = command(
        folder / "train_FD001.txt",
        "--no-header --episode c1 --obs c3..c26 --reward 1 --discount 1 --features record "
        f"--trace-decay {decay}",
    )
    test, left = (np.loadtxt(folder / f"{part}_FD001.txt") for part in ("test", "RUL"))
    last = test[np.diff(test[:, 0], append=0) != 0]
    engines = [{f"c{n + 1}": row[n] for n in range(2, 26)} for row in last.tolist()]
    misses = client.session(name).predict(engines).values - (left + 1)
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(error, abs=0.005)
    assert said.err == ""


def test_rllibs_batches(command, client, name, shared_data):
    path = shared_data / "rllib-cartpole" / "large.json"
    assert "no constant" in command(path, "--discount 0.99 --dry-run").err
    said = command(path, """--discount 0.99 --features '{"kind": "vector", "bias": true}'""")
    expected = [33.853087, 2.869986, 71.433954, 4.033787, 69.674711]
    assert client.session(name).theta() == pytest.approx(expected, abs=1e-5)
    assert said.err == ""


def test_minaris_folder(command, values, shared_data):
    folder = shared_data / "minari-frozenlake"
    said = command(folder / "hdf5-v0", "--discount 0.99")
    reference = pd.read_csv(folder / "reference.csv", dtype={"state": str}).dropna()
    expected = dict(zip(reference.state, reference.iloc[:, -1], strict=True))
    assert values() == pytest.approx(expected, abs=1e-6)
    assert said.err == ""
