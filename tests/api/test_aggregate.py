"""`…/aggregate`: differences, totals and means of values."""

import numpy as np
import pytest
from scipy import stats

from tests.formats.support import arrow
from tests.support.requests import problem, random_batch

pytestmark = pytest.mark.only_on("sqlite")

ARROW = {"Content-Type": "application/vnd.apache.arrow.stream"}
CSV = {"Content-Type": "text/csv"}


@pytest.fixture
def arms(remote):
    """Two arms that pay 1 and 3, and then share a noisy last step. `rare` is seen once."""
    rng, count = np.random.default_rng(0), 4000
    first = {"obs": ["a", "b"] * count, "reward": [1, 3] * count, "next_obs": ["end"] * 2 * count}
    last = {"obs": ["end"] * count, "reward": rng.normal(10, 5, count).tolist()}
    remote.create(discount=1, features="table").send(first).raise_for_status()
    remote.send(last | {"terminated": [True] * count}).raise_for_status()
    remote.send({"obs": "rare", "reward": 1, "terminated": True}).raise_for_status()
    remote.rewards = np.array(last["reward"])
    return remote


def ask(remote, **body):
    return remote.ask("/aggregate", body)


def test_an_error_that_two_values_share_cancels_in_their_difference(arms):
    difference, total = (ask(arms, obs=["b", "a"], weights=[1, sign]) for sign in (-1, 1))
    assert [difference[k] for k in ("value", "lower", "upper")] == pytest.approx([2, 2, 2])
    assert total["value"] == pytest.approx(4 + 2 * arms.rewards.mean())
    assert total["standard_error"] == pytest.approx(2 * stats.sem(arms.rewards), rel=0.4)
    assert (total["confidence"], total["transitions"]) == (0.95, 12_001)


def test_without_weights_it_is_the_mean(arms):
    halves = ask(arms, obs=["a", "b"], weights=[0.5, 0.5])
    assert ask(arms, obs=["a", "b"]) == ask(arms, obs=["a", "b"], weights=None) == halves
    assert halves["value"] == pytest.approx(2 + arms.rewards.mean())


def test_one_observation_gets_what_predict_gives(session):
    session.send(random_batch(2000)).raise_for_status()
    query = {"obs": [0.2, 0.5, 0.9], "confidence": 0.8}
    alone, found = session.post("/predict", query).json(), ask(session, **query)
    expected = [alone[key][0] for key in ("values", "lower", "upper")]
    assert [found[key] for key in ("value", "lower", "upper")] == pytest.approx(expected)
    assert 1.28 < (found["upper"] - found["value"]) / found["standard_error"] < 1.5


def test_every_format_carries_weights(arms):
    query = {"obs": ["a", "end"], "weights": [2.0, -0.5]}
    expected = ask(arms, **query, confidence=0.5)
    for content, headers in (arrow(query), ARROW), ("State;Weight\na;2\nend;-0,5\n", CSV):
        reply = arms.post(
            "/aggregate", content=content, headers=headers, params={"confidence": 0.5}
        )
        assert reply.json() == expected


def test_what_the_data_cannot_say_is_null(arms):
    assert set(ask(arms, obs=["a", "unseen"]).values()) == {None, 0.95, 12_001}
    rare = ask(arms, obs=["a", "rare"])
    assert (rare["lower"], rare["upper"], rare["standard_error"]) == (None, None, None)
    assert rare["value"] == pytest.approx(1 + arms.rewards.mean() / 2)
    assert ask(arms, obs=["a", "rare", "unseen"], weights=[1, 0, 0]) == ask(arms, obs="a")
    assert ask(arms, obs=["a", "b"], weights=[1e308, 1e308])["value"] is None


@pytest.mark.parametrize(
    ("body", "row", "column"),
    [
        ({"obs": ["a", "b"], "weights": [1]}, None, "weights"),
        ({"obs": ["a", "b"], "weights": [1, "2"]}, 1, "weights"),
        ({"obs": ["a", "b"], "weights": [None, 1]}, 0, "weights"),
        ({"obs": []}, None, "obs"),
    ],
)
def test_a_bad_query_is_named(arms, body, row, column):
    fields = problem(arms.post("/aggregate", body), 422, "invalid_data")
    assert (fields.get("row"), fields["column"]) == (row, column)


def test_a_misspelt_field_is_not_taken_for_a_mean(arms):
    refusal = problem(arms.post("/aggregate", {"obs": ["a"], "wts": [2]}), 422, "invalid_request")
    assert "'weights'" in refusal["detail"]
    problem(arms.post("/aggregate", content="obs,w\na,2\n", headers=CSV), 422, "invalid_data")
    problem(arms.post("/predict", {"obs": ["a"], "weights": [2]}), 422, "invalid_request")
