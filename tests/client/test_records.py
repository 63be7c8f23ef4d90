"""Sessions whose features have names: a record, and a vector with `names`."""

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from tdserve_client import Client, InvalidData, InvalidRequest
from tdserve_client.gymnasium import SendTransitions
from tests.client.reference import SETTINGS, assert_learnt, sample, weights
from tests.client.test_frames import FRAMES
from tests.client.test_gymnasium import Counter, play

RECORD = {"kind": "record", "fields": {"state": "category", "lines": "number"}}
# Episodes of two steps, whose rewards make the value 2 · lines, and 10 more in Ohio.
OBS = {"lines": [1, 2, 3, 1, 2, 5, 4, 4], "state": ["OH", "NY", "NY", "OH", "OH", "OH", "NY", "NY"]}
VALUES = np.array([12, 4, 6, 12, 14, 20, 8, 8])
ENDS = np.arange(8) % 2 == 1
NEXT = {k: [None if end else v[row + 1] for row, end in enumerate(ENDS)] for k, v in OBS.items()}
REWARD = VALUES - np.where(ENDS, 0, 0.5 * np.roll(VALUES, -1))
LOG = {"reward": REWARD, "done": ENDS, **OBS, **{f"next_{k}": v for k, v in NEXT.items()}}
FORMS = FRAMES | {"structs": lambda columns: pl.DataFrame(columns).to_struct()}


@pytest.fixture
def record(connect, server, name):
    client = connect(server.url, max_batch_bytes=200)  # so that records are cut
    return client.create(name, discount=0.5, features=RECORD, algorithm="lstd")


def assert_solved(session):
    assert session.info().transitions == 8
    assert session.predict({"state": "OH", "lines": 7}).values == pytest.approx([24], rel=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_records_in_every_form(record, form):
    frame = FORMS[form]
    record.send(frame(OBS), REWARD, frame(NEXT), ENDS)
    assert_solved(record)
    assert record.predict(frame(LOG)).values == pytest.approx(VALUES, rel=1e-4)
    assert record.aggregate(frame(OBS), ENDS).value == pytest.approx(VALUES @ ENDS, rel=1e-4)


@pytest.mark.parametrize("form", FRAMES)
def test_a_whole_frame(record, form):
    record.send(FRAMES[form](LOG))
    assert_solved(record)


def rows(columns):
    return pl.DataFrame(columns).to_dicts()


@pytest.mark.parametrize("how", ["one frame twice", "nested", "events", "rollout", "one by one"])
def test_other_ways_to_send(record, how):
    if how == "one frame twice":
        record.send(pd.DataFrame(LOG), REWARD, pd.DataFrame(LOG), ENDS)
    elif how == "nested":
        record.send(pl.DataFrame({"s": rows(OBS), "r": REWARD, "sp": rows(NEXT), "done": ENDS}))
    elif how == "events":
        record.send_events(pd.DataFrame(OBS), REWARD, ENDS, episode=1)
    elif how == "rollout":
        obs = {name: np.reshape(cells, (2, 4)).T for name, cells in OBS.items()}
        record.send_events(obs, REWARD.reshape(2, 4).T, ENDS.reshape(2, 4).T)
    else:
        for row in zip(rows(OBS), REWARD, rows(NEXT), ENDS, strict=True):
            record.send(*row)
    assert_solved(record)


def test_a_stream_of_records(record):
    obs, reused = rows(OBS), {}
    with record.stream() as stream:
        for row in range(4):
            stream.add(obs[row], REWARD[row], None if ENDS[row] else obs[row + 1], ENDS[row])
        for row in range(4, 8):
            reused.update(obs[row], note=object())
            stream.add_event(reused, REWARD[row], ENDS[row], episode="a")
    assert_solved(record)


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ({"state": "OH"}, "lacks 'lines'"),
        ({"state": "OH", "lines": None}, "lines"),
        ({"state": "OH", "lines": object()}, "lines"),
        ({"state": "OH", "lines": "many"}, "lines"),
        (["OH", 1], "named fields"),
    ],
)
def test_a_bad_record_is_named(client, name, cell, words):
    record = client.create(name, discount=0.5, features=RECORD)
    obs = [*rows(OBS)[:5], cell, *rows(OBS)[6:]]
    with pytest.raises(InvalidData, match=words) as caught:
        record.send(obs, REWARD, NEXT, ENDS)
    assert (caught.value.row, caught.value.column, caught.value.accepted) == (5, "obs", 0)
    mended = caught.value.unsent.columns() | {"obs": OBS}
    assert record.send(mended).accepted == 8


ROWS = sample(40)
NAMES = ["speed", "x_10", "x_2"]
SHUFFLED = {NAMES[j]: ROWS[0][:, j] for j in (2, 0, 1)}


@pytest.fixture
def named(client, name):
    return client.create(
        name, **SETTINGS | {"features": {"kind": "vector", "size": 3, "names": NAMES}}
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_named_vector_goes_by_name(named, form):
    frame = FORMS[form]
    nexts = {f"next_{NAMES[j]}": ROWS[2][:, j] for j in (1, 2, 0)}
    named.send(frame(SHUFFLED), ROWS[1], frame(nexts), ROWS[3])
    assert_learnt(named, *ROWS)
    for columns in (SHUFFLED, {"who": ["x"] * 40} | SHUFFLED):
        np.testing.assert_allclose(named.predict(frame(columns)).values, ROWS[0] @ weights(*ROWS))


def test_a_named_vector_never_goes_by_position(named):
    named.send(*ROWS)
    frame = pd.DataFrame(SHUFFLED)
    for one in (frame.iloc[1], frame.iloc[[1]], frame.iloc[1].to_dict(), {"obs": frame.iloc[1]}):
        np.testing.assert_allclose(named.predict(one).values, [ROWS[0][1] @ weights(*ROWS)])
    for wrong in (frame.set_axis(list("abc"), axis=1), frame.rename(columns={"x_2": "x_3"})):
        for form in (wrong, wrong.iloc[0], wrong.to_dict("records")):
            with pytest.raises(InvalidData, match="lacks"):
                named.predict(form)


class Shop(gym.Env):
    """One step, which pays 3 for each of `basket_1` and 5 more in shop 2."""

    action_space = spaces.Discrete(1)
    observation_space = spaces.Dict(shop=spaces.Discrete(3), basket=spaces.Box(0, 1, (2,)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.obs = {"shop": self.np_random.integers(3), "basket": self.np_random.random(2, "f4")}
        return self.obs, {}

    def step(self, action):
        return self.obs, 3 * self.obs["basket"][1] + 5 * (self.obs["shop"] == 2), True, False, {}


@pytest.mark.parametrize("kind", ["single", *AutoresetMode], ids=str)
def test_a_dict_space_feeds_a_record(server, name, kind):
    features = {"kind": "record", "fields": {"shop": "category", "basket_1": "number"}}
    with Client(server.url) as client:
        session = client.create(name, discount=0.5, features=features, algorithm="lstd")
        play(kind, Shop, session, 80)
        values = session.predict({"shop": [0, 2], "basket_1": 1}).values
        assert values == pytest.approx([3, 8], rel=1e-3)
        with pytest.raises(InvalidRequest, match="observe="):
            SendTransitions(Counter(), session)
