import json
import subprocess
import sys

import numpy as np
import pytest

from tdserve import __version__
from tdserve.cli.show import number_format
from tests.cli.program import complaint, output, tdserve
from tests.client.proxy import dead_url
from tests.client.reference import funnel
from tests.support.requests import Remote


@pytest.fixture
def coin(client, name):
    """`fair` pays 0 or 1 at random, 2,000 times; `once` pays 7, once."""
    session = client.create(name, discount=1, features="table", algorithm="lstd")
    tosses = np.random.default_rng(0).permutation([0, 1] * 1000)
    session.send(["fair"] * 2000 + ["once"], [*tosses, 7], terminated=True)
    return session


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "tdserve"]
    done = subprocess.run([*command, "--help"], capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "scipy", "pyarrow", "fastapi", "sqlalchemy", "pandas", "uvicorn"}
    for name in ("serve", "push", "show", "list", "delete", "snapshot", "demo", "migrate"):
        assert f"\n  {name} " in done.stdout
    version = subprocess.run([*command, "--version"], capture_output=True, text=True, check=True)
    assert version.stdout == f"tdserve {__version__}\n"


def test_show_a_table(coin, server):
    lines = output(tdserve("show", coin.name, url=server.url)).splitlines()
    assert lines[0] == f"{coin.name}: lstd, table features, discount 1"
    assert "2,001 transitions" in lines[1]
    header, fair, once = lines[-3:]
    assert header.split() == ["state", "value", "95%", "interval", "visits", "observed"]
    state, value, lower, _, upper, visits, observed = fair.split()
    assert (state, value, observed, visits) == ("fair", "0.500", "0.500", "2,000")
    assert (float(upper) - float(lower)) / 2 == pytest.approx(1.96 * 0.5 / 2000**0.5, rel=0.4)
    assert once.split() == ["once", "7.000", "-", "1", "7.000"]
    assert len(header) == len(fair) == len(once)

    top = output(tdserve("show", coin.name, "--sort", "-value", "--limit", 1, url=server.url))
    assert top.splitlines()[-2].startswith("once")
    assert top.endswith("and 1 more state; see --limit\n")


def test_show_labels_weights(http, server, name):
    features = {"kind": "record", "fields": {"plan": "category"}}
    session = Remote(http, name).create(features=features, algorithm="lstd")
    session.send({"plan": ["free", "paid"], "reward": [1, 5], "done": [1, 1]})
    lines = output(tdserve("show", name, url=server.url)).splitlines()
    expected = [["constant", "3"], ["plan=free", "-2"], ["plan=paid", "2"]]
    assert [line.split() for line in lines[-3:]] == expected


def test_show_episodes(client, server, name):
    settings = {"trace_decay": 0.5, "period": "1d", "terminal_states": ["paid", "left"]}
    session = client.create(name, discount=1, features="table", algorithm="lstd", **settings)
    session.send_events(["home"] * 3, [0] * 3, episode=list("abc"), time=0)
    lines = output(tdserve("show", name, url=server.url)).splitlines()
    assert lines[0].endswith("discount 1, trace decay 0.5, period 1d, terminal states left, paid")
    assert "open episodes: 3" in lines
    assert not any(line.startswith("cut episodes") for line in lines)


def test_show_forgetting(client, server, name):
    session = client.create(name, discount=1, features="table", half_life=1000)
    session.send(["a"] * 30_000, [0, 1] * 15_000, terminated=True)
    lines = output(tdserve("show", name, url=server.url)).splitlines()
    assert lines[0].endswith("discount 1, half-life 1000")
    assert "effective transitions: 2,885" in lines  # 2 · 1000 / ln 2


def test_show_action_values(http, server, name):
    session = Remote(http, name).create(features="table", algorithm="lstd", actions=["in", "o\nut"])
    steps = {"obs": ["a", "a", "b"], "action": ["in", "o\nut", "in"], "reward": [1, 2, 3]}
    session.send(steps | {"done": [1] * 3}).raise_for_status()
    lines = output(tdserve("show", name, url=server.url)).splitlines()
    assert lines[0].endswith("discount 0.9, actions in, o ut")
    assert [line.split()[:3] for line in lines[-5:]] == [
        ["state", "action", "value"],
        ["a", "in", "1.000"],
        ["a", r"o\nut", "2.000"],
        ["b", "in", "3.000"],
        ["b", r"o\nut", "-"],
    ]
    first = output(tdserve("show", name, "--limit", 1, url=server.url))
    assert first.endswith("and 3 more rows; see --limit\n")


def test_show_weights_by_action(http, server, name):
    session = Remote(http, name).create(features=2, algorithm="lstd", actions=["in", "out"])
    steps = {"obs": [[1, 0], [0, 1]] * 2, "action": ["in", "in", "out", "out"]}
    session.send(steps | {"reward": [1, 2, 3, 4], "done": [1] * 4}).raise_for_status()
    lines = output(tdserve("show", name, "--limit", 3, url=server.url)).splitlines()
    assert [line.split() for line in lines[-4:-1]] == [["0|in", "1"], ["1|in", "2"], ["0|out", "3"]]


def test_show_off_policy(http, server, name):
    session = Remote(http, name).create(features="table", algorithm="lstd", off_policy=True)
    steps = {"obs": ["a", "a", "b"], "reward": [1, 5, 9], "ratio": [3, 1, 0], "done": [1] * 3}
    session.send(steps).raise_for_status()
    lines = output(tdserve("show", name, url=server.url)).splitlines()
    assert lines[0] == f"{name}: lstd off-policy, table features, discount 0.9"
    assert "effective transitions: 2" in lines  # 4² / (3² + 1²)
    assert [line.split()[:2] for line in lines[-2:]] == [["a", "2.000"], ["b", "-"]]


def test_show_what_followed_beside_the_values(client, server, name):
    session = client.create(name, discount=1, features="table", algorithm="lstd")
    session.send(funnel())
    shown = output(tdserve("show", name, url=server.url))
    header, ad, _, search = ([*row[:2], row[-1]] for row in map(str.split, shown.splitlines()[-4:]))
    assert header == ["state", "value", "observed"]
    assert (ad, search) == (["ad", "0.400", "0.100"], ["search", "0.400", "0.700"])
    assert f"gap to the observed returns: {session.diagnostics().return_gap:.3g}" in shown
    assert "warning (values_differ_from_returns)" in shown

    blind = client.create(f"{name}-blind", discount=1, features="table", statistics=False)
    blind.send(funnel())
    shown = output(tdserve("show", blind.name, url=server.url))
    assert shown.splitlines()[-4].split() == ["state", "value", "95%", "interval", "visits"]


def test_show_as_json(coin, server):
    shown = json.loads(output(tdserve("show", coin.name, "--json", url=server.url)))
    assert (shown["name"], shown["transitions"]) == (coin.name, 2001)
    assert shown["diagnostics"]["episodes"] == 2001
    assert [state["value"] for state in shown["values"]["states"]] == pytest.approx([0.5, 7])


def test_show_weights_and_warnings(client, server, name):
    settings = {"algorithm": "td", "step_size": 0.1, "initial_theta": [1]}
    session = client.create(name, discount=0.99, features=1, **settings)
    session.send([1] * 500, [0] * 500, [2] * 500)
    shown = output(tdserve("show", name, url=server.url))
    assert "status: diverging" in shown
    assert session.diagnostics().warnings[0].message in shown
    assert float(shown.split()[-1]) == pytest.approx((1 + 0.1 * (0.99 * 2 - 1)) ** 500, rel=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_labels_are_only_text(client, server, name, encoding):
    labels = ["[bold red]a[/]", "[/x]", ":smile:", "\x1b]0;title\x07", "a\nb", "\u202eabc", "東京"]
    client.create(name, discount=1, features="table").send(labels, [1] * 7, terminated=True)
    terminal = {"PYTHONIOENCODING": encoding, "FORCE_COLOR": 1}
    shown = output(tdserve("show", name, url=server.url, afresh=True, **terminal))
    assert shown.replace("\n", "").isprintable()
    city = "東京" if encoding == "utf-8" else r"\u6771\u4eac"
    for text in (*labels[:3], r"\x1b]0;title\x07", r"a\nb", r"\u202eabc", city):
        assert f"\n{text} " in shown


@pytest.mark.parametrize(
    ("values", "printed"),
    [
        ([0.4981, 2.2, -1e-9], ["0.498", "2.200", "0.000"]),
        ([0.00012345], ["0.000123"]),
        ([12345.678], ["12345.7"]),
        ([1e-30], ["1.000e-30"]),
        ([0.0], ["0.000"]),
    ],
)
def test_numbers_keep_their_leading_digits(values, printed):
    assert list(map(number_format(values), values)) == printed


def test_list_and_delete(coin, server):
    search = ("list", "--search", coin.name)
    _, row = output(tdserve(*search, url=server.url)).splitlines()
    assert row.split()[:5] == [coin.name, "lstd", "table", "1", "2,001"]
    assert output(tdserve("delete", coin.name, url=server.url)) == f"Deleted {coin.name}.\n"
    assert json.loads(output(tdserve(*search, "--json", url=server.url))) == {"sessions": []}
    assert coin.name in complaint(tdserve("delete", coin.name, url=server.url))


def test_save_and_load(coin, client, server, tmp_path):
    file, copy = tmp_path / "coin.snapshot", client.session(f"{coin.name}-copy")
    output(tdserve("snapshot", "save", coin.name, file, url=server.url))
    assert list(tmp_path.iterdir()) == [file]
    assert "2,001" in output(tdserve("snapshot", "load", copy.name, file, url=server.url))
    assert copy.values() == coin.values()

    copy.send("new", 1, terminated=True)
    assert "--replace" in complaint(tdserve("snapshot", "load", copy.name, file, url=server.url))
    output(tdserve("snapshot", "load", copy.name, file, "--replace", url=server.url))
    assert copy.values() == coin.values()


def test_files_that_will_not_do(coin, server, tmp_path):
    backup, absent = tmp_path / "backup", tmp_path / "absent" / "file"
    backup.write_text("an earlier backup")
    assert "nobody" in complaint(tdserve("snapshot", "save", "nobody", backup, url=server.url))
    assert backup.read_text() == "an earlier backup"
    assert "snapshot" in complaint(tdserve("snapshot", "load", "new", backup, url=server.url))
    for verb in ("save", "load"):
        line = complaint(tdserve("snapshot", verb, coin.name, absent, url=server.url))
        assert line == f"tdserve: {absent}: No such file or directory"


def test_an_unreachable_server():
    with dead_url() as url:
        assert complaint(tdserve("list", url=url)).startswith(f"tdserve: Cannot reach {url} ")
    assert "not a server's address" in complaint(tdserve("list", url="http://127.0.0.1:port"))


def test_keys(start_server):
    url = start_server(env={"TDSERVE_API_KEY": "right-key"}).url
    assert "needs a key" in complaint(tdserve("list", url=url))
    assert "key is wrong" in complaint(tdserve("demo", "--once", "--key", "wrong-key", url=url))
    assert "No sessions yet" in output(tdserve("list", url=url, TDSERVE_API_KEY="right-key"))
