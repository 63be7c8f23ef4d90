"""The wrappers with a policy to be valued, against values solved from the environment's model."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from tdserve_client import Client, InvalidData, InvalidRequest
from tdserve_client.gymnasium import SendTransitions, SendVectorTransitions
from tests.client.test_gymnasium import DISCOUNT, KINDS, LAKE, Counter, play, sent
from tests.client.test_resets import Ending, Retold, run

RANDOM = np.full((9, 4), 0.25)
TABLE = {"discount": DISCOUNT, "features": "table", "algorithm": "lstd"}


@pytest.fixture
def client(proxy):
    with Client(proxy.url) as client:
        yield client


def lake():
    return gym.make(**LAKE, max_episode_steps=3)  # so short that a mistake at the limit shows


def action_values(policy):
    moves, rewards = np.zeros((9, 4, 9)), np.zeros((9, 4))
    for state, actions in lake().unwrapped.P.items():
        for action, outcomes in actions.items():
            for chance, successor, reward, terminated in outcomes:
                rewards[state, action] += chance * reward
                moves[state, action, successor] += chance * (not terminated)
    onward = (moves[..., None] * policy).reshape(36, 36)
    return np.linalg.solve(np.eye(36) - DISCOUNT * onward, rewards.ravel()).reshape(9, 4)


BEST = action_values(RANDOM).round(9).argmax(axis=1)
GOOD = 0.4 * RANDOM + 0.6 * np.eye(4)[BEST]


class Anywhere(gym.Wrapper):
    """Starts on any ice, so that short episodes cover the lake."""

    def __init__(self):
        super().__init__(lake())
        self.unwrapped.initial_state_distrib = np.isin(range(9), (4, 8), invert=True) / 7


@pytest.mark.parametrize(
    ("kind", "policy", "table"),
    [
        ("single", BEST.__getitem__, np.eye(4)[BEST]),
        (AutoresetMode.SAME_STEP, GOOD.__getitem__, GOOD),
        (AutoresetMode.NEXT_STEP, None, RANDOM),
    ],
    ids=["an action", "probabilities", "as taken"],
)
def test_frozen_lakes_action_values(client, name, kind, policy, table, caplog):
    session = client.create(name, **TABLE, actions=lake().action_space.n)
    play(kind, Anywhere, session, 12_000, policy=policy)
    exact = action_values(table)
    rows = session.values(confidence=0.9999).states
    assert len(rows) == 28
    for row in rows:
        assert row.lower <= exact[int(row.state), int(row.action)] <= row.upper
    start = session.aggregate("0", action_probs=table[0], confidence=0.999)
    assert start.lower <= exact[0] @ table[0] <= start.upper < start.lower + 0.4
    assert not caplog.text


def test_frozen_lakes_values_under_another_policy(client, name):
    session = client.create(name, **TABLE, off_policy=True)
    play(
        AutoresetMode.NEXT_STEP,
        Anywhere,
        session,
        12_000,
        policy=GOOD.__getitem__,
        behavior=RANDOM[0],
    )
    exact, own = ((action_values(policy) * policy).sum(axis=1) for policy in (GOOD, RANDOM))
    rows = session.values(confidence=0.999).states
    assert all(row.lower <= exact[int(row.state)] <= row.upper for row in rows)
    assert sum(own[int(row.state)] < row.lower for row in rows) >= 3


class Dial(Counter):
    """Its reward tells which action was taken."""

    action_space = gym.spaces.Discrete(3, start=-1)

    def step(self, action):
        obs, _, *rest = super().step(action)
        return obs, float(action), *rest


DIAL = {-1: "down", 0: "hold", 1: "up"}


@pytest.fixture
def dials(client, name):
    return client.create(name, **TABLE, actions=list(DIAL.values()))


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_policy_is_asked_at_the_true_next_observation(proxy, dials, kind):
    play(kind, Dial, dials, 48, policy=lambda obs: obs[0] - 2)
    rows = sent(proxy)
    assert len(rows) == (36 if kind in ("single with Autoreset", AutoresetMode.NEXT_STEP) else 48)
    for row in rows:
        assert row["action"] == DIAL[row["reward"]]
        assert row["next_action"] == DIAL[int(row["next_obs"]) - 2]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_ratio_is_that_of_the_observation_acted_on(proxy, client, name, kind):
    target, acting = np.random.default_rng(0).dirichlet([9] * 3, (2, 3))
    policies = {"policy": lambda obs: target[obs], "behavior": lambda obs: acting[obs[0]]}
    play(kind, Dial, client.create(name, **TABLE, off_policy=True), 48, **policies)
    for row in sent(proxy):
        at = int(row["obs"]), int(row["reward"]) + 1
        assert row["ratio"] == pytest.approx(target[at] / acting[at])


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_step_waits_for_the_next_action(proxy, dials, kind):
    _, episodes = play(kind, Dial, dials, 48)
    rows = sorted(sent(proxy), key=lambda row: row["episode"])
    assert [(row["obs"], row.get("truncated")) for row in rows] == [
        ("0", False),
        ("1", True),
    ] * episodes
    assert [row["next_action"] for row in rows[::2]] == [row["action"] for row in rows[1::2]]
    assert len({row["episode"] for row in rows}) == (1 if isinstance(kind, str) else 4)


@pytest.mark.parametrize(("make", "labels"), [(Ending, "012"), (Counter, "01")])
def test_waiting_without_final_observations(proxy, client, name, make, labels):
    run(Retold(make, lambda _: {}), client.create(name, **TABLE, actions=1), 6)
    assert sorted(row["obs"] for row in sent(proxy)) == sorted(labels * 4)


def test_a_reset_or_close_leaves_out_only_the_waiting_step(proxy, dials):
    with SendTransitions(Dial(), dials) as env:
        for actions in ((-1, 0), (1, -1)):
            env.reset()
            for action in actions:
                env.step(action)
        assert env.action_label(-1) == "down"
    rows = sent(proxy)
    assert [(row["action"], row["next_action"]) for row in rows] == [
        ("down", "hold"),
        ("up", "down"),
    ]
    assert rows[0]["episode"] != rows[1]["episode"]


def test_many_resets_that_skew_the_ends_are_logged(client, name, caplog):
    with SendTransitions(Anywhere(), client.create(name, **TABLE, actions=4)) as env:
        for seed in range(60):
            env.reset(seed=seed)
            env.step(0)
    assert caplog.text.count("a reset came before their next action") == 1


def test_a_policy_that_fails_leaves_no_row_across_the_gap(proxy, client, name):
    answers = iter([7, *[0] * 9])
    session = client.create(name, **TABLE, actions=1)
    inner = SyncVectorEnv([Counter] * 2)
    with closing(SendVectorTransitions(inner, session, policy=lambda _: next(answers))) as env:
        env.reset()
        with pytest.raises(InvalidData, match="result of `policy` is 7"):
            env.step([0, 0])
        env.step([0, 0])
        env.step([0, 0])
    assert [(row["obs"], row["next_obs"]) for row in sent(proxy)] == [("2", "3")] * 2


def test_a_behavior_that_does_not_fit(client, name, caplog):
    session = client.create(name, **TABLE, off_policy=True)
    with SendTransitions(Dial(), session, policy=lambda _: 1, behavior=[0.5, 0.5, 0]) as env:
        env.reset()
        with pytest.raises(InvalidData, match="gives it no chance"):
            env.step(1)
        assert env.step(0)[0] == 1  # the refused action did not move it
    assert "`behavior` never does" in caplog.text


@pytest.mark.parametrize(
    ("settings", "env", "options", "words"),
    [
        ({}, Dial, {"policy": abs}, "would ignore `policy=`"),
        ({"actions": 3}, Dial, {"behavior": abs}, "takes `behavior=`"),
        ({"off_policy": True}, Dial, {"policy": abs}, "needs both"),
        ({"off_policy": True}, Dial, {"behavior": abs}, "needs both"),
        ({"off_policy": True}, Dial, {"policy": abs, "behavior": [0.5, 0.5]}, "each of 3 actions"),
        ({"actions": 2}, Dial, {}, "environment has 3"),
        ({"actions": 2}, lambda: gym.make("Pendulum-v1"), {}, "Discrete"),
    ],
)
def test_a_mismatch_is_refused_at_once(client, name, settings, env, options, words):
    with pytest.raises(InvalidRequest, match=words):
        SendTransitions(env(), client.create(name, **TABLE, **settings), **options)
