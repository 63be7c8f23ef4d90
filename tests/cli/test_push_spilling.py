"""Sorting and pairing on disk, with the sizes shrunk so that a short file needs many piles."""

import json
import random

import numpy as np
import pytest

from tdserve.pushing import endings, pairing, shelf
from tests.formats.support import ndjson
from tests.support.events import FEATURES, PlainPairing, random_events
from tests.support.requests import Remote


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(shelf, "PILE_BYTES", 40_000)
    monkeypatch.setattr(pairing, "OPEN_BYTES", 30_000)
    monkeypatch.setattr(endings, "SHARE_ROWS", 900)
    monkeypatch.setattr(endings, "_ROWS_AT_ONCE", 100)


@pytest.mark.parametrize("clock", ["dates", "steps"])
@pytest.mark.parametrize("kind", ["table", "vector", "sparse"])
def test_shuffled_rows_give_what_ordered_ones_do(command, http, name, kind, clock):
    rows, steps = random_events(kind, 5000, episodes=400), {}
    for number, row in enumerate(rows):
        row["episode"] = int(row["episode"].lstrip("u"))
        steps[row["episode"]] = steps.get(row["episode"], -1) + 1
        row["time"] = 1000 + number if clock == "dates" else steps[row["episode"]]
    features = json.dumps(FEATURES[kind])
    options = "--discount 0.9 --period 2 --row-discount discount --episode-end terminated"
    shuffled = random.Random(0).sample(rows, len(rows))
    command(ndjson(shuffled), f"{options} --features '{features}' --algorithm td", called="log")

    for row in {row["episode"]: row for row in rows}.values():
        row["terminated"] = row["terminated"] or not row["truncated"]
    ordered = rows if clock == "dates" else sorted(rows, key=lambda row: row["episode"])
    session = Remote(http, name)
    twin = Remote(http, f"{name}-twin").create(**session.get().json()["config"])
    twin.send(PlainPairing(0.9, period=2).add(ordered).transitions).raise_for_status()
    # Plain TD depends on the order of the rows, so this checks that too.
    np.testing.assert_allclose(session.theta()["theta"], twin.theta()["theta"], rtol=1e-9)
