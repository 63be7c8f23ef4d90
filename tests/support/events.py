"""Random events, and the transitions that they stand for, worked out one row at a time."""

import random

TILES = {"kind": "tiles", "low": [0, 0], "high": [1, 1], "tiles": 3, "tilings": 2}
FEATURES = {
    "vector": 2,
    "sparse": {"kind": "sparse", "size": 40},
    "table": "table",
    "tiles": TILES,
    "record": {"kind": "record", "fields": {"a": "category", "time": "number", "b": "category"}},
    "numbers": {"kind": "record", "fields": {"x": {"knots": [4]}}},
}


def observation(kind, state):
    if kind == "table":
        return f"é{state}"
    if kind == "record":
        return {"a": f"é{state // 2}", "time": state * 7 % 16 + 100, "b": state % 3}
    if kind == "numbers":
        return {"x": state}
    if kind == "sparse":
        count = state % 3
        return {"indices": [state, 20 + state][:count], "values": [1.0, 0.5][:count]}
    return [state / 16, state * 7 % 16 / 16]


def random_events(kind, count, *, seed=0, episodes=12, timed=False):
    """Interleaved episodes whose ids come back. Times often tie, and only rise within an id."""
    rng, clocks, rows = random.Random(seed), {}, []
    for number in range(count):
        episode = int(episodes * rng.random() ** 2)  # Some are rare, and so fall silent.
        row = {
            "episode": f"u{episode}" if episode % 2 else str(episode),
            "obs": observation(kind, rng.randrange(16)),
            "reward": rng.randrange(-8, 9) / 4,
            "terminated": rng.random() < 0.08,
            "truncated": rng.random() < 0.05,
            "discount": rng.choice([None, None, 0.5]),
        }
        if timed:
            clocks[episode] = max(clocks.get(episode, 0), number // 3 - rng.randrange(6))
            row["time"] = clocks[episode]
        rows.append(row)
    return rows


ACTIONS = ("left", "stay", "right")


def with_ratios(events, seed=0):
    rng = random.Random(seed)
    return [row | {"ratio": rng.randrange(9) / 4} if _leaves(row) else row for row in events]


def with_actions(events, seed=0):
    """Each way of telling the next action, on some rows. A truncated row may take no action."""
    rng, rows = random.Random(seed), []
    for row in events:
        mix = rng.sample([0.25, 0.75, 0], 3)
        told = rng.choice(
            [{}, {}, {"next_action": rng.choice(ACTIONS)}, {"next_action_probs": mix}]
        )
        if rng.random() < 0.3:
            told["action_probs"] = mix[::-1]
        if _leaves(row) or "action_probs" not in told:
            told["action"] = rng.choice(ACTIONS)
        rows.append(row | told)
    return rows


def _leaves(row):
    return row["terminated"] or not row["truncated"]


def _next_action(before, event):
    if own := {name: before[name] for name in before if name.startswith("next_action")}:
        return own
    if "action_probs" in event:
        return {"next_action_probs": event["action_probs"]}
    return {"next_action": event["action"]} if "action" in event else {}


class PlainPairing:
    """The manual's rules. `waiting` runs from the longest idle episode to the newest."""

    def __init__(
        self, discount=0.9, terminal_states=(), period=None, episode_timeout=None, most=None
    ):
        self.discount, self.terminal_states = discount, terminal_states
        self.period, self.timeout, self.most = period, episode_timeout, most
        self.waiting, self.transitions, self.cut = {}, [], 0

    def add(self, events):
        for event in events:
            self._time_out(event)
            self._arrive(event)
            if self.most and len(self.waiting) > self.most:
                del self.waiting[next(iter(self.waiting))]
                self.cut += 1
        return self

    def _time_out(self, event):
        if self.timeout:
            for row in sorted(self.waiting.values(), key=lambda row: row["time"]):
                if row["time"] + self.timeout < event["time"]:
                    self._emit(self.waiting.pop(row["episode"]), terminated=True)

    def _arrive(self, event):
        before = self.waiting.pop(event["episode"], None)
        is_terminal = event["obs"] in self.terminal_states
        if before:
            discount = self.discount if before.get("discount") is None else before["discount"]
            if self.period:
                discount **= (event["time"] - before["time"]) / self.period
            if is_terminal:
                reward = before["reward"] + discount * event["reward"]
                self._emit(before, reward=reward, terminated=True)
            else:
                truncated = event.get("truncated", False) and not event.get("terminated")
                ahead = {"next_obs": event["obs"], **_next_action(before, event)}
                self._emit(before, **ahead, discount=discount, truncated=truncated)
        if is_terminal:
            return
        if event.get("terminated"):
            self._emit(event, terminated=True)
        elif not event.get("truncated"):
            self.waiting[event["episode"]] = event

    def _emit(self, row, **rest):
        start = {n: row[n] for n in ("episode", "obs", "reward", "ratio", "action") if n in row}
        blank = {"next_obs": None, "terminated": False, "truncated": False, "discount": None}
        self.transitions.append(start | blank | rest)


def cut_at_random(rows, seed=0):
    """Batches from empty to long."""
    rng, start = random.Random(seed), 0
    while start < len(rows):
        length = rng.choice([0, 1, 1, 2, 7, 40, 300])
        yield rows[start : start + length]
        start += length
