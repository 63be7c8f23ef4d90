import pytest

from tdserve.sessions.bookmarks import MOST, Bookmarks
from tests.support.requests import Remote, problem, random_batch


def put(session, name, **body):
    return session.http.put(f"{session.path}/bookmarks/{name}", json=body)


def held(session):
    return session.get("/bookmarks").raise_for_status().json()["bookmarks"]


def test_one_moves_only_from_the_value_that_it_holds(session):
    for _ in range(2):
        assert put(session, "orders", value="5 é").status_code == 204
    assert "5" in problem(put(session, "orders", value="9"), 409, "bookmark_moved")["detail"]
    assert put(session, "orders", value="9", previous="5 é").status_code == 204
    assert held(session) == {"orders": "9"}


@pytest.mark.parametrize(
    "body",
    [b"{}", b"[]", b'{"value": 5}', b'{"value": "\\ud800"}', b'{"value": "%s"}' % (b"x" * 1025)],
)
def test_a_bad_value_changes_nothing(session, body):
    assert session.http.put(f"{session.path}/bookmarks/a", content=body).status_code in (400, 422)
    assert held(session) == {}


def test_they_survive_a_crash_and_travel_in_a_snapshot(start_server, database):
    server = start_server(database=database)
    session = Remote(server.http, "a").create()
    for number in range(3):
        session.send(random_batch(2, seed=number))
        put(session, f"log{number}", value=str(number))
    theta = session.theta()
    server.kill()
    session = Remote(server.start().http, "a")
    copy = Remote(server.http, "b")
    copy.upload(session.get("/state").content).raise_for_status()
    assert held(session) == held(copy) == {"log0": "0", "log1": "1", "log2": "2"}
    assert session.theta() == theta


def test_the_least_recently_set_is_dropped():
    bookmarks = Bookmarks()
    bookmarks.update({str(n): "" for n in range(MOST)})
    bookmarks.update({"0": "again", "new": ""})
    assert list(bookmarks.by_name) == [*map(str, range(2, MOST)), "0", "new"]
