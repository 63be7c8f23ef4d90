"""The wrappers, against values solved from the environment's own model."""

import random
from contextlib import closing

import gymnasium as gym
import numpy as np
import pyarrow as pa
import pytest
from gymnasium.vector import AutoresetMode

from tdserve_client import Client, NotFound
from tdserve_client.gymnasium import SendTransitions, SendVectorTransitions

DISCOUNT = 0.9
LAKE = {"id": "FrozenLake-v1", "desc": ["SFF", "FHF", "FFG"], "reward_schedule": (1, -1, -0.1)}
TIME_LIMIT = 5
KINDS = ["single", "single with Autoreset", *AutoresetMode]


@pytest.fixture
def client(server):
    with Client(server.url) as client:
        yield client


def play(kind, make, session, steps, **options):
    """Take `steps` random steps, resetting as this kind of environment wants. Counts the ends."""
    single = isinstance(kind, str)
    if single:
        inner = make() if kind == "single" else gym.wrappers.Autoreset(make())
        env = SendTransitions(inner, session, **options)
    else:
        inner = gym.vector.SyncVectorEnv([make] * 4, copy=False, autoreset_mode=kind)
        env = SendVectorTransitions(inner, session, **options)
    terminations = truncations = 0
    with closing(env):
        env.action_space.seed(0)
        env.reset(seed=0)
        for _ in range(steps if single else steps // 4):
            _, _, terminated, truncated, _ = env.step(env.action_space.sample())
            terminations += np.sum(terminated)
            truncations += np.sum(truncated)
            if np.any(done := terminated | truncated) and kind in (
                "single",
                AutoresetMode.DISABLED,
            ):
                env.reset(options=None if single else {"reset_mask": done})
    return terminations, truncations


def solve_lake():
    model = gym.make(**LAKE).unwrapped.P
    moves, rewards = np.zeros((9, 9)), np.zeros(9)
    for state, actions in model.items():
        for outcomes in actions.values():
            for chance, successor, reward, terminated in outcomes:
                rewards[state] += chance / 4 * reward
                moves[state, successor] += chance / 4 * (not terminated)
    return np.linalg.solve(np.eye(9) - DISCOUNT * moves, rewards)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_frozen_lake_agrees_with_its_model(client, name, kind):
    session = client.create(name, discount=DISCOUNT, features="table", algorithm="lstd")
    terminations, truncations = play(
        kind, lambda: gym.make(**LAKE, max_episode_steps=TIME_LIMIT), session, 8000
    )
    assert truncations > terminations / 2
    assert session.diagnostics().episodes == terminations

    exact = solve_lake()
    states = session.values(confidence=0.999).states
    assert [state.state for state in states] == list("0123567")  # never the hole or the goal
    for state in states:
        assert state.lower <= exact[int(state.state)] <= state.upper
    # Ending an episode at the time limit would move the start's value by about 0.3.
    assert states[0].value == pytest.approx(exact[0], abs=0.05)


class Counter(gym.Env):
    """Counts 0, 1, 2, 3 in one reused buffer, and then is cut short."""

    observation_space = gym.spaces.Box(0, 3, (1,), np.int64)
    action_space = gym.spaces.Discrete(1)

    def __init__(self):
        self.count = np.zeros(1, np.int64)

    def reset(self, *, seed=None, options=None):
        self.count = np.zeros(1, np.int64)
        return self.count, {}

    def step(self, action):
        self.count += 1
        return self.count, 1.0, False, bool(self.count[0] == 3), {}


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_no_transition_spans_a_reset(client, name, kind):
    session = client.create(name, discount=0.5, features="table", algorithm="td", step_size=1)
    play(kind, Counter, session, 48, observe=lambda obs: obs)
    episodes = 12 if kind in ("single with Autoreset", AutoresetMode.NEXT_STEP) else 16
    assert [(s.state, s.value, s.visits) for s in session.values().states] == [
        ("0", 1.75, episodes),
        ("1", 1.5, episodes),
        ("2", 1, episodes),
        ("3", 0, 0),
    ]


@pytest.mark.parametrize("kind", ["single", AutoresetMode.SAME_STEP], ids=str)
def test_default_observations_suit_the_session(client, name, kind):
    def make():
        return gym.make("Blackjack-v1", max_episode_steps=1)

    table = client.create(name, discount=1, features="table")
    play(kind, make, table, 200)
    hands = [tuple(map(int, state.state.split(","))) for state in table.values().states]
    assert all(hand in make().observation_space for hand in hands)

    vector = client.create(f"{name}-flat", discount=1, features=32 + 11 + 2)
    play(kind, make, vector, 200)
    assert table.info().transitions == vector.info().transitions == 200


def sent(proxy):
    """The rows that passed the proxy."""
    bodies = (seen.body for seen in proxy.seen if seen.path.endswith("/transitions"))
    return [row for body in bodies for row in pa.ipc.open_stream(body).read_all().to_pylist()]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_each_environment_has_one_id_and_marks_its_truncations(proxy, name, kind):
    with Client(proxy.url) as client:
        play(kind, Counter, client.create(name, discount=0.5, features="table"), 48)
    walks = {}
    for row in sent(proxy):
        walks.setdefault(row["episode"], []).append((row["obs"], row.get("truncated", False)))
    assert len(walks) == (1 if isinstance(kind, str) else 4)
    for walk in walks.values():
        assert walk == [("0", False), ("1", False), ("2", True)] * (len(walk) // 3)


def test_ids_differ_under_equal_seeds_and_leave_them_alone(proxy, name):
    with Client(proxy.url) as client:
        session = client.create(name, discount=0.5, features="table")
        for _ in range(2):
            random.seed(0)
            np.random.seed(0)
            play(AutoresetMode.SAME_STEP, Counter, session, 4)
            assert random.random() == random.Random(0).random()
            assert np.random.random() == np.random.RandomState(0).random()
    assert len({row["episode"] for row in sent(proxy)}) == 8


@pytest.mark.parametrize("count", [None, 2], ids=["single", "vector"])
def test_a_trace_does_not_cross_a_reset_in_mid_episode(client, name, count):
    settings = {"algorithm": "td", "step_size": 0.5, "trace_decay": 1}
    session = client.create(name, discount=1, features="table", **settings)
    labels = iter("aabbbbcc" if count else "abbc")  # the reset shows what the last step did
    wrap = SendVectorTransitions if count else SendTransitions
    inner = gym.vector.SyncVectorEnv([Counter] * count) if count else Counter()
    with closing(wrap(inner, session, lambda _: next(labels))) as env:
        for _ in range(2):
            env.reset()
            env.step(env.action_space.sample())
    # Each state moves halfway to its one reward, once for each environment, and no further.
    assert session.predict(["a", "b"]).values.tolist() == [0.75 if count else 0.5] * 2


def test_a_missing_session_is_found_before_the_first_step(client):
    with pytest.raises(NotFound):
        SendTransitions(Counter(), client.session("absent"))
