"""How `tdserve show` lays out awkward labels, and keeps warnings in sight."""

import pytest
from rich.cells import cell_len

from tdserve.cli.main import app
from tdserve.errors import NotATable


@pytest.fixture
def show(server, name, capsys):
    def run(*options):
        app(["show", name, "--url", server.url, *options], standalone_mode=False)
        return capsys.readouterr().out.splitlines()

    return run


@pytest.fixture
def table_of(client, name):
    def make(labels, repeats=1):
        session = client.create(name, discount=1, features="table", algorithm="lstd")
        session.send(labels * repeats, [1] * len(labels) * repeats, terminated=True)
        return session

    return make


def test_long_labels_stay_whole_and_widen_only_their_own_rows(table_of, show):
    long = ["x" * 200 + "1", "x" * 200 + "2", "東" * 30]
    table_of(["a", "b", "c", "京都市", *long])
    header, *rows = show()[-8:]
    assert header == "state   value  95% interval  visits  observed"
    by_label = {row.split()[0]: row for row in rows}
    assert {cell_len(by_label[label]) for label in ("a", "京都市")} == {len(header)}
    assert [by_label[label].split()[1] for label in long] == ["1.000"] * 3


def test_labels_that_are_all_long_still_line_up(table_of, show):
    table_of(["x" * 60, "y" * 70, "z" * 80])
    assert len(set(map(len, show()[-4:]))) == 1


def test_spaces_at_the_ends_of_a_label_show(table_of, show):
    table_of(["a", "a ", " "])
    assert {row[:5].strip() for row in show()[-3:]} == {"a", '"a "', '" "'}


def test_a_status_never_hides_a_warning(table_of, show):
    session = table_of([f"s{i}" for i in range(20)], repeats=100)
    assert show()[1].startswith("status: converged, after")
    assert show()[-1].startswith("s19")
    session.send(["S0"] * 100, [1] * 100, terminated=True)
    assert show()[1].startswith("status: converged with 1 warning, after")
    assert show()[-1] == "Read the 1 warning above first."


def test_search(table_of, show):
    table_of(["home", "Pay", "repay"])
    *_, row, rest = show("--search", "pay", "--limit", "1")
    assert (row.split()[0], rest) == ("Pay", "and 1 more state; see --limit")
    assert show("--search", "cart")[-1] == "No state's label holds that text."


def test_search_needs_a_table(client, name, show):
    client.create(name, discount=1, features=2)
    with pytest.raises(NotATable, match="--search"):
        show("--search", "a")
