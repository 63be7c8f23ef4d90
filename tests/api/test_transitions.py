import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.requests import ALGORITHMS, ONE, Remote, problem, random_batch

ROWS = [
    {"obs": [1, 0, 0], "reward": 1, "next_obs": [0, 1, 0], "terminated": False},
    {"obs": [0, 1, 0], "reward": 2, "next_obs": [1, 0, 0], "terminated": False},
    {"obs": [1, 0, 0], "reward": 4, "next_obs": [0, 1, 0], "terminated": True},
]
# By hand, with step 0.5 and discount 0.9: θ₀ = 0.5, then θ₁ = (2 + 0.45)/2, then θ₀ += (4 − 0.5)/2.
THETA = [2.25, 1.225, 0]
COLUMNS = json.dumps({column: [row[column] for row in ROWS] for column in ROWS[0]}).encode()
CSV = b"""obs_0,obs_1,obs_2,reward,next_obs_0,next_obs_1,next_obs_2,done
1,0,0,1,0,1,0,0
0,1,0,2,1,0,0,0
1,0,0,4,,,,1
"""
GZIP = {"Content-Encoding": "gzip"}


@pytest.fixture
def plain(remote):
    return remote.create(algorithm="td", step_size=0.5)


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        pytest.param(COLUMNS, {"Content-Type": "application/json"}, id="columns"),
        pytest.param(COLUMNS, {"Content-Type": "application/x-www-form-urlencoded"}, id="curl -d"),
        pytest.param(json.dumps(ROWS), {}, id="rows"),
        pytest.param(
            "\n".join(map(json.dumps, ROWS)), {"Content-Type": "application/x-ndjson"}, id="ndjson"
        ),
        pytest.param(CSV, {"Content-Type": "text/csv"}, id="csv"),
        pytest.param(gzip.compress(CSV), {"Content-Type": "text/csv", **GZIP}, id="gzip"),
        pytest.param(gzip.compress(COLUMNS), {}, id="gzip with no header"),
        pytest.param(gzip.compress(COLUMNS[:9]) + gzip.compress(COLUMNS[9:]), GZIP, id="members"),
    ],
)
def test_every_body_type_gives_the_same_update(plain, body, headers):
    receipt = plain.send(content=body, headers=headers).json()
    assert (receipt["accepted"], receipt["transitions"], receipt["duplicate"]) == (3, 3, False)
    assert plain.theta()["theta"] == pytest.approx(THETA, abs=1e-15)


def test_one_transition_at_a_time(plain):
    assert [plain.send(row).json()["transitions"] for row in ROWS] == [1, 2, 3]
    assert plain.theta()["theta"] == pytest.approx(THETA, abs=1e-15)


def test_a_row_can_have_its_own_discount(plain):
    plain.send([ROWS[0] | {"discount": 0.9}, ROWS[1] | {"discount": 0.2}])
    assert plain.theta()["theta"] == pytest.approx([0.5, (2 + 0.2 * 0.5) / 2, 0])


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.only_on("sqlite")
def test_a_large_body_arrives_whole_however_it_is_sent(session, wrap, chunked):
    batch = random_batch(20_000)
    body = wrap(json.dumps(batch).encode())
    session.send(content=iter([body[:1000], body[1000:]]) if chunked else body).raise_for_status()
    twin = session.twin()
    for start in range(0, 20_000, 400):
        twin.send({column: values[start : start + 400] for column, values in batch.items()})
    assert session.theta() == twin.theta()


@pytest.mark.parametrize(
    ("obs", "reward", "column"),
    [
        ("[1, 0]", "1", "obs"),
        ("[1, NaN, 0]", "1", "obs"),
        ("[1, 0, 0]", "Infinity", "reward"),
        ("[1, 0, 0]", "null", "reward"),
        ('[1, "2", 0]', "1", "obs"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_applied(plain, obs, reward, column):
    before = plain.theta()
    body = f'{{"obs": [[1,0,0], {obs}], "reward": [1, {reward}], "next_obs": [[0,1,0], [0,1,0]]}}'
    fields = problem(plain.send(content=body), 422, "invalid_data")
    assert (fields["row"], fields["column"]) == (1, column)
    assert plain.theta() == before


@pytest.mark.parametrize(
    ("body", "headers", "status", "code"),
    [
        (COLUMNS[:-1], {}, 400, "malformed_body"),
        (b"", {}, 400, "malformed_body"),
        (COLUMNS, GZIP, 400, "malformed_body"),
        (gzip.compress(COLUMNS)[:-4], GZIP, 400, "malformed_body"),
        (COLUMNS, {"Content-Encoding": "br"}, 415, "unsupported_media_type"),
        (COLUMNS, {"Content-Type": "image/png"}, 415, "unsupported_media_type"),
        (CSV.replace(b"\n", b""), {"Content-Type": "text/csv"}, 400, "malformed_body"),
        (b"log.csv", {"Content-Type": "text/csv"}, 400, "malformed_body"),
    ],
    ids=["broken", "empty", "not gzip", "cut gzip", "brotli", "png", "curl -d", "no @"],
)
def test_an_unreadable_body_is_refused(session, body, headers, status, code):
    problem(session.send(content=body, headers=headers), status, code)
    assert session.count() == 0


def test_a_full_table_learns_no_label_from_the_refused_batch(remote):
    table = remote.create(features={"kind": "table", "max_states": 3})
    table.send({"obs": "a", "reward": 1, "next_obs": "b"})
    before = table.theta()
    reply = table.send({"obs": ["b", "c"], "reward": [1, 1], "next_obs": ["c", "d"]})
    fields = problem(reply, 422, "table_full")
    assert (fields["row"], fields["column"]) == (1, "next_obs")
    assert table.theta() == before


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_overflow_changes_nothing(http, remote, algorithm):
    session, twin = (Remote(http, f"{remote.name}{n}").create(algorithm=algorithm) for n in "ab")
    for each in (session, twin):
        each.send(random_batch(50))
    huge = {"obs": [1e200, 0, 0], "reward": 1e200, "next_obs": [0, 1e200, 0]}
    problem(session.send([ONE, huge], key="k"), 422, "diverged")
    for each in (session, twin):
        assert each.send(random_batch(50, seed=1), key="k").json()["duplicate"] is False
    assert session.get("/state").content == twin.get("/state").content


def test_writes_that_share_a_commit_keep_their_own_outcomes(remote):
    table = remote.create(features="table")

    def send(n):
        reward = {3: "many", 7: 1e308}.get(n % 10, 1)
        return table.send({"obs": f"s{n}", "reward": reward, "terminated": True})

    with ThreadPoolExecutor(16) as pool:
        replies = list(pool.map(send, range(200)))
    good = [n for n in range(200) if n % 10 not in (3, 7)]
    assert [n for n, reply in enumerate(replies) if reply.is_success] == good
    assert sorted(replies[n].json()["transitions"] for n in good) == list(range(1, 161))
    assert {replies[3].json()["row"], replies[7].json()["row"]} == {0}
    assert sorted(table.theta()["labels"]) == sorted(f"s{n}" for n in good)
