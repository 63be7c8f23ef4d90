"""Environments that bend Gymnasium's rules: no row crosses a reset, and labels do not vary."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorWrapper

from tdserve_client import Client
from tdserve_client.gymnasium import SendTransitions, SendVectorTransitions
from tests.client.test_gymnasium import Counter, play, sent

SAME, NEXT = AutoresetMode.SAME_STEP, AutoresetMode.NEXT_STEP


@pytest.fixture
def table(proxy, name):
    with Client(proxy.url) as client:
        yield client.create(name, discount=0.5, features="table")


def pairs(proxy):
    return [(row["obs"], row["next_obs"]) for row in sent(proxy)]


def run(env, session, steps):
    with closing(SendVectorTransitions(env, session)) as wrapped:
        wrapped.reset(seed=0)
        for _ in range(steps):
            wrapped.step(np.zeros(env.num_envs, int))


class Ending(Counter):
    def step(self, action):
        obs, reward, _, ended, info = super().step(action)
        return obs, reward, ended, False, info


class Retold(VectorWrapper):
    """Resets in the same step, and tells of the final observations in its own way."""

    def __init__(self, make, retell):
        super().__init__(SyncVectorEnv([make] * 2, autoreset_mode=SAME))
        self.retell = retell

    def step(self, actions):
        *outcome, infos = self.env.step(actions)
        return *outcome, self.retell(infos.get("final_obs", outcome[0]))


TELLINGS = {
    "older name": lambda finals: {"final_observation": finals, "_final_observation": [True] * 2},
    "no mask, on every step": lambda finals: {"final_obs": np.stack(finals)},  # as ale-py
    "a list": lambda finals: [{"terminal_observation": final} for final in finals],
}


@pytest.mark.parametrize("telling", TELLINGS)
def test_final_observations_are_found(proxy, table, telling, caplog):
    run(Retold(Counter, TELLINGS[telling]), table, 6)
    assert sorted(pairs(proxy)) == sorted([("0", "1"), ("1", "2"), ("2", "3")] * 4)
    assert not caplog.text


def test_without_final_observations(proxy, table, caplog):
    run(Retold(Ending, lambda _: {}), table, 6)
    assert (pairs(proxy).count(("2", None)), len(sent(proxy)), caplog.text) == (4, 12, "")

    proxy.play()
    run(Retold(Counter, lambda _: {}), table, 6)
    assert sorted(pairs(proxy)) == sorted([("0", "1"), ("1", "2")] * 4)
    assert len({row["episode"] for row in sent(proxy)}) == 4
    assert caplog.text.count("gives no `final_obs`") == 1


def test_an_undeclared_mode_is_not_guessed(proxy, table, caplog):
    env = Retold(Counter, lambda _: {})
    env.metadata = {}
    run(env, table, 9)
    assert set(pairs(proxy)) == {("0", "1"), ("1", "2")}
    assert "does not say when it resets" in caplog.text


def test_metadata_that_another_environment_overwrote(proxy, table):
    env = SyncVectorEnv([Counter], autoreset_mode=NEXT)
    env.metadata["autoreset_mode"] = SAME
    run(env, table, 8)
    assert pairs(proxy) == [("0", "1"), ("1", "2"), ("2", "3")] * 2


@pytest.mark.parametrize("how", ["vector_entry_point", "sync"])
def test_a_reset_mask_may_be_ignored(proxy, name, how):
    with Client(proxy.url) as client:
        session = client.create(name, discount=0.9, features=4)
        env = SendVectorTransitions(gym.make_vec("CartPole-v1", 3, how), session)
        env.action_space.seed(0)
        env.reset(seed=0)
        for _ in range(100):
            *_, terminated, truncated, _ = env.step(env.action_space.sample())
            if (done := terminated | truncated).any():
                env.reset(options={"reset_mask": done})
        env.close()
    obs, next_obs = map(np.array, zip(*pairs(proxy), strict=True))
    assert len(obs) == 300
    # The cart moves by its speed for 0.02 seconds.
    np.testing.assert_allclose(next_obs[:, 0], obs[:, 0] + 0.02 * obs[:, 1], atol=1e-6)
    assert (len({row["episode"] for row in sent(proxy)}) == 3) == (how == "sync")


def test_a_batch_of_only_some_environments(proxy, table):
    class Turns(gym.vector.VectorEnv):
        """As ale-py with a `batch_size`. Environment `n` counts from `10 n`."""

        num_envs, single_observation_space = 2, spaces.Discrete(99)
        observation_space = spaces.MultiDiscrete([99])

        def reset(self, **_):
            self.turn = 0
            return np.array([0]), {"env_id": [0]}

        def step(self, _):
            self.turn += 1
            count, index = divmod(self.turn, 2)
            return np.array([10 * index + count]), [0], [False], [False], {"env_id": [index]}

    run(Turns(), table, 4)
    assert pairs(proxy) == [("0", "1"), ("10", "11"), ("1", "2")]


def constant(space, obs):
    class Constant(gym.Env):
        observation_space, action_space = space, spaces.Discrete(1)

        def reset(self, **_):
            return obs, {}

        def step(self, _):
            return obs, 0.0, False, True, {}

    return Constant


TWO = spaces.Discrete(2)


@pytest.mark.parametrize(
    ("space", "obs", "label"),
    [
        (TWO, True, "1"),
        (spaces.Box(0, 1, (1,)), np.array([0.1]), "0.10000000149011612"),
        (spaces.Box(0, 9, (2,)), [1, 2], "1.0,2.0"),
        (spaces.MultiBinary(2), np.array([True, False]), "1,0"),
        (spaces.Tuple([TWO, spaces.Box(0, 9, ())]), (np.True_, 3), "1,3.0"),
        (spaces.Dict([("b", TWO), ("a", TWO)]), {"b": 1, "a": np.int8(0)}, "0,1"),
        (spaces.Dict([("b", TWO), (7, TWO)]), {"b": 1, 7: 0}, "0,1"),
        (spaces.Text(5), "ab", "ab"),
    ],
)
def test_one_observation_has_one_label(table, space, obs, label):
    for kind in ("single", NEXT, SAME):
        play(kind, constant(space, obs), table, 8)
    assert [state.state for state in table.values().states] == [label]
    with SendTransitions(constant(space, obs)(), table) as env:
        assert env.observe(obs) == label
