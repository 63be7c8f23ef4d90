"""A program that was written against the first release's SDK works with today's server."""

import csv
import gzip
import importlib
import io
import json
import pkgutil
import zipfile
from datetime import UTC, datetime, timedelta

import gymnasium
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import tdserve
import tdserve_client
from tests.client.proxy import LOSE_REPLY, LOSE_REQUEST, PASS
from tests.client.reference import SETTINGS, STEP, assert_learnt, head, sample, weights
from tests.conftest import ROOT

# git archive -9 -o sdk-1.0.0.zip 902e19a clients/python/tdserve_client
ARCHIVE = ROOT / "tests" / "fixtures" / "sdk-1.0.0.zip"
PACKAGE = "first_tdserve_client"

ROWS = OBS, REWARD, NEXT_OBS, TERMINATED = sample(200)
COLUMNS = {"obs": OBS, "reward": REWARD, "next_obs": NEXT_OBS, "terminated": TERMINATED}
LISTS = {name: column.tolist() for name, column in COLUMNS.items()}
DICTS = [dict(zip(LISTS, row, strict=True)) for row in zip(*LISTS.values(), strict=True)]
FLAT = pd.DataFrame(
    {f"{name}_{j}": COLUMNS[name][:, j] for name in ("obs", "next_obs") for j in range(3)}
    | {"reward": REWARD, "done": TERMINATED}
)
SMALL = {"max_batch_bytes": 3000}  # ROWS then takes four requests.


@pytest.fixture(scope="module")
def sdk(tmp_path_factory):
    """Under another name, so that it can be imported beside today's."""
    folder = tmp_path_factory.mktemp("sdk") / PACKAGE
    folder.mkdir()
    with zipfile.ZipFile(ARCHIVE) as archive, pytest.MonkeyPatch.context() as patch:
        for file in zipfile.Path(archive, "clients/python/tdserve_client/").iterdir():
            source = file.read_bytes().replace(b"tdserve_client", PACKAGE.encode())
            (folder / file.name).write_bytes(source)
        patch.syspath_prepend(folder.parent)
        return importlib.import_module(PACKAGE)


def test_it_is_the_first_release_against_this_one(sdk, client):
    assert (sdk.__version__, client.health().version) == ("1.0.0", tdserve.__version__)
    assert type(client.health()).__module__ == f"{PACKAGE}.results"
    assert client.ready()


def test_its_names_and_modules_are_in_todays_sdk(sdk):
    assert set(sdk.__all__) <= set(tdserve_client.__all__)
    for module in pkgutil.iter_modules(sdk.__path__):
        importlib.import_module(f"tdserve_client.{module.name}")


def send_some_singly(session):
    for row in DICTS[:10]:
        session.send(**row)
    session.send(DICTS[10:])


def send_streamed(session):
    with session.stream(batch_size=64) as stream:
        for row in DICTS:
            stream.add(**row)
    assert stream.accepted == len(DICTS)


def arrow_body():
    table, out = pa.table(LISTS), io.BytesIO()
    with pa.ipc.new_stream(out, table.schema) as writer:
        writer.write(table)
    return out.getvalue()


FORMS = {
    "arrays": lambda s: s.send(*ROWS),
    "narrow arrays": lambda s: s.send(OBS.astype("f4"), REWARD.astype("i1"), NEXT_OBS, TERMINATED),
    "lists": lambda s: s.send(**LISTS),
    "truncated": lambda s: s.send(*ROWS, truncated=~TERMINATED),
    "columns": lambda s: s.send(COLUMNS),
    "pandas": lambda s: s.send(FLAT),
    "polars": lambda s: s.send(pl.DataFrame(LISTS)),
    "pyarrow": lambda s: s.send(pa.table(LISTS)),
    "single rows, then dicts": send_some_singly,
    "stream": send_streamed,
    "ndjson": lambda s: s.send_ndjson(iter(DICTS)),
    "json body": lambda s: s.send_body(json.dumps(LISTS).encode(), "application/json"),
    "csv body": lambda s: s.send_body(gzip.compress(FLAT.to_csv().encode()), "text/csv"),
    "arrow body": lambda s: s.send_body(arrow_body(), "application/vnd.apache.arrow.stream"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_way_to_send(session, form):
    FORMS[form](session)
    assert_learnt(session, *ROWS)


def test_sparse_rows_with_discounts_of_their_own(client, name):
    session = client.create(name, **SETTINGS | {"features": {"kind": "sparse", "size": 3}})
    obs, next_obs = map(sparse.csr_array, (OBS, NEXT_OBS))
    session.send(obs, REWARD, next_obs, TERMINATED, discount=REWARD / 10)
    assert_learnt(session, *ROWS, REWARD / 10)
    np.testing.assert_allclose(session.predict(obs).values, OBS @ weights(*ROWS, REWARD / 10))


def test_columns_that_it_could_send_unread_are_still_unread(session):
    receipt = session.send(LISTS | {"ratio": -REWARD, "action": REWARD, "time": ["?"] * 200})
    assert (receipt.accepted, receipt.transitions, receipt.duplicate) == (200, 200, False)
    assert_learnt(session, *ROWS)


def test_lost_requests_and_replies_count_once(connect, proxy, session):
    proxy.play(LOSE_REPLY, PASS, LOSE_REQUEST, PASS)
    assert connect(proxy.url, **SMALL).session(session.name).send(*ROWS).accepted == 200
    assert len(proxy.seen) == 6
    assert_learnt(session, *ROWS)


@pytest.mark.parametrize("finisher", ["resend", "its key", "today's SDK"])
def test_a_call_that_broke_off_is_finished(sdk, connect, server, proxy, session, finisher):
    proxy.play(PASS, LOSE_REPLY)
    with pytest.raises(sdk.ConnectionFailed) as caught:
        connect(proxy.url, retries=0, **SMALL).session(session.name).send(*ROWS, key="k")
    assert (caught.value.accepted, session.info().transitions) == (50, 100)

    again = connect(server.url, **SMALL).session(session.name)
    if finisher == "resend":
        again.resend(caught.value.unsent)
    elif finisher == "its key":
        again.send(*ROWS, key="k")
    else:
        with tdserve_client.Client(server.url, **SMALL) as upgraded:
            upgraded.session(session.name).send(*ROWS, key="k")
    assert again.send(*ROWS, key="k").duplicate
    assert_learnt(session, *ROWS)


@pytest.mark.parametrize("algorithm", ["averaged_td", "lstd"])
def test_the_reads_of_a_table(client, name, algorithm):
    """The goal pays 8 or 12, so it is worth 10 ± 1.96 · 2 / √1000, and the start half of that."""
    session = client.create(name, discount=0.5, features="table", algorithm=algorithm)
    assert session.diagnostics().status == "warming_up"
    rewards = np.zeros(2000)
    rewards[1::2] = np.random.default_rng(0).permutation([8, 12] * 500)
    session.send(["start", "goal"] * 1000, rewards, ["goal", None] * 1000, [False, True] * 1000)

    goal, start = session.values(sort="-value").states
    assert (goal.state, goal.visits, start.state) == ("goal", 1000, "start")
    assert (goal.value, start.value) == pytest.approx((10, 5), abs=0.01)
    assert (goal.lower, goal.upper) == pytest.approx((9.876, 10.124), abs=0.04)
    page = session.values(limit=1)
    assert (page.states, page.total, page.next) == ([goal], 2, 1)
    listed = csv.DictReader(io.StringIO(session.values_csv().decode("utf-8-sig")))
    assert [(row["state"], float(row["value"])) for row in listed] == [
        ("goal", goal.value),
        ("start", start.value),
    ]

    answer = session.predict(["goal", "unseen"])
    found = np.stack([answer.values, answer.lower, answer.upper], axis=1)
    np.testing.assert_allclose(found, [[goal.value, goal.lower, goal.upper], [np.nan] * 3])
    estimate = session.estimate(offset=1)
    assert (estimate.labels, estimate.theta.tolist(), estimate.size) == (["goal"], [goal.value], 2)

    report = session.diagnostics()
    assert (report.status, report.episodes, report.rank) == ("converged", 1000, 2)
    assert (report.mu, report.assumptions.max_abs_reward) == pytest.approx((0.5, 12))
    assert report.warnings == []
    *_, norm = filter(None, (point.theta_norm for point in session.history()))
    assert norm == pytest.approx(np.hypot(10, 5), rel=0.01)


def test_predictions_from_vectors(session):
    session.send(*ROWS)
    for obs in OBS, OBS.tolist():
        np.testing.assert_allclose(session.predict(obs).values, OBS @ weights(*ROWS))
    np.testing.assert_allclose(session.predict([0, 1, 0]).values, weights(*ROWS)[1:2])


def test_the_papers_settings_make_a_session(client, name):
    advice = client.theory(discount=0.5, mu=0.25, size=3).ctd
    assert advice.config["step_size"] == pytest.approx(1 / 54)  # As that release gave it.
    session = client.create(name, discount=0.5, features=3, **advice.config)
    session.send(*head(ROWS, 5))
    epoch = session.diagnostics().epoch
    assert (epoch.length, epoch.buffered) == (advice.config["epoch_length"], 5)


def test_sessions_are_listed_reopened_and_deleted(client, session):
    info = session.info()
    assert (info.name, info.transitions, info.config["step_size"]) == (session.name, 0, STEP)
    assert abs(info.created_at - datetime.now(UTC)) < timedelta(minutes=10)
    assert client.create(session.name, **info.config).info() == info
    assert client.sessions(search=session.name) == [info]
    session.delete()
    assert client.sessions(search=session.name) == []


def test_snapshots(client, session):
    session.send(*head(ROWS, 100))
    first = session.snapshot()
    session.send(*(column[100:] for column in ROWS))
    assert session.snapshots() == [first]

    file = session.download(first)
    assert (first.transitions, first.bytes) == (100, len(file))
    assert_learnt(client.upload(f"{session.name}-then", file), *head(ROWS, 100))
    assert_learnt(client.upload(f"{session.name}-now", session.download()), *ROWS)
    session.restore(first)
    assert_learnt(session, *head(ROWS, 100))
    session.delete_snapshot(first)
    assert session.snapshots() == []


def test_refusals_keep_their_classes_and_codes(sdk, client, session):
    def refusal(kind, call, *arguments, **options):
        with pytest.raises(kind) as caught:
            call(*arguments, **options)
        error = caught.value
        return error.status, error.code, error.row, error.column

    session.send(*ROWS, key="k")
    spoilt = np.where(np.arange(200) == 7, np.nan, REWARD)
    wild = client.create(f"{session.name}-wild", **SETTINGS | {"step_size": 1e6})
    assert [
        refusal(sdk.NotFound, client.session(f"{session.name}-none").theta),
        refusal(sdk.NotFound, session.restore, "none"),
        refusal(sdk.Conflict, client.create, session.name, discount=0.1, features=3),
        refusal(sdk.Conflict, session.send, *head(ROWS, 9), key="k"),
        refusal(sdk.InvalidRequest, client.create, "never", discount=2, features=3),
        refusal(sdk.InvalidRequest, client.upload, "never", b"not a snapshot"),
        refusal(sdk.InvalidData, session.send, OBS, spoilt, NEXT_OBS),
        refusal(sdk.Diverged, wild.send, *ROWS)[:2],
    ] == [
        (404, "session_not_found", None, None),
        (404, "snapshot_not_found", None, None),
        (409, "session_exists", None, None),
        (409, "idempotency_key_reused", None, None),
        (422, "invalid_request", None, None),
        (422, "invalid_snapshot", None, None),
        (422, "invalid_data", 7, "reward"),
        (422, "diverged"),
    ]
    assert_learnt(session, *ROWS)


def test_keys_and_a_limit_on_bodies(sdk, connect, strict_server, name):
    rows = sample(2000)  # More than twice what the server takes at once.
    connect(strict_server.url, key="full-key").create(name, **SETTINGS).send(*rows)
    reader = connect(strict_server.url, key="read-key").session(name)
    assert_learnt(reader, *rows)
    with pytest.raises(sdk.AccessDenied):
        reader.delete()
    with pytest.raises(sdk.AccessDenied):
        connect(strict_server.url).sessions()


def test_its_gymnasium_wrapper(sdk, server, name):
    """Down, down, right, right, down, right crosses the lake, and only the last step pays."""
    wrapper = importlib.import_module(f"{PACKAGE}.gymnasium").SendTransitions
    with sdk.Client(server.url) as client:
        session = client.create(name, discount=0.5, features="table", algorithm="lstd")
        with wrapper(gymnasium.make("FrozenLake-v1", is_slippery=False), session) as lake:
            lake.reset(seed=0)
            for move in 1, 1, 2, 2, 1, 2:
                lake.step(move)
        assert session.predict(["0", "14"]).values == pytest.approx([0.5**5, 1])
