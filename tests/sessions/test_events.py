"""What only the process that serves events can see."""

import asyncio
import json
import subprocess
import sys

from tdserve.errors import Problem
from tdserve.limits import Limits
from tdserve.sessions import catalogue, snapshots
from tdserve.sessions.ingestion import Write, hash_key
from tdserve.sessions.registry import Registry
from tests.support.events import cut_at_random, random_events

NO_COMPILING_AFTER_WARM_UP = """
import json
from numba.core import event
from tdserve.formats import read_events
from tdserve.limits import Limits
from tdserve.sessions.config import resolve_config
from tdserve.sessions.session import Session
from tdserve.sessions.warmup import warm_up
from tests.formats.support import ARROW, JSON, arrow
from tests.support.events import FEATURES, random_events

warm_up()
limits = Limits()
with event.install_recorder("numba:compiler_lock") as recorder:
    for kind, features in FEATURES.items():
        for settings in {}, {"period": 2, "episode_timeout": "9s", "trace_decay": 0.5}:
            config = resolve_config({"discount": 1, "features": features} | settings, limits)
            for count, ids in (1, [7]), (200, ["u1", "u2"]), (200, [1, 2]):
                rows = random_events(kind, count)
                columns = {name: [row[name] for row in rows] for name in rows[0]}
                columns |= {"episode": ids * (count // len(ids)), "time": list(range(count))}
                for body in (json.dumps(columns).encode(), JSON), (arrow(columns), ARROW):
                    session = Session(config, limits)
                    session.stage(read_events(*body, config.features.shape, limits))()
                    Session(config, limits, session.state())
print(len(recorder.buffer))
"""


def test_no_event_waits_for_a_compilation(pytestconfig):
    command = [sys.executable, "-c", NO_COMPILING_AFTER_WARM_UP]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, check=True)
    assert int(done.stdout) == 0


def test_writes_that_share_a_commit_fare_as_they_would_alone(new_database):
    def write(rows, key=None, events=True):
        return Write(json.dumps(rows).encode(), None, hash_key(key), events)

    batches = cut_at_random(random_events("table", 900, timed=True))
    writes = [write(rows, str(number)) for number, rows in enumerate(batches)]
    backwards = [{"episode": "x", "obs": "a", "reward": 0, "time": time} for time in (2, 1)]
    writes[8:8] = [write({"obs": "a", "reward": 1, "next_obs": "b"}, events=False)]
    writes[5:5] = [writes[3], write(backwards), write([], "2")]

    async def outcomes(registry, name, groups):
        await registry.run(name, catalogue.create, b'{"discount": 0.9, "features": "table"}')
        found = []
        for group in groups:
            posted = [registry.ingest(name, write) for write in group]
            found += await asyncio.gather(*posted, return_exceptions=True)
        told = [(o.code, o.row) if isinstance(o, Problem) else dict(o) for o in found]
        return told, await registry.run(name, snapshots.export), registry.store.head(name).version

    async def compare():
        registry = Registry(new_database(), Limits(max_open_episodes=6))
        try:
            *together, commits = await outcomes(registry, "together", [writes])
            *alone, more = await outcomes(registry, "alone", [[write] for write in writes])
        finally:
            await registry.close()
        assert together == alone
        assert commits < more / 2
        assert alone[0][6] == ("invalid_data", 1)

    asyncio.run(compare())
