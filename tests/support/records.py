"""Customers described by named fields, and their TD fixed point in plain NumPy."""

import numpy as np

FIELDS = {"plan": "category", "seats": "number", "age": {"knots": [30, 50]}, "vip": "category"}
RECORD = {"kind": "record", "fields": FIELDS}
PLANS = ["free", "team", "Côte d'Ivoire, S.A."]


def customers(rows, seed=0, offset=0.0):
    """Transitions, as objects, along a path on which an episode ends one time in ten."""
    rng = np.random.default_rng(seed)

    def someone():
        plan, seats = PLANS[rng.integers(3)], offset + int(rng.integers(1, 9))
        age, vip = int(rng.integers(18, 70)), bool(rng.random() < 0.3)
        return {"plan": plan, "seats": seats, "age": age, "vip": vip}

    found, here = [], someone()
    for _ in range(rows):
        there, ended = someone(), bool(rng.random() < 0.1)
        if not ended and rng.random() < 0.5:
            there = here
        reward = round(mean_reward(here, offset) + rng.normal(), 3)
        found.append({"obs": here, "reward": reward, "terminated": ended})
        found[-1] |= {} if ended else {"next_obs": there}
        here = there
    return found


def mean_reward(customer, offset=0.0):
    by_age = 0.1 * max(customer["age"] - 50, 0)
    return PLANS.index(customer["plan"]) + 0.5 * (customer["seats"] - offset) + by_age


def design(customer, offset=0.0):
    """Independent columns: hinges, and no indicator for each field's first category."""
    plan, age = customer["plan"], customer["age"]
    numbers = [customer["seats"] - offset, age, max(age - 30, 0), max(age - 50, 0)]
    return np.array([1, plan == PLANS[1], plan == PLANS[2], customer["vip"], *numbers], float)


def fixed_point(rows, features=design, discount=0.9, decay=0.0, half_life=np.inf):
    """LSTD(λ) over rows that follow one another. Returns the value of an observation."""
    a = b = trace = 0
    for n, row in enumerate(rows):
        here, weight = features(row["obs"]), 0.5 ** ((len(rows) - n) / half_life)
        trace = trace + here
        drop = here if row["terminated"] else here - discount * features(row["next_obs"])
        a, b = a + weight * np.outer(trace, drop), b + weight * trace * row["reward"]
        trace = trace * discount * decay * (not row["terminated"])
    theta = np.linalg.solve(a, b)
    return lambda obs: features(obs) @ theta


def spread(row, following="next_{}"):
    """With a column for each field."""
    ahead = {following.format(name): cell for name, cell in row.get("next_obs", {}).items()}
    return {k: v for k, v in row.items() if "obs" not in k} | row["obs"] | ahead
