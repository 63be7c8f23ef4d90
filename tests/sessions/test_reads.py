"""Who shares a solve, and who waits for whom. A solve is held at a gate where its end matters."""

import asyncio
import json

import numpy as np
import pyarrow as pa
import pytest

from tdserve.errors import InvalidData, NotATable, SessionNotFound
from tdserve.limits import MIB
from tdserve.sessions import catalogue
from tdserve.sessions.answers import Predictions, Report, States, Weights
from tdserve.sessions.ingestion import Write
from tdserve.sessions.lanes import MEDIUM, Lanes
from tests.sessions.rig import WIDE


def parsed(reply):
    return json.loads(b"".join(reply.pieces))


def query(size=WIDE):
    return Predictions(json.dumps({"obs": np.ones((1, size)).tolist()}).encode(), None, 0.95)


def test_readers_of_one_version_share_a_solve_and_equal_ones_a_reply(play):
    async def scene(rig):
        await rig.create("s")
        first = rig.ask("s", Report())
        await rig.until_solving()
        equal = [rig.ask("s", Report()) for _ in range(48)]
        others = [rig.ask("s", q) for q in (query(), query(), Weights(), Weights(3, 4))]
        await asyncio.sleep(0)
        await rig.registry.run("s", lambda _: None)
        rig.gate.set()
        assert set(await asyncio.gather(*equal)) == {await first}
        assert {parsed(r)["transitions"] for r in await asyncio.gather(*others)} == {10}
        assert rig.solves == [10]

    play(scene)


def test_readers_of_many_versions_share_the_next_solve(play):
    async def scene(rig):
        await rig.create("s")
        reads = [rig.ask("s", Report())]
        await rig.until_solving()
        for n in range(48):
            await rig.write("s")
            reads.append(rig.ask("s", query() if n % 2 else Report()))
        rig.gate.set()
        assert [parsed(r)["transitions"] for r in await asyncio.gather(*reads)] == [10] + [58] * 48
        assert rig.solves == [10, 58]

    play(scene)


def test_solves_hold_up_no_write_no_probe_and_no_light_read(play):
    async def scene(rig):
        names = [f"s{n}" for n in range(20)]
        for name in names:
            await rig.create(name, algorithm="td")
        await rig.create("small", 3)
        reads = [rig.ask(name, Report()) for name in names * 3]
        await rig.until_solving(2)
        assert [await rig.write(name) for name in names] == [11] * 20
        await rig.registry.probe()
        for name, question in ("small", Report()), ("small", query(3)), ("s0", Weights()):
            assert parsed(await rig.ask(name, question))["transitions"] >= 10
        assert not any(read.done() for read in reads)
        rig.gate.set()
        await asyncio.gather(*reads)
        assert rig.registry.lanes.held_bytes == 0

    play(scene)


def test_a_prediction_after_a_small_write_takes_no_solve_unless_the_rank_has_grown(play):
    obs = np.random.default_rng(0).normal(size=(1003, WIDE))
    obs[:-1, 0] = 0

    async def scene(rig):
        rig.gate.set()
        await rig.registry.run("s", catalogue.create, b'{"discount": 0.9, "features": %d}' % WIDE)
        for start, stop in (0, 1000), (1000, 1001), (1001, 1002), (1002, 1003):
            rows = obs[start:stop]
            batch = {"obs": rows.tolist(), "reward": np.square(rows[:, 1]).tolist()}
            body = json.dumps(batch | {"terminated": [True] * len(rows)}).encode()
            await rig.registry.ingest("s", Write(body, None))
            answers = await asyncio.gather(*(rig.ask("s", query()) for _ in range(3)))
            theta = np.linalg.lstsq(obs[:stop], np.square(obs[:stop, 1]))[0]
            for answer in map(parsed, answers):
                assert answer["values"] == pytest.approx([theta.sum()], abs=1e-9)
                assert answer["transitions"] == stop
        assert rig.solves == [1000, 1003]

    play(scene)


def test_a_refusal_in_a_round_is_its_askers_alone(play):
    async def scene(rig):
        await rig.create("s")
        rig.gate.set()
        questions = Report(), query(3), States("state", 0, None, 0.95, False), query()
        reads = [rig.ask("s", question) for question in questions]
        good, bad, worse, last = await asyncio.gather(*reads, return_exceptions=True)
        assert (type(bad), type(worse)) == (InvalidData, NotATable)
        assert parsed(good)["transitions"] == parsed(last)["transitions"] == 10

    play(scene)


def test_those_in_line_hear_that_the_session_is_gone(play):
    async def scene(rig):
        await rig.create("s")
        first = rig.ask("s", Report())
        await rig.until_solving()
        second = rig.ask("s", query())
        await asyncio.sleep(0)
        await rig.registry.run("s", catalogue.delete)
        rig.gate.set()
        assert parsed(await first)["transitions"] == 10
        with pytest.raises(SessionNotFound):
            await second

    play(scene)


def test_a_query_that_is_heavier_than_its_body_leaves_the_light_lane(play):
    table, sink = pa.table({"obs": np.zeros(200_000)}), pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    question = Predictions(sink.getvalue().to_pybytes(), "application/vnd.apache.arrow.stream", 0.9)

    async def scene(rig):
        await rig.create("s", 1)
        rig.registry.lanes.light.threads.shutdown()
        assert parsed(await rig.ask("s", question))["values"] == [0] * 200_000

    assert len(question.body) < 2000
    play(scene)


def test_work_past_the_budget_waits_its_turn_and_lighter_work_passes_it():
    async def scene():
        lanes, started, release = Lanes(budget=3 * MEDIUM), [], asyncio.Event()

        async def work(name, weight):
            async with lanes.admitted(weight):
                started.append(name)
                await release.wait()

        weights = {"huge": 9 * MEDIUM, "large": 2 * MEDIUM, "medium": 4 * MIB, "light": 1}
        tasks = [asyncio.create_task(work(*item)) for item in weights.items()]
        await asyncio.sleep(0.1)
        assert started == ["huge", "medium", "light"]
        release.set()
        await asyncio.gather(*tasks)
        assert (started[-1], lanes.held_bytes) == ("large", 0)

    asyncio.run(scene())
