"""Any sequence of operations agrees with a model in which a session is a list of transitions."""

import asyncio
import json
from copy import deepcopy
from dataclasses import dataclass, field

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tdserve.errors import Diverged, InvalidData, KeyReused, SessionNotFound
from tdserve.formats import read_transitions
from tdserve.limits import Limits
from tdserve.sessions import answers, catalogue, snapshots
from tdserve.sessions.config import resolve_config
from tdserve.sessions.ingestion import Write, hash_key
from tdserve.sessions.journal import Journal
from tdserve.sessions.registry import Registry
from tdserve.sessions.replies import Theta
from tdserve.sessions.session import Session
from tests.support.covering import in_turn
from tests.support.events import PlainPairing

LIMITS = Limits(max_idempotency_keys=3, max_open_episodes=4)
FORMS = {
    "td": {"algorithm": "td", "step_size": 0.1},
    "averaged_td": {"algorithm": "averaged_td"},
    "paper's ctd": {"algorithm": "ctd", "step_size": 0.1, "epoch_length": 7},
    "pooled ctd": {"algorithm": "ctd"},
    "lstd": {"algorithm": "lstd"},
    "terminal states": {"trace_decay": 0.5, "terminal_states": ["0", "1"]},
}

names = st.sampled_from("ab")
replicas = st.sampled_from([0, 1])
states = st.integers(0, 20).map(str)
row = st.fixed_dictionaries(
    {"obs": states, "reward": st.integers(-3, 3), "next_obs": states, "terminated": st.booleans()}
)
event = st.fixed_dictionaries(
    {"episode": st.integers(0, 5), "obs": states, "reward": st.integers(-3, 3)},
    optional={"terminated": st.booleans(), "truncated": st.booleans()},
)
batches = st.lists(row, min_size=1, max_size=12) | st.lists(event, min_size=1, max_size=12)


def are_events(rows):
    return "episode" in rows[0]


@dataclass
class Model:
    pairing: PlainPairing
    keys: dict = field(default_factory=dict)

    @property
    def rows(self):
        return self.pairing.transitions

    def add(self, rows):
        if are_events(rows):
            self.pairing.add(rows)
        else:
            self.rows.extend(rows)

    def copy(self):
        return deepcopy(self)


class Machine(RuleBasedStateMachine):
    """Two replicas over one database. Sessions that a step leaves alone are not read either, so
    that their copies in memory can fall behind."""

    def __init__(self, config, database):
        super().__init__()
        self.config, self.database = config, database
        self.loop = asyncio.Runner()
        self.replicas = [Registry(database, LIMITS, migrate=not n) for n in range(2)]
        self.models, self.snapshots = {}, {}
        for name in "ab":
            self.create(name, 0)

    def run(self, replica, name, job, *arguments):
        async def call():
            return await self.replicas[replica].run(name, job, *arguments)

        return self.loop.run(call())

    def ingest(self, replica, name, rows, key):
        async def call():
            write = Write(json.dumps(rows).encode(), None, hash_key(key), are_events(rows))
            return await self.replicas[replica].ingest(name, write)

        return self.loop.run(call())

    def create(self, name, replica):
        assert self.run(replica, name, catalogue.create, json.dumps(self.config).encode())[1]
        terminal = self.config.get("terminal_states", ())
        self.models[name] = Model(PlainPairing(0.9, terminal, most=LIMITS.max_open_episodes))

    @rule(name=names, replica=replicas, rows=batches, key=st.none() | st.sampled_from("uvwxyz"))
    def send(self, name, replica, rows, key):
        model = self.models[name]
        if model.keys.get(key, rows) != rows:
            with pytest.raises(KeyReused):
                self.ingest(replica, name, rows, key)
            return
        receipt = self.ingest(replica, name, rows, key)
        assert receipt.duplicate == (key in model.keys)
        if not receipt.duplicate:
            model.add(rows)
            if key:
                model.keys = dict(
                    [*model.keys.items(), (key, rows)][-LIMITS.max_idempotency_keys :]
                )
        assert receipt.transitions == len(model.rows)
        assert not are_events(rows) or receipt.open_episodes == len(model.pairing.waiting)

    @rule(name=names, replica=replicas)
    def retry(self, name, replica):
        for key, rows in self.models[name].keys.items():
            assert self.ingest(replica, name, rows, key).duplicate

    @rule(name=names, replica=replicas, rows=batches, reward=st.sampled_from(["text", 1e308]))
    def send_bad_batch(self, name, replica, rows, reward):
        bad = {"obs": "new", "reward": reward, "next_obs": "newer", "episode": 0}
        with pytest.raises(InvalidData if reward == "text" else Diverged):
            self.ingest(replica, name, [*rows, bad], "bad")

    @rule(name=names, replica=replicas)
    def snapshot(self, name, replica):
        taken = self.run(replica, name, snapshots.take, None)
        self.snapshots[name, taken.id] = self.models[name].copy()

    @precondition(lambda self: self.snapshots)
    @rule(replica=replicas, choice=st.integers(0))
    def restore(self, replica, choice):
        name, snapshot = list(self.snapshots)[choice % len(self.snapshots)]
        self.run(replica, name, snapshots.restore, snapshot, None)
        self.models[name] = self.snapshots[name, snapshot].copy()

    @rule(source=names, name=names, replica=replicas)
    def fork(self, source, name, replica):
        file = self.run(replica, source, snapshots.export)
        self.run(replica, name, snapshots.upload, file, True, None)
        self.models[name] = self.models[source].copy()

    @rule(name=names, replica=replicas)
    def delete_and_create(self, name, replica):
        self.run(replica, name, catalogue.delete)
        with pytest.raises(SessionNotFound):
            self.run(replica, name, answers.history)
        self.snapshots = {key: model for key, model in self.snapshots.items() if key[0] != name}
        self.create(name, replica)

    @rule(name=names, replica=replicas)
    def evict(self, name, replica):
        self.run(replica, name, Journal.forget)

    @rule(replica=replicas)
    def restart(self, replica):
        self.loop.run(self.replicas[replica].close())
        self.replicas[replica] = Registry(self.database, LIMITS, migrate=False)

    @rule(name=names, replica=replicas)
    def theta_is_that_of_one_unbroken_batch(self, name, replica):
        expected = Session(resolve_config(self.config, LIMITS), LIMITS)
        body = json.dumps(self.models[name].rows).encode()
        expected.learn(
            expected.prepare(read_transitions(body, None, expected.config.features.shape, LIMITS))
        )
        reply = self.loop.run(self.replicas[replica].reads.answer(name, answers.Weights()))
        found = Theta.model_validate_json(b"".join(reply.pieces))
        assert found.labels == expected.features.labels
        assert found.theta == expected.learner.theta().tolist()
        assert found.iterate == expected.learner.iterate().tolist()

    @invariant()
    def counts_agree(self):
        listed = catalogue.page(self.replicas[0].store, "", 10, "").sessions
        assert [s.transitions for s in listed] == [len(self.models[name].rows) for name in "ab"]

    def teardown(self):
        try:
            for name in "ab":
                for replica in (0, 1):
                    self.theta_is_that_of_one_unbroken_batch(name, replica)
        finally:
            for name in "ab":
                self.run(0, name, catalogue.delete)
            for registry in self.replicas:
                self.loop.run(registry.close())
            self.loop.close()


@pytest.mark.parametrize(("form", "kind"), in_turn(FORMS, ["sqlite", "postgres"]))
def test_the_service_agrees_with_the_model(form, kind, new_database):
    config, database = {"discount": 0.9, "features": "table", **FORMS[form]}, new_database(kind)
    run_state_machine_as_test(
        lambda: Machine(config, database),
        settings=settings(max_examples=12, stateful_step_count=40),
    )
