"""Arrays whose first axes are (time, environment)."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from tdserve_client import InvalidData
from tests.client.reference import assert_learnt, sample

ROWS = sample(12)


class Tensor:
    """As torch's, with a gradient: NumPy may not read it until it is detached."""

    def __init__(self, array, tracked=True):
        self.array, self.tracked = np.asarray(array), tracked
        self.shape, self.ndim = self.array.shape, self.array.ndim

    def detach(self):
        return Tensor(self.array, False)

    def cpu(self):
        return self

    def __array__(self, *_, **__):
        if self.tracked:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        return self.array


def rollout(count):
    return [column.reshape(-1, count, *column.shape[1:]) for column in ROWS]


FORMS = {
    "arrays": np.asarray,
    "trailing axis": lambda array: array[..., None],
    "lists": np.ndarray.tolist,
    "steps": list,
    "tensors": Tensor,
    "steps of tensors": lambda array: list(map(Tensor, array)),
}


@pytest.mark.parametrize("count", [1, 3, 12])  # 3 is also the size of an observation
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_rollout(session, form, count):
    discount = np.linspace(0, 1, 12)
    columns = map(FORMS[form], rollout(count))
    receipt = session.send(*columns, discount=FORMS[form](discount.reshape(-1, count)))
    assert (receipt.accepted, receipt.notes) == (12, [])
    assert_learnt(session, *ROWS, discount)


def test_a_dict_of_rollouts(session):
    columns = dict(zip(("state", "rewards", "next_state", "dones"), rollout(4), strict=True))
    session.send(columns | {"log_prob": np.zeros((3, 4)), "seed": 7, "last": np.zeros(4)})
    assert_learnt(session, *ROWS)


def test_tensors_elsewhere(session):
    with session.stream() as stream:
        for row in zip(*ROWS, strict=True):
            stream.add(*map(Tensor, row))
    assert_learnt(session, *ROWS)
    assert session.predict(Tensor(np.eye(3))).values == pytest.approx(session.theta())


PATHS = np.array([["a", "x"], ["b", "y"], ["c", "z"], ["end", "end"]])
PAID = np.array([[0, 0], [0, 0], [1, 10]])


@pytest.mark.parametrize("episode", [None, "worker-1", ["left", "right"], [[5, 6]]], ids=str)
@pytest.mark.parametrize("events", [False, True])
def test_each_environment_is_an_episode_across_calls(client, name, events, episode):
    settings = {"algorithm": "td", "step_size": 1, "trace_decay": 1}
    session = client.create(name, discount=0.5, features="table", **settings)
    for part in (slice(0, 1), slice(1, 3)):
        obs, reward, end = PATHS[:-1][part], PAID[part], PAID[part] > 0
        if events:
            session.send_events(obs, reward, end, episode=episode)
        else:
            session.send(obs, reward, PATHS[1:][part], end, episode=episode)
    assert session.predict(list("abcxyz")).values.tolist() == [0.25, 0.5, 1, 2.5, 5, 10]


def test_a_time_for_each_step(client, name):
    session = client.create(name, discount=0.5, period="1d", features="table", algorithm="lstd")
    days = np.array(["2025-01-01", "2025-01-02", "2025-01-04"], "datetime64[D]")
    session.send_events(PATHS[:-1], PAID, PAID > 0, time=days)
    assert session.predict(["a", "y"]).values == pytest.approx([1 / 8, 10 / 4])


@pytest.mark.parametrize(
    ("change", "column", "words"),
    [
        ({"obs": ROWS[0]}, "obs", r"shape \(12, 3\)"),
        ({"obs": np.zeros((5, 3, 3))}, "obs", r"obs\[:-1\]"),
        ({"obs": np.zeros((4, 3)), "next_obs": np.zeros((4, 3))}, "obs", "3 numbers"),
        ({"reward": np.zeros(4)}, "obs", "length 9"),
        ({"terminated": np.zeros(4, bool)}, "terminated", "4 steps of 3"),
        ({"discount": np.ones(3)}, "discount", "4 steps of 3"),
        ({"episode": np.zeros((4, 3), int)}, "episode", "same `episode`"),
    ],
)
def test_shapes_are_never_guessed(session, change, column, words):
    good = dict(zip(("obs", "reward", "next_obs", "terminated"), rollout(3), strict=True))
    with pytest.raises(InvalidData, match=words) as caught:
        session.send(**good | change)
    assert caught.value.column == column


def test_swapped_axes(session):
    path = np.random.default_rng(0).random((3, 9, 3))
    with pytest.raises(InvalidData, match="swapaxes"):
        session.send(path[:, :-1], np.ones((3, 8)), path[:, 1:])
    assert "swap the axes" in session.send_events(path, np.ones((3, 9))).notes[0]


@pytest.mark.parametrize(
    ("mode", "limit", "words"),
    [
        (AutoresetMode.NEXT_STEP, 100, "reset on the next step"),
        (AutoresetMode.SAME_STEP, 4, "cross a reset"),
        (AutoresetMode.SAME_STEP, 100, None),
    ],
    ids=str,
)
def test_resets_in_a_rollout_are_doubted_aloud(client, name, mode, limit, words):
    makers = [lambda: gym.make("FrozenLake-v1", max_episode_steps=limit)] * 4
    env = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    env.action_space.seed(0)
    first, _ = env.reset(seed=0)
    steps = [env.step(env.action_space.sample())[:4] for _ in range(60)]
    next_obs, *outcomes = map(np.array, zip(*steps, strict=True))
    session = client.create(name, discount=0.9, features="table")
    notes = session.send([first, *next_obs[:-1]], outcomes[0], next_obs, *outcomes[1:]).notes
    assert [words in note for note in notes] == ([True] if words else [])
