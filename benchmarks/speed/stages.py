"""Where a large request's time goes: each stage alone, in this process, beside the whole."""

from contextlib import closing
from functools import partial

import numpy as np
import xxhash
from threadpoolctl import threadpool_limits

from benchmarks.report import interleave, timed
from benchmarks.speed.load import FEATURES, PROBLEM, ROWS, as_arrow, as_json, new_session, repeat
from tdserve.formats import read_transitions
from tdserve.limits import Limits
from tdserve.sessions import records
from tdserve.sessions.config import resolve_config
from tdserve.sessions.session import Session
from tdserve.storage import Append, Database, Store


def stages(report, rig):
    server, limits = rig.server(), Limits()
    config = resolve_config({"discount": 0.9, "features": FEATURES}, limits)
    session = Session(config, limits)
    with closing(Database(rig.new_file())) as database, threadpool_limits(1):
        store = Store(database, limits.max_idempotency_keys)
        store.create("s", records.new_contents(config))

        def commit():
            store.append(Append(store.head("s"), records.write_checkpoint(session), True, 0))

        def show(name, body):
            report.heading(f"One averaged_td request of {len(body.data) / 1e6:.1f} MB of {name}")
            arguments = (np.frombuffer(body.data, "u1").copy().data, body.content_type)
            read = partial(read_transitions, *arguments, config.features.shape, limits)
            columns = read()
            contenders = {
                "receive the body (the ceiling)": repeat(rig.baselines, "/ceiling", body, 5),
                "hash it for the idempotency key": timed(xxhash.xxh3_128_digest, body.data),
                "parse and check": timed(read),
                "learn, with statistics": timed(lambda: session.learn(session.prepare(columns))),
                "encode and commit": timed(commit),
                "the whole request": repeat(server.port, new_session(server), body, 5),
            }
            for stage, seconds in interleave(contenders).items():
                report.figure(stage, seconds * 1000, "ms")

        show("Arrow", as_arrow(PROBLEM.columns(ROWS)))
        show("JSON", as_json(PROBLEM.columns(ROWS)))
