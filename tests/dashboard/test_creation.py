"""Create and delete sessions."""

import shlex

from playwright.sync_api import expect

from tdserve.cli.main import app
from tests.dashboard.support import MARKUP, button, card, visit
from tests.support.requests import ALGORITHMS, ONE, Remote


def create(page, name, kind="table", boxes=(), more=""):
    """Fill in the form and send it. Returns where it complains."""
    page.get_by_label("Name", exact=True).fill(name)
    page.get_by_label("An observation is").select_option(kind)
    for title, text in dict(boxes).items():
        page.get_by_label(title).fill(text)
    page.locator("details").evaluate("fold => fold.open = true")
    page.get_by_label("Other settings").fill(more)
    button(page, "Create session").click()
    return page.locator(".creation").get_by_role("alert")


def test_a_new_session_shows_a_command_that_feeds_it(page, server, session, tmp_path, monkeypatch):
    page.goto(f"{server.url}/#/new")
    offered = page.get_by_label("Algorithm").locator("option")
    expect(offered).to_have_count(len(ALGORITHMS))
    assert set(offered.evaluate_all("all => all.map(option => option.value)")) == set(ALGORITHMS)
    page.get_by_label("Discount").fill("0.5")
    page.get_by_label("Algorithm").select_option("lstd")
    create(page, session.name, more='{"terminal_states": ["paid"]}')

    advice = card(page, "This session is waiting for data")
    _, *arguments = shlex.split(advice.locator("pre").inner_text())
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("obs,reward,next_obs\nhome,0,cart\ncart,8,paid\n")
    app(arguments, standalone_mode=False)
    expect(card(page, "State values").locator(".value")).to_have_text(["8.000", "4.000"])
    expect(advice).to_be_hidden()


def test_each_kind_of_features(page, server, name):
    record = {"are categories": f"plan, {MARKUP}", "are numbers": "__proto__,"}
    fields = {"plan": "category", MARKUP: "category", "__proto__": "number"}
    for kind, boxes, expected in [
        ("table", {"How many states": "5000"}, {"kind": "table", "max_states": 5000}),
        ("record", record, {"kind": "record", "fields": fields}),
        ("vector", {"How many features": "7"}, {"kind": "vector", "size": 7}),
        ("other", {}, {"kind": "tiles", "high": [1, 1]}),
    ]:
        page.goto(f"{server.url}/#/new")
        create(page, f"{name}-{kind}", kind, boxes)
        expect(page.get_by_role("heading", level=1)).to_have_text(f"{name}-{kind}")
        features = Remote(server.http, f"{name}-{kind}").get().json()["config"]["features"]
        assert features | expected == features


def test_what_will_not_do_is_explained_and_creates_nothing(page, server, session):
    page.goto(f"{server.url}/#/new")
    for name in "..", "a/b", "my session":
        expect(create(page, name)).to_contain_text("That cannot be a session’s name")
    for more, complaint in {
        "half_life: 5": "Other settings: ",
        "[1]": "give an object",
        '{"discount": 0.5}': "“discount” has its own place",
        '{"terminal_states": [12345678901234567890]}': "put it in quotes",
        '{"<b>x</b>": 1}': "<b>x</b>",
        '{"half_lfe": 5}': "is not a setting",
    }.items():
        expect(create(page, session.name, more=more)).to_contain_text(complaint)
    twice = {"are categories": "age", "are numbers": "age"}
    expect(create(page, session.name, "record", twice)).to_contain_text("“age” is named twice")

    page.get_by_label("Discount").fill("1.5")
    refusal = session.http.put(session.path, json={"discount": 1.5, "features": "table"})
    expect(create(page, session.name)).to_have_text(refusal.json()["detail"])
    assert session.get().status_code == 404


def test_a_name_in_use_is_refused_even_with_the_same_settings(page, server, session):
    session.create().send(ONE)
    page.goto(f"{server.url}/#/new")
    for size, status in ("3", 200), ("4", 409):
        with page.expect_response(f"**{session.path}") as reply:
            complaint = create(page, session.name, "vector", {"How many features": size})
        assert reply.value.status == status
        expect(complaint).to_contain_text(f"The session {session.name} exists")
    assert session.count() == 1


def test_a_session_is_deleted_only_after_a_question_that_names_it(page, server, session):
    session.create().send(ONE)
    page.goto(server.url)
    page.get_by_role("searchbox").fill(session.name)
    page.get_by_role("checkbox", name=f"Compare {session.name}").check()
    visit(page, session)
    dialog = page.get_by_role("dialog", name=f"Delete the session {session.name}?")
    button(page, "Delete session").click()
    expect(dialog).to_contain_text("from 1 transition is lost")
    page.keyboard.press("Enter")
    expect(dialog).to_be_hidden()
    assert session.count() == 1

    button(page, "Delete session").click()
    button(dialog, "Delete").click()
    expect(page.get_by_text("No name holds")).to_be_visible()
    expect(button(page, "Compare")).to_be_visible()  # It is no longer ticked.
    assert session.get().status_code == 404
