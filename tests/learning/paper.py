"""The paper's algorithms, transcribed into plain NumPy with no thought for speed."""

import numpy as np


def f(batch, i, theta):
    phi, ahead = batch.obs[i], batch.next_obs[i]
    z = batch.trace[i] if batch.traced else phi
    return (batch.reward[i] + batch.discount[i] * (theta @ ahead) - theta @ phi) * z


def step_at(step_size, n):
    if isinstance(step_size, dict):
        return step_size["c0"] * (step_size["c"] / (step_size["c"] + n)) ** step_size["alpha"]
    return step_size


def td(batch, step_size, theta):
    """θ₁ … θₙ"""
    iterates = []
    for n in range(len(batch.reward)):
        theta = theta + step_at(step_size, n) * f(batch, n, theta)
        iterates.append(theta)
    return np.array(iterates)


def splitmix(value):
    z = (value + 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def draw(seed, epoch, step, count):
    """The generator that docs/mathematics.md specifies."""
    return int((splitmix(splitmix(splitmix(seed) + epoch) + step) >> 11) / 2**53 * count)


def ctd(batch, step_size, centre, length, radius=None, seed=0, pooled=False):
    for epoch in range(len(batch.reward) // length):
        first = epoch * length
        centred_on = range(0 if pooled else first, first + length)
        mean = np.mean([f(batch, i, centre) for i in centred_on], axis=0)
        theta, iterates = centre, []
        for t in range(length):
            i = first + draw(seed, epoch, t, length)
            update = f(batch, i, theta) - f(batch, i, centre) + mean
            theta = theta + step_at(step_size, first + t) * update
            if radius is not None and np.linalg.norm(theta) > radius:
                theta = theta * radius / np.linalg.norm(theta)
            iterates.append(theta)
        centre = iterates[draw(seed, epoch, length, length)]
    return centre


def lstd(batch):
    a = batch.obs.T @ (batch.obs - batch.discount[:, None] * batch.next_obs)
    return np.linalg.solve(a, batch.obs.T @ batch.reward)
