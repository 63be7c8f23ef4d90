"""Sessions that between them save every kind of state, and data for each.

The released fixtures were made from these, so an existing specimen and its data must not change.
"""

BOX = {"low": [0, 0], "high": [0.9, 1]}
SCHEDULE = {"c0": 0.1, "c": 100, "alpha": 0.7}
SPARSE = {"kind": "sparse", "size": 5000}
RECORD = {"kind": "record", "fields": {"z": "category", "x": {"knots": [2004]}, "a": "category"}}

SPECIMENS = {
    "td-vector": {"algorithm": "td", "features": 2, "step_size": SCHEDULE, "statistics": False},
    "td-tiles": {"algorithm": "td", "features": {"kind": "tiles", **BOX, "tiles": 2, "size": 31}},
    "averaged-table": {"features": "table"},
    "averaged-sparse": {"features": SPARSE, "step_size": SCHEDULE},
    "averaged-fourier": {"features": {"kind": "fourier", **BOX, "order": 1}},
    "ctd-paper": {"algorithm": "ctd", "features": 2, "step_size": 0.05, "epoch_length": 70},
    "ctd-pooled": {"algorithm": "ctd", "features": "table"},
    "ctd-sparse": {"algorithm": "ctd", "features": SPARSE},
    "lstd-vector": {"algorithm": "lstd", "features": {"kind": "vector", "size": 2, "bias": True}},
    "averaged-level": {"features": 2, "statistics": False},
    "averaged-tiles": {"features": {"kind": "tiles", **BOX, "tiles": 20, "tilings": 3}},
    "episodes-table": {"features": "table", "trace_decay": 0.5, "episode_timeout": "1h"},
    "episodes-vector": {"algorithm": "ctd", "features": 2, "trace_decay": 0.5, "period": 2},
    "forgetful-table": {"features": "table", "half_life": 30},
    "forgetful-tiles": {"features": {"kind": "tiles", **BOX, "tiles": 3}, "half_life": 4},
    "episodes-record": {"features": RECORD, "trace_decay": 0.5},
    "named-vector": {"features": {"kind": "vector", "size": 2, "names": ["y", "x"]}},
    "episodes-ratios": {"algorithm": "tdrc", "features": 2, "off_policy": True, "trace_decay": 0.5},
    "episodes-actions": {"features": "table", "actions": ["a", "b"], "trace_decay": 0.5},
}


def has_episodes(specimen):
    return specimen.startswith("episodes")


def events_for(specimen, time):
    """One for each of three episodes."""
    batch = batch_for(specimen, 3, seed=time)
    return {key: batch[key] for key in ("obs", "reward", "ratio", "action") if key in batch} | {
        "episode": [1, 2, 3],
        "time": [time] * 3,
    }


def query_for(specimen, rows):
    batch = batch_for(specimen, rows)
    return {key: batch[key] for key in ("obs", "action") if key in batch}


def batch_for(specimen, rows, seed=0):
    """Plain integer arithmetic, so that no library's version can change the data."""
    features = SPECIMENS[specimen]["features"]

    def observe(state):
        if features == "table":
            return f"é{state}"
        if features == RECORD:
            return {"z": f"é{state % 4}", "x": 2000 + state, "a": state % 3}
        if features == SPARSE:
            return {"indices": [state, 4000 + state % 3], "values": [1, 0.5]}
        return [state / 10, state * 7 % 11 / 11]

    states = [pow(5, 1000 * seed + n + 9, 1_000_003) % 11 for n in range(rows + 1)]
    extra = {"episode": [f"e{n // 9}" for n in range(rows)]} if has_episodes(specimen) else {}
    if SPECIMENS[specimen].get("off_policy"):
        extra["ratio"] = [n % 5 / 2 for n in range(rows)]
    if "actions" in SPECIMENS[specimen]:
        extra["action"] = ["ab"[n % 3 % 2] for n in range(rows)]
        extra["next_action_probs"] = [[state % 5 / 4, 1 - state % 5 / 4] for state in states[1:]]
    return extra | {
        "obs": [observe(state) for state in states[:-1]],
        "reward": [state % 4 for state in states[:-1]],
        "next_obs": [observe(state) for state in states[1:]],
        "terminated": [state == 0 for state in states[1:]],
    }
