"""How well do features of raw numbers predict discounted returns that the session never saw?

    python -m benchmarks.tile_coding

It exits with 1 unless, on each task, default tile coding has at most half the error of the best
constant.
"""

import sys
from typing import NamedTuple

import gymnasium
import numpy as np

from benchmarks import DATA
from benchmarks.servers import fresh_server
from tdserve_client import Client

TARGET = 0.5


class Task(NamedTuple):
    discount: float
    bounds: dict
    training: dict
    held_out: np.ndarray
    returns: np.ndarray
    """The discounted return that followed each held-out observation."""


def discounted_returns(rewards, terminated, discount):
    returns, following = np.empty(len(rewards)), 0.0
    for t in reversed(range(len(rewards))):
        following = returns[t] = rewards[t] + (0.0 if terminated[t] else discount * following)
    return returns


def drive(episodes, seed):
    """Whole episodes of pushing the way the car is moving, or one time in ten at random."""
    rng, rows = np.random.default_rng(seed), []
    with gymnasium.make("MountainCar-v0", max_episode_steps=-1) as car:
        for _ in range(episodes):
            obs, _ = car.reset(seed=int(rng.integers(2**31)))
            terminated = False
            while not terminated:
                action = rng.integers(3) if rng.random() < 0.1 else 2 * int(obs[1] >= 0)
                next_obs, reward, terminated, _, _ = car.step(action)
                rows.append((obs, reward, next_obs, terminated))
                obs = next_obs
    columns = map(np.array, zip(*rows, strict=True))
    return dict(zip(("obs", "reward", "next_obs", "terminated"), columns, strict=True))


def mountain_car(episodes=1000, discount=0.99):
    later = drive(episodes // 5, seed=1)
    returns = discounted_returns(later["reward"], later["terminated"], discount)
    bounds = {"low": [-1.2, -0.07], "high": [0.6, 0.07]}
    return Task(discount, bounds, drive(episodes, seed=0), later["obs"], returns)


def machine_temperature(shared_data, discount=0.9):
    """A reading is both observation and reward. The last 30% of the readings are held out."""
    file = shared_data / "machine-temperature" / "readings.csv"
    readings = np.loadtxt(file, delimiter=",", skiprows=1, usecols=[1], ndmin=2)
    early, late = np.split(readings, [len(readings) * 7 // 10])
    training = {"obs": early[:-1], "reward": early[:-1, 0], "next_obs": early[1:]}
    returns = discounted_returns(late[:, 0], np.zeros(len(late), bool), discount)
    # The end of the file cuts the last returns short.
    whole = slice(-round(10 / (1 - discount)))
    return Task(discount, {"low": [0], "high": [110]}, training, late[whole], returns[whole])


def relative_error(client, name, task, features, **settings):
    """The root-mean-square error, over that of the best constant: the held-out returns' mean."""
    session = client.create(name, discount=task.discount, features=features, **settings)
    session.send(**task.training)
    misses = session.predict(task.held_out).values - task.returns
    session.delete()
    return np.sqrt(np.mean(misses**2)) / task.returns.std()


def report(client, title, task):
    """Print a task's table, and return whether the defaults met the target."""
    kinds = {
        "tiles": {"kind": "tiles", **task.bounds},
        "fourier": {"kind": "fourier", **task.bounds},
        "vector with bias": {"kind": "vector", "size": task.held_out.shape[1], "bias": True},
    }
    algorithms = "averaged_td", "td", "ctd", "lstd"
    print(
        f"\n{title}: {len(task.training['obs']):,} transitions, {len(task.returns):,} held out; "
        f"the best constant's error is {task.returns.std():.3g}"
    )
    print(" " * 16, *(f"{algorithm:>12}" for algorithm in algorithms))
    errors = {}
    for kind, features in kinds.items():
        errors[kind] = [
            relative_error(client, "s", task, features, algorithm=a) for a in algorithms
        ]
        print(f"{kind:16}", *(f"{error:12.3f}" for error in errors[kind]))
    return errors["tiles"][0] <= TARGET


def main():
    tasks = {"MountainCar": mountain_car(), "machine-temperature": machine_temperature(DATA)}
    with fresh_server() as server, Client(server.url) as client:
        met = [report(client, title, task) for title, task in tasks.items()]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
