"""Who shares a solve, and who waits for whom. A solve is held at a gate where its end matters."""

import asyncio
import json
import threading

import numpy as np
import pyarrow as pa
import pytest

from tdserve.errors import InvalidData, NotATable, SessionNotFound
from tdserve.learning.statistics import fit
from tdserve.limits import MIB, Limits
from tdserve.sessions import catalogue
from tdserve.sessions.answers import Predictions, Report, States, Weights
from tdserve.sessions.ingestion import Write
from tdserve.sessions.lanes import MEDIUM, Lanes
from tdserve.sessions.registry import Registry
from tests.support.requests import random_batch

WIDE = 200


class Rig:
    def __init__(self, location, monkeypatch):
        self.registry = Registry(location, Limits())
        self.solves, self.gate, solve = [], threading.Event(), fit.solve

        def gated(system, transitions, *rest):
            if threading.current_thread().name.startswith("read") and len(system.b) == WIDE:
                self.solves.append(transitions)
                assert self.gate.wait(60)
            return solve(system, transitions, *rest)

        monkeypatch.setattr(fit, "solve", gated)

    async def create(self, name, size=WIDE, **config):
        body = json.dumps({"discount": 0.9, "features": size} | config).encode()
        await self.registry.run(name, catalogue.create, body)
        await self.write(name, 10, size)

    async def write(self, name, rows=1, size=WIDE):
        body = json.dumps(random_batch(rows, size=size)).encode()
        return (await self.registry.ingest(name, Write(body, None))).transitions

    def ask(self, name, question):
        return asyncio.ensure_future(self.registry.reads.answer(name, question))

    async def until_solving(self, count=1):
        async with asyncio.timeout(60):
            while len(self.solves) < count:
                await asyncio.sleep(0.005)


@pytest.fixture
def play(new_database, monkeypatch):
    async def main(scene):
        rig = Rig(new_database(), monkeypatch)
        try:
            async with asyncio.timeout(50):
                await scene(rig)
        finally:
            rig.gate.set()
            await rig.registry.close()

    return lambda scene: asyncio.run(main(scene))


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
