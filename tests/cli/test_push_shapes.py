"""Shapes that the options settle, and queries that must not change a reading."""

import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tdserve.cli.push import push as push_command
from tdserve.errors import Problem


@pytest.fixture
def preview(server, name, tmp_path, capsys):
    """The transitions that a dry run shows, and its warnings."""

    def run(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        push_command(name, str(path), 1, url=server.url, dry_run=True, **options)
        return capsys.readouterr()

    return run


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def parquet(rows):
    pq.write_table(pa.Table.from_pylist(rows), out := io.BytesIO())
    return out.getvalue()


def npz(**arrays):
    np.savez(out := io.BytesIO(), **arrays)
    return out.getvalue()


def values(client, name):
    estimate = client.session(name).estimate()
    return dict(zip(estimate.labels or range(9), estimate.theta, strict=False))


ROW_FORMATS = pytest.mark.parametrize("save", [lines, json.dumps, parquet])
VECTORS = [
    {"obs": [1, 0], "gain": 1, "rewards": [0.5, 0.5], "done": False},
    {"obs": [0, 1], "gain": 2, "rewards": [0.5, 0.5], "done": True},
]
STATES = np.array([[0, 1], [1, 0], [0, 1], [1, 0], [0, 1]])


@ROW_FORMATS
@pytest.mark.parametrize("sql", [None, "select * from log", "select *, 1 as extra from log"])
def test_ignored_rewards_make_no_episodes(save, sql, push, client, name):
    push(save(VECTORS), discount=1, algorithm="lstd", reward="gain", sql=sql)
    assert values(client, name) == pytest.approx({0: 3, 1: 2}, abs=1e-3)


@ROW_FORMATS
def test_named_lists_are_episodes(save, push, client, name):
    rows = [{"user": user, "pages": ["a", "b"], "spend": [1, 2]} for user in (1, 2)]
    push(save(rows), discount=1, algorithm="lstd", obs="pages", reward="spend", episode="user")
    assert values(client, name) == pytest.approx({"a": 3, "b": 2}, abs=1e-3)


def test_named_arrays_show_the_environments(push, client, name):
    push(npz(obs=STATES, rew=STATES, end=STATES), algorithm="lstd", reward="rew", terminated="end")
    assert values(client, name) == pytest.approx({"0": 0.5, "1": 1}, abs=1e-4)


@ROW_FORMATS
def test_rewards_beside_a_constant_count_the_steps(save, preview, push, client, name):
    assert "one vector" in preview(save(VECTORS), reward="1").err
    episodes = save([{"episode": n, "obs": ["a", "b"], "rewards": [0, 0]} for n in (1, 2)])
    assert not preview(episodes, reward="1").err
    push(episodes, discount=1, algorithm="lstd", reward="1")
    assert values(client, name) == pytest.approx({"a": 2, "b": 1}, abs=1e-3)


@pytest.mark.parametrize("save", [lines, parquet])
def test_rewards_that_a_query_leaves_unused_count_the_steps(save, preview):
    for sql, reward in (
        ("select obs, 2 * gain as reward, done from log", "reward"),
        ("select obs, rewards, 2 * gain as paid, done from log", "paid"),
        ("select obs, rewards, done from log", "1"),
    ):
        assert "one vector" in preview(save(VECTORS), sql=sql, reward=reward).err
    for used in ("select obs, 2 * rewards as reward, done from log", "select *, 1 as n from log"):
        assert "one vector" not in preview(save(VECTORS), sql=used).err


@pytest.mark.parametrize(
    "rows",
    [
        '1,"[1,0]",1,0\n1,"[0,1]",2,1',
        "1,a,$1.50,0\n1,b,$2.50,1",
        "1,a,1,no\n1,b,2,yes",
        "1,True,1,0\n1,False,2,1",
        "1.1,a,1,0\n1.10,b,2,0\n1.1,c,2,1",
        "12e3,a,1,0\n120e2,b,2,0\n12e3,c,2,1",
        "+4411,a,1,0\n4411,b,2,0\n+4411,c,2,1",
        '1,a,"1,234",0\n1,b,2.5,1',
    ],
)
@pytest.mark.parametrize("sql", ["from log", "select episode, obs, reward, done from log"])
def test_a_query_that_changes_nothing(rows, sql, preview):
    text = f"episode,obs,reward,done\n{rows}\n"
    assert preview(text, sql=sql) == preview(text)


@pytest.mark.parametrize("ids", [("1.1", "1.10"), ("12e3", "120e2"), ("+4411", "4411")])
def test_ids_that_a_query_works_on_stay_apart(ids, push, client, name):
    text = "id,obs,paid\n{0},a,$1.50\n{1},b,$2\n{0},c,$4\n".format(*ids)
    sql = "select id as episode, obs, 2 * paid as reward from log where id is not null"
    push(text, discount=1, algorithm="lstd", sql=sql)
    assert values(client, name) == pytest.approx({"a": 11, "b": 4, "c": 8}, abs=1e-3)


def test_an_ambiguous_number_is_called_so(preview):
    with pytest.raises(Problem, match="could be"):
        preview('obs,reward\na,"1,234"\nb,2\n', sql="from log")


def test_a_query_that_drops_an_added_id(preview):
    arrays = npz(obs=STATES, rewards=STATES, dones=STATES)
    assert "'env_id'" in preview(arrays, sql="select obs, rewards, dones from log").err
    for sql in ("from log", "select obs, rewards, dones from log where env_id = 0"):
        assert "leaves out" not in preview(arrays, sql=sql).err
    episodes = parquet([{"obs": ["a", "b"], "reward": [1, 2]}] * 2)
    assert "'episode'" in preview(episodes, sql="select obs, reward from log").err


def test_a_quoted_reward_with_grouped_digits(push, client, name):
    push(lines([{"obs": "a", "reward": "1,200.50", "done": True}] * 2), algorithm="lstd")
    assert values(client, name) == pytest.approx({"a": 1200.5}, rel=1e-3)
