"""Ratios and actions by every way of sending and asking, against TD(0) written out in NumPy."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tdserve_client import InvalidData, InvalidRequest
from tests.client.reference import DISCOUNT, SETTINGS, STEP, assert_learnt, sample, weights

COUNT = 24
ROWS = obs, reward, next_obs, terminated = sample(COUNT)
PLAIN = dict(zip(("obs", "reward", "next_obs", "terminated"), ROWS, strict=True))
LABELS = np.array(["stay", "go"])

random = np.random.default_rng(0)
TARGET, ACTING = random.uniform(0.2, 1, (2, COUNT))
TAKEN, NEXT = random.integers(0, 2, (2, COUNT))
CHANCES = random.dirichlet([1, 1], COUNT)


def in_blocks(features, chances):
    return (np.reshape(chances, (-1, 2, 1)) * features[:, None, :]).reshape(len(features), -1)


def action_weights(following):
    phi, next_phi = in_blocks(obs, np.eye(2)[TAKEN]), in_blocks(next_obs, following)
    return weights(phi, reward, next_phi, terminated)


def ratio_weights(ratios):
    theta = np.zeros(3)
    for phi, r, next_phi, ends, ratio in zip(*ROWS, ratios, strict=True):
        theta += STEP * ratio * (r + (not ends) * DISCOUNT * theta @ next_phi - theta @ phi) * phi
    return theta


OFF, ACTIONS = {"off_policy": True}, {"actions": LABELS}
CASES = {
    "ratio": (OFF, {"ratio": TARGET / ACTING}, ratio_weights(TARGET / ACTING)),
    "probabilities": (
        OFF,
        {"target_prob": TARGET, "action_prob": ACTING},
        ratio_weights(TARGET / ACTING),
    ),
    "logarithm": (
        OFF,
        {"target_prob": TARGET, "action_logp": np.log(ACTING)},
        ratio_weights(TARGET / ACTING),
    ),
    "next action": (
        {"actions": np.int64(2)},
        {"action": TAKEN, "next_action": np.where(terminated, np.nan, NEXT)},
        action_weights(np.eye(2)[NEXT]),
    ),
    "next probabilities": (
        ACTIONS,
        {"action": LABELS[TAKEN], "next_action_probs": CHANCES},
        action_weights(CHANCES),
    ),
}


def by_row(columns):
    return [{name: column[row] for name, column in columns.items()} for row in range(COUNT)]


def streamed(session, columns):
    with session.stream(batch_size=7) as stream:
        for row in by_row(columns):
            stream.add(**row)


def as_events(columns):
    """Each transition as an episode of its own, which a truncated event closes."""
    for episode, row in enumerate(by_row(columns)):
        following = row.pop("next_obs")
        yield row | {"episode": episode}
        if not row["terminated"]:
            yield {"obs": following, "reward": 0, "truncated": True, "episode": episode}


def streamed_events(session, columns):
    with session.stream() as stream:
        for event in as_events(columns):
            stream.add_event(**event)


def lists(columns):
    return {name: column.tolist() for name, column in columns.items()}


WAYS = {
    "keywords": lambda session, columns: session.send(**columns),
    "one by one": lambda session, columns: [session.send(**row) for row in by_row(columns)],
    "dicts": lambda session, columns: session.send(by_row(columns)),
    "pandas": lambda session, columns: session.send(pd.DataFrame(lists(columns))),
    "polars": lambda session, columns: session.send(pl.DataFrame(columns)),
    "rollout": lambda session, columns: session.send(
        **{name: column.reshape(6, 4, *column.shape[1:]) for name, column in columns.items()}
    ),
    "ndjson": lambda session, columns: session.send_ndjson(
        {name: cell for name, cell in row.items() if np.all(cell == cell)}
        for row in by_row(columns)
    ),
    "stream": streamed,
    "events": lambda session, columns: [session.send_events(**row) for row in as_events(columns)],
    "streamed events": streamed_events,
}


@pytest.mark.parametrize("case", CASES)
def test_every_way_of_sending(client, name, case, caplog):
    settings, columns, expected = CASES[case]
    for number, (way, send) in enumerate(WAYS.items()):
        session = client.create(f"{name}-{number}", **SETTINGS, **settings)
        send(session, PLAIN | columns)
        np.testing.assert_allclose(session.theta(), expected, rtol=1e-10, err_msg=way)
    assert not caplog.text


@pytest.mark.parametrize("shape", [(COUNT,), (12, 2)])
def test_one_value_serves_all_rows_of_many_requests(connect, server, name, shape):
    client = connect(server.url, max_batch_bytes=500)
    rows = [column.reshape(*shape, *column.shape[1:]) for column in ROWS]
    session = client.create(name, **SETTINGS, actions=2)
    session.send(*rows, action=TAKEN.reshape(shape), next_action_probs=[0.25, 0.75])
    assert session.theta() == pytest.approx(action_weights([0.25, 0.75]))

    session = client.create(f"{name}-ratio", **SETTINGS, **OFF)
    session.send(*rows, ratio=2)
    assert session.theta() == pytest.approx(ratio_weights([2] * COUNT))


def test_probabilities_by_label_go_in_any_order(client, name):
    frame = pd.DataFrame({"go": CHANCES[:, 1], "stay": CHANCES[:, 0]})
    one = pd.Series(["go", "go", "go", "stay"]).value_counts(normalize=True)
    forms = [(form, CHANCES) for form in (frame, frame.to_dict("records"), pd.DataFrame(CHANCES))]
    forms += [(form, [0.25, 0.75]) for form in (one, one.to_dict())] + [({"go": 1}, [0, 1])]
    for number, (form, chances) in enumerate(forms):
        session = client.create(f"{name}-{number}", **SETTINGS, **ACTIONS)
        session.send(*ROWS, action=LABELS[TAKEN], next_action_probs=form)
        theta = action_weights(chances)
        assert session.theta() == pytest.approx(theta)
        for seen in (obs, obs.tolist()):
            values = session.predict(seen, action_probs=form).values
            assert values == pytest.approx(in_blocks(obs, chances) @ theta)

    session = client.create(name, **SETTINGS, **ACTIONS)
    rows = [row for _, row in frame.iterrows()]
    streamed(session, PLAIN | {"action": LABELS[TAKEN], "next_action_probs": rows})
    assert session.theta() == pytest.approx(action_weights(CHANCES))


def test_an_event_gives_the_policy_at_its_own_observation(client, name):
    session = client.create(name, discount=1, features="table", algorithm="lstd", actions=2)
    session.send_events(
        ["a", "b"] * 2,
        [0, 4, 0, 8],
        [False, True] * 2,
        episode=1,
        action=[0, 0, 0, 1],
        action_probs=[0.25, 0.75],
    )
    assert session.predict("a", action=0).values == pytest.approx([7], rel=1e-4)


@pytest.mark.parametrize(
    "cells", [obs, reward - 0.5, [{"arm": 1}] * COUNT, [object()] * COUNT, "left"]
)
def test_a_session_that_does_not_ask_ignores_a_frames_columns(session, cells, caplog):
    extra = dict.fromkeys(("action", "ratio", "action_probs", "next_action_probs"), cells)
    session.send(PLAIN | extra)
    assert_learnt(session, *ROWS)
    assert len(session.predict({"obs": obs} | extra).values) == COUNT
    assert not caplog.text


def test_a_keyword_that_is_ignored_is_logged(session, caplog):
    receipt = session.send(*(column[:-1] for column in ROWS), ratio=2)
    assert "`ratio` is ignored" in receipt.notes[0]
    with session.stream() as stream:
        stream.add(*(column[-1] for column in ROWS), action=[0.3, -0.7])
    assert_learnt(session, *ROWS)
    assert "without `off_policy`" in caplog.text
    assert "without `actions`" in caplog.text
    with pytest.raises(InvalidRequest, match="without `actions`"):
        session.predict(obs, action=0)
    with pytest.raises(TypeError, match="action_probs"):
        session.send(*ROWS, action_probs=[1])


GOOD = {"off_policy": {"ratio": 1}, "actions": {"action": "go", "next_action": "go"}}
BAD = {
    "off_policy": [
        ("ratio", {}),
        *(("ratio", {"ratio": bad}) for bad in (-1, np.nan, np.inf, "high", [1, 2])),
        ("target_prob", {"target_prob": 1.1, "action_prob": 0.5}),
        ("action_prob", {"target_prob": 1, "action_prob": 0}),
        ("action_logp", {"target_prob": 1, "action_logp": 0.1}),
        ("action_logp", {"target_prob": 1, "action_logp": -300}),
    ],
    "actions": [
        *(("action", {"action": bad, "next_action": "go"}) for bad in (None, "run", 0.5, [1, 0])),
        ("next_action", {"action": "go"}),
        ("next_action", {"action": "go", "next_action": 0}),
        *(
            ("next_action_probs", {"action": "go", "next_action_probs": bad})
            for bad in ([0.5, 0.4], [1.5, -0.5], [1, 0, 0], [np.nan, 1], [[1], 0], {"run": 1})
        ),
    ],
}


@pytest.mark.parametrize("settings", [OFF, ACTIONS], ids=str)
def test_a_stream_refuses_what_the_server_would_and_goes_on(client, name, settings):
    session = client.create(name, discount=0.5, features="table", **settings)
    (setting,) = settings
    with session.stream() as stream:
        for row, (column, bad) in enumerate(BAD[setting], 1):
            stream.add("a", 1, "b", **GOOD[setting])
            with pytest.raises(InvalidData) as caught:
                stream.add("a", 1, "b", **bad)
            assert (caught.value.row, caught.value.column) == (row, column)
            with pytest.raises(InvalidData):
                session.send("a", 1, "b", **bad)
    assert session.info().transitions == len(BAD[setting])


def test_a_stream_takes_what_the_server_would(client, name):
    session = client.create(name, discount=1, features="table", algorithm="lstd", actions=3)
    reused = np.array([0.333, 0.333, 0.333])
    with session.stream(interval=3600) as stream:
        stream.add("a", 0, "b", action=2.0, next_action_probs=reused)
        reused[:] = 1, 0, 0
        stream.add("a", 0, "b", action=[1], next_action="2")
        for action in range(3):
            stream.add("b", 3 * action, None, True, action=np.int8(action), next_action=object())
    assert session.predict(["a", "a"], action=[2, 1]).values == pytest.approx([3, 6], rel=1e-4)


@pytest.fixture
def learnt(client, name):
    session = client.create(name, **SETTINGS, **ACTIONS)
    session.send(*ROWS, action=LABELS[TAKEN], next_action_probs=CHANCES)
    return session


def test_every_way_of_asking(learnt):
    theta, seen = action_weights(CHANCES), obs[:2]
    asks = [
        ({"action": "go"}, [0, 1]),
        ({"action": ["go"]}, [0, 1]),
        ({"action": pd.Series(["go", "stay"])}, [[0, 1], [1, 0]]),
        ({"action_probs": [0.25, 0.75]}, [0.25, 0.75]),
        ({"action_probs": CHANCES[:2]}, CHANCES[:2]),
    ]
    for ask, chances in asks:
        expected = in_blocks(seen, chances) @ theta
        for form in (seen, seen.tolist(), pd.DataFrame(seen), {"obs": seen}):
            assert learnt.predict(form, **ask).values == pytest.approx(expected)
            assert learnt.aggregate(form, [1, -1], **ask).value == pytest.approx(expected @ [1, -1])
    assert learnt.predict(seen[0], action="go").values == pytest.approx([seen[0] @ theta[3:]])
    with pytest.raises(InvalidRequest, match="action"):
        learnt.predict(seen)


def test_a_frame_says_which_actions_unless_a_keyword_does(learnt):
    theta = action_weights(CHANCES)
    frame = pd.DataFrame(obs).add_prefix("obs_")
    taken = frame.assign(Action=LABELS[TAKEN])
    expected = in_blocks(obs, np.eye(2)[TAKEN]) @ theta
    for form in (taken, taken.to_dict("list"), taken.to_dict("records")):
        assert learnt.predict(form).values == pytest.approx(expected)
        assert learnt.predict(form, action="go").values == pytest.approx(obs @ theta[3:])
    assert learnt.predict(taken.iloc[0]).values == pytest.approx(expected[:1])
    spread = frame.assign(action_probs_0=CHANCES[:, 0], action_probs_1=CHANCES[:, 1])
    assert learnt.predict(spread).values == pytest.approx(in_blocks(obs, CHANCES) @ theta)


def test_values_have_a_row_for_each_action(client, name):
    session = client.create(name, discount=1, features="table", algorithm="lstd", **ACTIONS)
    session.send(
        {"obs": ["a", "a", "b"], "reward": [1, 2, 3]}, terminated=True, action=["stay", "go", "go"]
    )
    values = session.values()
    assert {(row.state, row.action): row.value for row in values.states} == pytest.approx(
        {("a", "stay"): 1, ("a", "go"): 2, ("b", "stay"): None, ("b", "go"): 3}, abs=1e-4
    )
    frames = values.to_pandas(), values.to_polars(), pd.DataFrame(values), pl.DataFrame(values)
    for table in map(pa.table, (*frames, values)):
        assert table.column_names[:3] == ["state", "action", "value"]
        assert table["value"].null_count == 1
    assert np.isnan(session.predict({"obs": "b", "action": "stay"}).values[0])
    assert session.aggregate(["a", "b"], action="stay").value is None


def test_pandas_numbers_are_labels_where_the_session_has_them(client, name):
    session = client.create(name, discount=1, features="table", actions=[1, 0, 2])
    session.send(["b"] * 3, [10, 1, 0], terminated=True, action=[0, 1, 2])
    mostly_0 = pd.Series([0] * 9 + [1]).value_counts(normalize=True)
    for probs in mostly_0, pd.DataFrame({0: [0.9], 1: [0.1], 2: [0.0]}):
        assert session.predict(["b"], action_probs=probs).values == pytest.approx([9.1])
    session.send("a", 0, "b", action=0, next_action_probs=mostly_0)
    with session.stream() as stream:
        stream.add("a", 0, "b", action=1, next_action_probs=mostly_0)
    assert session.predict(["a", "a"], action=[0, 1]).values == pytest.approx([9.1, 9.1])


def test_a_keyword_overrules_the_columns_of_a_frame(client, name):
    session = client.create(name, discount=1, features="table", actions=2)
    events = {"episode": [1, 1, 2, 2], "obs": list("abab"), "reward": [0, 0, 0, 10]}
    events |= {"action": [0, 0, 0, 1], "Next Action": [0, 0, 1, 0], "terminated": [0, 1, 0, 1]}
    session.send_events(pd.DataFrame(events), action_probs=[0.1, 0.9])
    assert session.predict(["a"], action=0).values == pytest.approx([9])

    session = client.create(f"{name}-ratios", discount=1, features="table", off_policy=True)
    rows = pd.DataFrame({"obs": "a", "reward": [0, 10], "terminated": True, "pscore": 0.5})
    session.send(rows, target_prob=0.5, action_logp=np.log([0.8, 0.2]))
    assert session.predict(["a"]).values == pytest.approx([8])
