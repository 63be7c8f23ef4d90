"""Arbitrary streams, and every form of every algorithm."""

import numpy as np
import pytest

from tdserve.arrays import Sparse, take_rows
from tdserve.learning import ALGORITHMS, NO_CHOICES, Choices, Links, Transitions
from tests.support.learners import compressed, dense_batch

SCHEDULE = {"c0": 0.1, "c": 50.0, "alpha": 0.7}
_VARIANTS = {
    "td": [{"step_size": SCHEDULE}, {"step_size": SCHEDULE, "half_life": 50}],
    "tdrc": [
        {"step_size": 0.05},
        {"step_size": SCHEDULE, "trace_decay": 0.7, "half_life": 4},
    ],
    "lstd": [{"half_life": 1.5, "trace_decay": 0.7}, {"half_life": 4}],
    "averaged_td": [
        {"step_size": 0.05},
        {"step_size": 0.05, "averaging": "recent"},
        {"averaging": "uniform", "statistics": False},
        {"statistics": False},
        {"statistics": False, "trace_decay": 1},
        {"anchored": False},
        {"anchored": False, "rules": 1},
        {"step_size": 0.05, "anchored": True},
        {"statistics": False, "half_life": 4},
    ],
    "ctd": [
        {"statistics": False},
        {"statistics": False, "radius": 0.5, "epoch_length": 30},
        {"centering": "epoch", "epoch_length": 50},
        {"radius": 0.5},
        {"statistics": False, "half_life": 40},
        {"statistics": False, "trace_decay": 0.7},
        {"step_size": 0.1, "epoch_length": 37, "seed": 5},
        {"step_size": SCHEDULE, "epoch_length": 9, "radius": 0.5},
        {"step_size": 0.1, "epoch_length": 37, "centering": "pooled"},
        {"step_size": 0.1, "epoch_length": 37, "centering": "pooled", "statistics": False},
    ],
}
FORMS = [
    {"algorithm": name, **variant}
    for name in ALGORITHMS
    for variant in [{}, {"trace_decay": 0.7}, {"half_life": 100}, *_VARIANTS.get(name, [])]
]

every_form = pytest.mark.parametrize("form", FORMS, ids=lambda f: " ".join(map(str, f.values())))
both_layouts = pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])


def arbitrary(count, size, seed=0, density=0.5):
    """A trajectory with many zeros, a discount for each row, and some episodes that end."""
    rng = np.random.default_rng(seed)
    features = rng.normal(0.3, 0.5, (count + 1, size)) * (rng.random((count + 1, size)) < density)
    discount = rng.choice([0.0, 0.5, 0.9, 1.0], count, p=[0.1, 0.2, 0.6, 0.1])
    return dense_batch(features[:-1], rng.normal(1, 1, count), features[1:], discount)


def coded(count, size, active, seed=0):
    """A table's rows, or a tile code's, along a walk that keeps finding new places."""
    rng, rows = np.random.default_rng(seed), np.arange(count + 1)
    places = rng.integers(2 + rows * (size - 2 * active) // count)
    tilings = np.arange(active)
    indices = (places[:, None] + tilings) // active * active + tilings
    obs, ahead = (
        Sparse(rows * active, part.flatten(), np.ones(part.size))
        for part in (indices[:-1], indices[1:])
    )
    discount = rng.choice([0.0, 0.9, 1.0], count, p=[0.1, 0.8, 0.1])
    return Transitions(obs, rng.normal(1, 1, count), ahead, discount, discount == 0)


def tangled(batch, ids=9, seed=0):
    """A trajectory cut into stretches, which some ids then tell in turns.

    Some rows are truncated, and some are lost, so that the next does not follow on.
    """
    rng, count = np.random.default_rng(seed), len(batch.reward)
    kept = np.flatnonzero(rng.random(count) > 0.03)
    owners = rng.permutation(kept * ids // count)
    rows = kept[owners.argsort(kind="stable").argsort()]
    mixed = Transitions(*(take_rows(column, rows) for column in batch[:5]))
    return mixed, Links(owners - 3, rng.random(len(rows)) < 0.03)


ROUTES = {"ratios": {"off_policy": True}, "actions": {"actions": 3}}
both_routes = pytest.mark.parametrize("route", ROUTES)


def for_policy(batch, route, seed=1):
    """The batch with ratios, some of them 0, or with actions and a policy that is often sure."""
    rng, count = np.random.default_rng(seed), len(batch.reward)
    if route == "ratios":
        return batch._replace(ratio=rng.choice([0, 0.4, 1, 1.6, 2], count)), NO_CHOICES
    action, probs = rng.integers(3, size=count + 1), rng.dirichlet([1] * 3, count)
    follows, strays = rng.random((2, count)) < [[0.5], [0.1]]
    probs[follows] = np.eye(3)[(action[1:] + strays)[follows] % 3]
    return batch, Choices(action[:-1], probs)


def laid_out(batch, sparse):
    if not sparse:
        return batch
    return batch._replace(obs=compressed(batch.obs), next_obs=compressed(batch.next_obs))


def arrays_of(batch):
    return [a for column in batch[:5] for a in (column if isinstance(column, Sparse) else [column])]


def copied(state):
    return {name: np.array(array) for name, array in state.items()}
