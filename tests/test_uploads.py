"""Files pushed over HTTP. Each upload starts a process, so a test makes several points."""

import asyncio
import gzip
import inspect
import io
import socket
import time
import zipfile

import h5py
import numpy as np
import openpyxl
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tdserve.api.push_query import PushQuery
from tdserve.cli.main import app
from tdserve.cli.push import push as push_command
from tdserve_client import AsyncClient, Client, InvalidData
from tests.support.requests import Remote, problem
from tests.support.server import ForkedServer

# At discount 0.5: pay is worth 20, and home half of that to the one visitor in two who goes on.
VISITS = 'who,"page, seen",site,paid\nann,home,x,0\nbob,home,x,0\nann,pay,x,20\n'
ROLES = {"discount": 0.5, "episode": "who", "obs": "page, seen", "reward": "paid"}
MOST = 2**20


def upload(session, content, route="/push", **query):
    return session.http.post(session.path + route, content=content, params=query)


def values(session):
    return {row["state"]: row["value"] for row in session.get("/values").json()["states"]}


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture(scope="module")
def strict(new_database):
    env = {
        "TDSERVE_API_KEY": "full",
        "TDSERVE_READ_KEY": "read",
        "http_proxy": "http://127.0.0.1:1",
        "NUMBA_DEBUG_CACHE": 1,  # It prints, which must not spoil an upload's reply.
    }
    env |= {f"TDSERVE_MAX_{limit}_BYTES": MOST for limit in ("BODY", "INFLIGHT", "EXPANDED")}
    with ForkedServer(new_database(), env=env) as running:
        yield running


def test_an_upload_has_the_commands_options():
    own = set(inspect.signature(push_command).parameters) - {"name", "file", "url", "key"}
    query = set(PushQuery.model_fields) - {"filename", "set"} | {"settings"}
    assert own ^ query == {"sql", "append", "dry_run"}


def test_a_preview_shows_the_rows_before_the_roles_are_known_and_keeps_nothing(http, name):
    session = Remote(http, name)
    report = upload(session, VISITS, "/push/preview", discount=0.5, reward="paid").json()
    assert report["head"]["columns"] == ["who", "page, seen", "site", "paid"]
    assert report["head"]["rows"][2] == ["ann", "pay", "x", "20"]
    assert report["roles"] == {"reward": ["paid"]}
    assert "Name it with --obs" in report["refusal"]["detail"]

    both = ROLES | {"obs": r"page\, seen,site"}
    report = upload(session, VISITS, "/push/preview", **both).json()
    assert (report["refusal"], report["config"]["features"]["kind"]) == (None, "table")
    assert ["home|x", "pay|x", "0", "0.5"] in report["transitions"]["rows"]
    assert session.get().status_code == 404


def test_a_file_counts_once_whether_it_is_uploaded_or_pushed(server, name, tmp_path, capsys):
    session = Remote(server.http, name)
    report = upload(session, gzip.compress(VISITS.encode("utf-16")), **ROLES).json()
    assert report["outcome"].startswith("Pushed 3 transitions.")
    assert values(session) == pytest.approx({"home": 5, "pay": 20})

    (path := tmp_path / "visits.csv").write_text(VISITS, "utf-16")
    flags = [f"--{option}={value}" for option, value in ROLES.items()]
    app(["push", name, str(path), "--url", server.url, *flags], standalone_mode=False)
    assert "already pushed" in capsys.readouterr().out
    assert session.theta()["transitions"] == 3

    app(["push", name, str(path), "--url", server.url, *flags, "--dry-run"], standalone_mode=False)
    assert "nothing would be added" in capsys.readouterr().out
    report = upload(session, path.read_bytes(), "/push/preview", **ROLES | {"episode": "site"})
    assert "pushed before, with other roles" in report.json()["doubts"][-1]


def test_the_sdk_pushes_a_workbook_with_a_key(strict, name, tmp_path, caplog):
    book = openpyxl.Workbook()
    for row in ("Visits",), ("user", "a,b", "c", "r"), *[(u, "home", "x", 2) for u in "aabbcc"]:
        book.active.append(row)
    book.save(path := tmp_path / "visits.xlsx")
    with Client(strict.url, key="full") as client:
        assert client.limits()["max_body_bytes"] == MOST
        assert "api_key" not in client.limits()
        session = client.session(name)
        report = session.push(path, discount=0.5, obs=["a,b", "c"], set={"algorithm": "lstd"})
        assert report.roles == {"obs": ["a,b", "c"], "reward": ["r"]}
        assert session.info().config["algorithm"] == "lstd"
        assert session.predict(["home|x"]).values == pytest.approx([4])
    assert "--episode" in report.doubts[0]
    assert report.doubts[0] in caplog.text


def test_a_bad_row_is_named_and_nothing_is_kept(server, name):
    async def preview():
        async with AsyncClient(server.url, key="") as client:
            await client.session(name).push(b"s,r\na,1\nb,x\n", discount=0.5, dry_run=True)

    with pytest.raises(InvalidData, match="upload, line 3, column 'r'"):
        asyncio.run(preview())
    session = Remote(server.http, name)
    reply = upload(session, "s,r\na,1\nb,x\n", discount=0.5, filename="mine.csv")
    assert "mine.csv, line 3, column 'r'" in problem(reply, 422, "invalid_data")["detail"]
    assert session.get().status_code == 404


@pytest.mark.parametrize("route", ["/push", "/push/preview"])
@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({"sql": "SELECT * FROM log"}, "takes no sql"),
        ({"append": True}, "takes no append"),
        ({"rewards": "r"}, "rewards"),
        ({"filename": "../log.csv"}, "filename"),
        ({"time": ["who", "site"]}, "time is given twice"),
    ],
)
def test_other_options_are_refused(http, name, route, query, cause):
    reply = upload(Remote(http, name), VISITS, route, **ROLES, **query)
    assert cause in problem(reply, 422, "invalid_request")["detail"]


def zipped(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * (MOST + 1))


def hdf5(file, **storage):
    with h5py.File(file, "w") as root:
        root["reward"] = np.ones(4)
        root.create_dataset("obs", dtype="u1", **storage)


LONG = b"s,r\n" + b"a,1\n" * (MOST // 4)
PAST_THE_LIMIT = {
    "plain": lambda: LONG,
    "gzip": lambda: gzip.compress(LONG),
    "zip in gzip": lambda: gzip.compress(saved(zipped)),
    "parquet": lambda: saved(lambda f: pq.write_table(pa.table({"s": np.zeros(MOST + 1)}), f)),
    "hdf5": lambda: saved(lambda f: hdf5(f, shape=(10**9,), chunks=(1000,))),
    "rows": lambda: LONG[: MOST // 2],
}


@pytest.mark.parametrize("kind", PAST_THE_LIMIT)
def test_the_limits_hold_after_unpacking(strict, name, kind):
    session = Remote(strict.http, name)
    detail = problem(upload(session, PAST_THE_LIMIT[kind](), discount=0.5), 413, "too_large")[
        "detail"
    ]
    assert ("EXPANDED" if kind == "rows" else "TDSERVE_MAX_BODY_BYTES") in detail
    assert "1 MiB" in detail
    assert "tdserve push" in detail
    assert session.get().status_code == 404


def test_a_small_file_that_takes_all_memory_harms_nobody(strict, name):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ140000"] = "s", "r"
    reply = upload(Remote(strict.http, name), saved(book.save), discount=0.5)
    assert "of memory" in problem(reply, 413, "too_large")["detail"]
    assert strict.http.get("/readyz").is_success


def test_a_file_cannot_have_the_server_read_another(strict, name, tmp_path):
    (other := tmp_path / "other").write_bytes(b"abcd")
    file = saved(lambda f: hdf5(f, shape=(4,), external=[(str(other), 0, 4)]))
    reply = upload(Remote(strict.http, name), file, "/push/preview", discount=0.5)
    assert "in another file" in problem(reply, 400, "malformed_body")["detail"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


@pytest.mark.parametrize(("route", "status"), [("/push/preview", 499), ("/push", 200)])
def test_hanging_up_ends_a_preview_and_not_a_push(strict, name, route, status):
    session, log = Remote(strict.http, name), "s,r,done\na,1,1\n"
    with socket.create_connection(("127.0.0.1", strict.port)) as line:
        head = f"POST {session.path}{route}?discount=0.5 HTTP/1.1\r\nAuthorization: Bearer full"
        line.sendall(
            f"{head}\r\nHost: localhost\r\nContent-Length: {len(log)}\r\n\r\n{log}".encode()
        )
        wait_for(psutil.Process(strict.process.pid).children)
    lines = wait_for(lambda: [n for n in strict.output.splitlines() if session.path + route in n])
    assert str(status) in lines[0]
    assert psutil.Process(strict.process.pid).children() == []
    assert session.get().is_success == (route == "/push")
