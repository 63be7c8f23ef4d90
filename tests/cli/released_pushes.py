"""Files that the first release pushed, and what it sent for each. None of this may change."""

import hashlib
import io
import json

import numpy as np


def log(rows, extra):
    """Plain integer arithmetic, so that no library's version can change the data."""
    draws = [pow(5, n + 9, 1_000_003) for n in range(rows)]
    columns = {
        "state": [f"s{draw % 300}" for draw in draws],
        "reward": [draw % 5 for draw in draws],
    }
    cells = {
        "x": lambda n, draw: draw % 64 / 64,
        "y": lambda n, draw: draw % 7 / 8,
        "sp": lambda n, draw: f"s{draw * 5 % 1_000_003 % 300}",
        "episode": lambda n, draw: f"e{n // 3}",
        "env_id": lambda n, draw: n // 50,
        "done": lambda n, draw: int(draw % 3 == 0),
        "timeout": lambda n, draw: int(draw % 11 == 0),
        "discount": lambda n, draw: draw % 4 / 4,
    }
    return columns | {name: list(map(cells[name], range(rows), draws)) for name in extra}


def as_csv(columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def as_lines(columns):
    """Only some of the rows name a discount."""
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for row in rows[:5000] + rows[5010:]:
        del row["discount"]
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def as_npz(columns):
    np.savez(out := io.BytesIO(), **columns)
    return out.getvalue()


LONG = 70_000
# For each: its format, rows and further columns, and the options.
PUSHES = {
    "short": (as_csv, 10, "episode", {}),
    "one stream": (as_csv, LONG, "done timeout env_id", {}),
    "episodes": (as_csv, LONG, "episode", {}),
    "episodes and flags": (as_csv, LONG, "episode done timeout discount", {}),
    "vectors": (as_csv, LONG, "x y env_id", {"obs": "x,y", "episode": "env_id"}),
    "cut short": (as_npz, LONG, "x episode", {"obs": "x", "episode_end": "truncated"}),
    "lines": (as_lines, 30_000, "episode done discount", {}),
    "transitions": (as_csv, LONG, "sp episode done timeout", {}),
    "transitions in an archive": (as_npz, LONG, "sp env_id", {}),
}


def content(case):
    write, rows, extra, _ = PUSHES[case]
    return write(log(rows, extra.split()))


def digest(requests):
    """Of some (key, body) pairs."""
    return hashlib.sha256(b"".join(key.encode() + body for key, body in requests)).hexdigest()[:16]


SENT = {
    "short": (1, "06ff1f2ebf9d0c9b"),
    "one stream": (5, "f830a69395429c3b"),
    "episodes": (5, "d0dfe7c97ff91e60"),
    "episodes and flags": (4, "3637a6d0124ac3ec"),
    "vectors": (9, "212b84fc0a079458"),
    "cut short": (4, "460d9d5c3b116025"),
    "lines": (2, "359500c9bf042c35"),
    "transitions": (5, "04c2f70d8a018171"),
    "transitions in an archive": (7, "c6672dcad74c2e81"),
}
"""How many requests the first release made, and their digest."""
