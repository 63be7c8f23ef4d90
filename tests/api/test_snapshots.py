import json

import numpy as np
import pytest
import safetensors.numpy

from tdserve.storage.encoding import FORMAT_VERSION
from tests.support.requests import ALGORITHMS, ONE, Remote, problem, random_batch


def test_take_list_download_and_delete(http, session):
    session.send(random_batch(7))
    taken = session.post("/snapshots")
    assert taken.status_code == 201
    first, second = taken.json(), session.post("/snapshots").json()
    assert session.get("/snapshots").json() == {"snapshots": [second, first]}
    file = session.get(f"/snapshots/{first['id']}").content
    assert (first["transitions"], first["bytes"]) == (7, len(file))
    assert file == session.get("/state").content
    path = f"{session.path}/snapshots/{first['id']}"
    assert http.delete(path).status_code == 204
    for reply in (http.get(path), http.delete(path), http.post(f"{path}/restore")):
        problem(reply, 404, "snapshot_not_found")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_fork_continues_exactly(http, remote, algorithm):
    def walk(seed):
        states = np.random.default_rng(seed).integers(0, 9 + seed, 102).tolist()
        return {"obs": states[:-1], "reward": states[:-1], "next_obs": states[1:]}

    original = remote.create(algorithm=algorithm, features="table")
    original.send(walk(0), key="first")
    fork = Remote(http, f"{remote.name}-fork")
    assert fork.upload(original.get("/state").content).status_code == 201
    assert fork.send(walk(0), key="first").json()["duplicate"] is True
    for session in (original, fork):
        session.send(walk(1))
    for route in ("/theta", "/values", "/diagnostics", "/history"):
        assert fork.get(route).json() == original.get(route).json()


def test_a_restore_brings_back_the_keys_of_its_moment(session):
    session.send(ONE, key="old")
    early, theta = session.post("/snapshots").json()["id"], session.theta()
    session.send(ONE, key="new")
    late = session.post("/snapshots").json()["id"]

    assert session.post(f"/snapshots/{early}/restore").json()["transitions"] == 1
    assert session.theta() == theta
    assert [session.send(ONE, key=k).json()["duplicate"] for k in ("old", "new")] == [True, False]

    session.post(f"/snapshots/{early}/restore")
    session.post(f"/snapshots/{late}/restore")
    assert session.send(ONE, key="new").json()["duplicate"] is True


def test_an_upload_overwrites_only_when_told_to(http, session):
    other = Remote(http, f"{session.name}-other").create(features="table")
    file, kept = session.get("/state").content, other.post("/snapshots").json()["id"]
    problem(other.upload(file), 409, "session_exists")
    replaced = other.upload(file, replace=True)
    assert (replaced.status_code, replaced.json()["config"]["features"]["size"]) == (200, 3)
    assert other.send(ONE).is_success
    assert other.post(f"/snapshots/{kept}/restore").json()["config"]["features"]["kind"] == "table"


def test_retries_with_a_key_do_not_undo_later_writes(http, session):
    first, again = (session.post("/snapshots", key="take").json() for _ in range(2))
    assert session.get("/snapshots").json()["snapshots"] == [first] == [again]
    fork, file = Remote(http, f"{session.name}-fork"), session.get("/state").content
    for _ in range(2):
        session.post(f"/snapshots/{first['id']}/restore", key="back").raise_for_status()
        fork.upload(file, key="up").raise_for_status()
        session.send(ONE)
        fork.send(ONE)
    assert session.count() == fork.count() == 2


def newer(file):
    return file.replace(*(rb"\"format\": %d" % v for v in (FORMAT_VERSION, FORMAT_VERSION + 1)))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda file: file[:-1], "cut off"),
        (lambda file: file[:100], "cut off"),
        (lambda file: file[:-9] + bytes([file[-9] ^ 1]) + file[-8:], "altered"),
        (lambda file: file.replace(b"0.9", b"0.8", 1), "altered"),
        (lambda file: file + b"\0", "altered"),
        (newer, "newer release"),
        (lambda file: safetensors.numpy.save({"theta": np.ones(3)}), "not a tdserve snapshot"),
        (lambda file: json.dumps(ONE).encode(), "not a tdserve snapshot"),
        (lambda file: b"", "empty"),
    ],
)
def test_a_bad_file_is_refused_and_the_target_stays(session, spoil, cause):
    session.send(random_batch(20))
    file = session.get("/state").content
    reply = session.upload(spoil(file), replace=True)
    assert cause in problem(reply, 422, "invalid_snapshot")["detail"]
    assert session.get("/state").content == file
