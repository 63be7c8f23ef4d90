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
RARITIES = {
    "episodes-crowded": {
        "features": SPARSE | {"size": 20},
        "off_policy": True,
        "statistics": False,
    },
    "episodes-chances": {
        "algorithm": "lstd",
        "features": {"kind": "table", "max_states": 20},
        "actions": ["a", "b"],
        "terminal_states": ["é7"],
        "initial_theta": [n / 8 for n in range(40)],
    },
    "episodes-forgetful": {"features": 2, "half_life": 200, "trace_decay": 0.5},
    "episodes-tiles": {
        "algorithm": "ctd",
        "features": {"kind": "tiles", **BOX, "tiles": 3, "tilings": 2},
        "half_life": 200,
        "trace_decay": 0.5,
    },
    "cramped-table": {"features": "table"},
    "wide-vector": {"features": 256},
}
"""For the fixtures alone. They have the optional columns, and what only a limit or size brings."""
SETTINGS = SPECIMENS | RARITIES


def has_episodes(specimen):
    return specimen.startswith("episodes")


def events_for(specimen, time):
    """One for each of three episodes. A rarity has a fourth, which is over as it begins."""
    rows = 4 if specimen in RARITIES else 3
    batch = batch_for(specimen, rows, seed=time)
    events = {key: batch[key] for key in ("obs", "reward", "ratio", "action") if key in batch}
    events |= {"episode": [1, 2, 3], "time": [time] * rows}
    if specimen in RARITIES:
        events |= {
            "episode": ["é", "a longer id", 3, 4],  # The next event must find the same hash.
            "env_id": [1, 7, "x", 1],
            "discount": [None, 0.5, None, None],
            "truncated": [False, False, False, True],
        }
    if specimen == "episodes-chances":
        events |= {
            "obs": ["é1", "é2", f"new{time}", "é3"],
            "action_probs": [[0.25, 0.75]] * rows,
            "next_action_probs": [[0.5, 0.5], None, None, None],
        }
    return events


def query_for(specimen, rows):
    batch = batch_for(specimen, rows)
    return {key: batch[key] for key in ("obs", "action") if key in batch}


def batch_for(specimen, rows, seed=0):
    """Plain integer arithmetic, so that no library's version can change the data."""
    settings = SETTINGS[specimen]
    states = [pow(5, 1000 * seed + n + 9, 1_000_003) % 11 for n in range(rows + 1)]
    path = [_observe(settings["features"], state) for state in states]
    extra = {"episode": [f"e{n // 9}" for n in range(rows)]} if has_episodes(specimen) else {}
    if settings.get("off_policy"):
        extra["ratio"] = [n % 5 / 2 for n in range(rows)]
    if "actions" in settings:
        extra["action"] = ["ab"[n % 3 % 2] for n in range(rows)]
        if specimen in RARITIES:
            extra["next_action"] = ["ab"[state % 2] for state in states[1:]]
        else:
            extra["next_action_probs"] = [[s % 5 / 4, 1 - s % 5 / 4] for s in states[1:]]
    if specimen in RARITIES:
        extra["discount"] = [None if n % 3 else 0.5 for n in range(rows)]
        extra["truncated"] = [n % 13 == 1 for n in range(rows)]
    return extra | {
        "obs": path[:-1],
        "reward": [state % 4 for state in states[:-1]],
        "next_obs": path[1:],
        "terminated": [state == 0 for state in states[1:]],
    }


def _observe(features, state):
    point = [state / 10, state * 7 % 11 / 11]
    match features:
        case "table" | {"kind": "table"}:
            return f"é{state}"
        case {"kind": "record"}:
            return {"z": f"é{state % 4}", "x": 2000 + state, "a": state % 3}
        case {"kind": "sparse", "size": size}:
            return {"indices": [state, size * 4 // 5 + state % 3], "values": [1, 0.5]}
        case int(size) if size > 2:
            return point + [0] * (size - 3) + [1]
    return point
