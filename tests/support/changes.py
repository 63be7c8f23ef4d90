"""Worlds that change, and how sessions follow them. The benchmark runs these large, tests small."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from tests.support.honesty import warning_codes
from tests.support.learners import batch_of, dense_batch, new_learner, rows_of, trained
from tests.support.problems import with_constant


class Step(NamedTuple):
    """The rewards of every second state rise by `rise`, for the last `after` transitions."""

    rise: float
    after: int

    def new_world(self, problem):
        return replace(problem, reward=problem.reward + self.rise * (problem.source % 2 == 0))

    def applied(self, stream):
        late = np.arange(len(stream.reward)) >= len(stream.reward) - self.after
        return stream._replace(reward=stream.reward + self.rise * (late & (stream.state % 2 == 0)))


def rise_for(problem, change):
    """The rise that moves the values by this share of their size."""
    return change / problem.relative_norm(Step(1, 0).new_world(problem).values - problem.values)


def weighted_lstd(batch, half_life, trace_decay=0.0):
    """For dense rows of one trajectory, by the definition."""
    z = batch.obs * 0.5 ** (np.arange(len(batch.obs))[::-1, None] / half_life)
    for i in range(1, len(z) if trace_decay else 0):
        z[i] += trace_decay * batch.discount[i - 1] * z[i - 1]
    drops = batch.obs - batch.discount[:, None] * batch.next_obs
    scale = 1 / np.sqrt(np.square(batch.obs).sum(axis=0) + 1e-300)
    a, b = (z * scale).T @ (drops * scale), (z * scale).T @ batch.reward
    return np.linalg.lstsq(a, b, rcond=1e-12)[0] * scale


def weighted_error(problem, step, count, seeds, half_life):
    """That of `weighted_lstd`, as `track` gives a session's."""
    world, streams = step.new_world(problem), (problem.sample(count, seed) for seed in seeds)
    batches = (batch_of(problem, step.applied(stream), sparse=False) for stream in streams)
    return np.sqrt(np.mean([world.error(weighted_lstd(b, half_life)) ** 2 for b in batches]))


def forecast_error(readings, discount, skipped=1000, **config):
    """The root-mean-square error of each reading's value, asked for before it is learnt from.

    The reading is the reward and, with a constant, the features. Values and returns are scaled
    by 1 − discount, to the readings' own units. Returns that the log's end cuts are left out.
    """
    rows = with_constant(readings)
    batch = dense_batch(rows[:-1], readings[:-1], rows[1:], discount)
    returns = lfilter([1], [1, -discount], readings[::-1])[::-1]
    learner, errors = new_learner(2, **config), []
    learner.update(batch.part(0, skipped))
    for i in range(skipped, len(readings) - round(10 / (1 - discount))):
        errors.append(learner.values(rows[i : i + 1])[0] - returns[i])
        learner.update(batch.part(i, i + 1))
    return (1 - discount) * np.sqrt(np.mean(np.square(errors)))


class Tracking(NamedTuple):
    error: float
    """The root-mean-square over seeds of the distance from the present values."""
    coverage: float
    alarms: float
    """The share of runs that ended with the `drift` warning."""


def track(problem, step, count, seeds, **config):
    world, rows = step.new_world(problem), rows_of(problem, np.arange(problem.states))
    errors, held, alarms = [], [], []
    for seed in seeds:
        stream = step.applied(problem.sample(count, seed))
        learner = trained(problem, batch_of(problem, stream), **config)
        lower, upper = learner.analysis().intervals(rows, learner.values(rows), 0.95)
        held.extend(((lower <= world.values) & (world.values <= upper))[~np.isnan(lower)])
        errors.append(world.error(learner.theta()))
        alarms.append("drift" in warning_codes(learner))
    coverage = np.mean(held) if held else np.nan
    return Tracking(np.sqrt(np.mean(np.square(errors))), coverage, np.mean(alarms))
