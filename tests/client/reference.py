"""TD(0) with a constant step. Its weights change if a row is lost, repeated or out of order."""

import numpy as np

DISCOUNT, STEP = 0.9, 0.01
SETTINGS = {"discount": DISCOUNT, "features": 3, "algorithm": "td", "step_size": STEP}


def sample(rows, size=3):
    """Small whole numbers, which every numeric type holds exactly."""
    random = np.random.default_rng(rows)
    obs, next_obs = random.integers(0, 3, (2, rows, size)).astype(float)
    return obs, random.integers(0, 9, rows).astype(float), next_obs, random.random(rows) < 0.2


def weights(obs, reward, next_obs, terminated, discount=DISCOUNT):
    theta = np.zeros(obs.shape[1])
    discounts = np.where(terminated, 0, discount)
    for phi, r, next_phi, beta in zip(obs, reward, next_obs, discounts, strict=True):
        theta += STEP * (r + beta * theta @ next_phi - theta @ phi) * phi
    return theta


def funnel():
    """Visitors from `ad` buy 10% of the time and those from `search` 70%, through one cart."""
    visits = [("ad", n < 100) for n in range(1000)] + [("search", n < 700) for n in range(1000)]
    return [
        row
        for source, buys in map(visits.__getitem__, np.random.default_rng(0).permutation(2000))
        for row in (
            {"obs": source, "reward": 0, "next_obs": "cart", "terminated": False},
            {"obs": "cart", "reward": int(buys), "next_obs": None, "terminated": True},
        )
    ]


def head(rows, count):
    return tuple(column[:count] for column in rows)


def assert_learnt(session, *rows):
    assert session.info().transitions == len(rows[0])
    np.testing.assert_allclose(session.theta(), weights(*rows), rtol=1e-10, atol=1e-12)
