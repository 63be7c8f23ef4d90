"""Which of the warnings about the data a run raises. The benchmark runs these large."""

from collections import Counter
from dataclasses import replace

import numpy as np

from tdserve.arrays import Columns, Labels
from tdserve.limits import Limits
from tdserve.sessions.config import resolve_config
from tdserve.sessions.session import Session
from tests.support.learners import active_in, compressed, is_sparse

FAULTS = {
    "dead_end_states",
    "similar_labels",
    "outliers",
    "no_constant",
    "coarse_features",
    "discount_overridden",
    "drift",
}


def new_session(state=None, **config):
    return Session(resolve_config({"discount": 0.9} | config, Limits()), Limits(), state)


def observations(column):
    """Text becomes labels, and a list of numbers a column of vectors."""
    if isinstance(column, tuple):
        return column
    column = np.asarray(column)
    if column.dtype.kind == "U":
        names, codes = np.unique(column, return_inverse=True)
        return Labels(codes, names.tolist())
    return np.ascontiguousarray(column.reshape(len(column), -1), float)


def columns_of(obs, reward, next_obs, terminated=False, **optional):
    reward = np.asarray(reward, float)
    terminated = np.full(len(reward), terminated, bool)
    optional = {name: np.asarray(column) for name, column in optional.items()}
    return Columns(observations(obs), reward, observations(next_obs), terminated, **optional)


def fed(columns, **config):
    session = new_session(**config)
    session.stage(columns)()
    return session


def faults_of(session):
    """Each one's message, by its code."""
    warnings = session.analysis().diagnostics().warnings
    return {warning.code: warning.message for warning in warnings if warning.code in FAULTS}


def clean_run(problem, stream, **config):
    """A session on a problem, which it takes as a table, or as dense or sparse vectors."""
    sides, size = (stream.state, stream.next_state), problem.features.shape[1]
    if active_in(problem) == 1:
        features = {"kind": "table", "max_states": size}
        obs, ahead = (Labels(side, list(map(str, range(problem.states)))) for side in sides)
    elif is_sparse(problem):
        features = {"kind": "sparse", "size": size}
        obs, ahead = (compressed(problem.features, side) for side in sides)
    else:
        features, (obs, ahead) = size, (problem.features[side] for side in sides)
    columns = Columns(obs, stream.reward, ahead, stream.terminated)
    if config.pop("repeat_discount", False):
        columns = replace(columns, discount=problem.discount * ~stream.terminated)
    return fed(columns, features=features, discount=problem.discount, **config)


def false_alarms(problem, lengths, seeds, **config):
    """The runs that raise each warning, and under `any` those that raise one or more."""
    raised = Counter()
    for seed in range(seeds):
        stream = problem.sample(lengths[seed % len(lengths)], seed)
        codes = list(faults_of(clean_run(problem, stream, repeat_discount=seed % 2, **config)))
        raised.update([*codes, "any"] if codes else [])
    return raised


SHAPES = {
    "uniform": lambda rng, n: rng.random(n),
    "normal": lambda rng, n: 100 * rng.normal(size=n),
    "lognormal, σ = 2": lambda rng, n: rng.lognormal(0, 2, n),
    "Student's t, 3 degrees": lambda rng, n: rng.standard_t(3, n),
    "Pareto, index 3": lambda rng, n: 1 + rng.pareto(3, n),
    "0 or rarely 1": lambda rng, n: 1.0 * (rng.random(n) < 3 / n),
    "0 or rarely 500": lambda rng, n: 500.0 * (rng.random(n) < 0.002),
    "−1 or rarely 100": lambda rng, n: np.where(rng.random(n) < 0.002, 100.0, -1),
    "a narrow bump of height 40": lambda rng, n: 40 * np.exp(-((rng.random(n) * 300) ** 2)),
    "the flank of a bump of height 40": lambda rng, n: 40 * np.exp(-4 * rng.normal(4, 1, n) ** 2),
}
"""Honest numbers that could pass for outliers."""


def readings(shape, count, seed=0):
    """A trajectory of one feature, and rewards of the same shape."""
    rng = np.random.default_rng(seed)
    path = SHAPES[shape](rng, count + 1)
    return columns_of(path[:-1], SHAPES[shape](rng, count), path[1:])


def spiked(columns, name, at, value):
    column = getattr(columns, name).copy()
    column[at] = value
    return replace(columns, **{name: column})
