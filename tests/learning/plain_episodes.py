"""What a row continues, its trace and its return, in plain NumPy. Batches are dense."""

import numpy as np

from tests.learning.paper import step_at


def continued(batch, links):
    """For each row, the row that it continues, or None."""
    last, found = {}, []
    for i in range(len(batch.reward)):
        episode = links.episode[i] if len(links.episode) else None
        before, last[episode] = last.get(episode), i
        if before is not None:
            ended = batch.terminated[before] or (len(links.truncated) and links.truncated[before])
            if ended or not np.array_equal(batch.next_obs[before], batch.obs[i]):
                before = None
        found.append(before)
    return found


def traces(batch, links, decay):
    z = batch.obs.copy()
    for i, before in enumerate(continued(batch, links)):
        if before is not None:
            z[i] += decay * batch.discount[before] * z[before]
    return z


def td(batch, z, step_size):
    """θ₁ … θₙ"""
    theta, iterates = np.zeros(z.shape[1]), []
    for n, (phi, reward, ahead, discount) in enumerate(zip(*batch[:4], strict=True)):
        error = reward + discount * (theta @ ahead) - theta @ phi
        iterates.append(theta := theta + step_at(step_size, n) * error * z[n])
    return np.array(iterates)


def lstd(batch, z):
    a = z.T @ (batch.obs - batch.discount[:, None] * batch.next_obs)
    return np.linalg.lstsq(a, z.T @ batch.reward, rcond=1e-11)[0]


def returns(batch, links, theta):
    """An unfinished one ends in θ's estimate."""
    found, ahead = np.zeros(len(batch.reward)), batch.next_obs @ theta
    for i, before in reversed(list(enumerate(continued(batch, links)))):
        found[i] = batch.reward[i] + batch.discount[i] * ahead[i]
        if before is not None:
            ahead[before] = found[i]
    return found
