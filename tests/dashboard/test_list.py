import re
import shlex

from playwright.sync_api import expect

from tests.dashboard.support import button, row_names, wait_for_polls
from tests.support.requests import ONE, Remote, random_batch


def search(page, server, text):
    page.goto(server.url)
    page.get_by_role("searchbox").fill(text)
    expect(page.get_by_text(re.compile(r"sessions? found"))).to_be_visible()


def diagnosed(requested, prefix):
    matches = (re.search(rf"/({prefix}[^/]*)/diagnostics", url) for url in requested)
    return sorted(match[1] for match in matches if match)


def test_an_empty_server_shows_a_command_that_makes_a_session(page, start_server):
    server = start_server()
    page.goto(server.url)
    first = page.locator(".welcome").get_by_role("link").first
    expect(first).to_have_text("Value a log file")
    expect(first).to_have_attribute("href", "#/upload")
    command = page.locator("pre", has_text="curl").inner_text()
    _, _, method, url, _, body = shlex.split(command.replace("\\\n", ""))
    assert url.startswith(server.url)
    assert server.http.request(method, url, content=body).status_code == 201
    expect(row_names(page)).to_have_text(["first"])
    expect(page.get_by_text("No sessions yet")).to_be_hidden()
    for title, address in {"Value a log file": "#/upload", "New session": "#/new"}.items():
        expect(page.get_by_role("link", name=title)).to_have_attribute("href", address)


def test_a_row_follows_its_session(page, server, session):
    session.create(algorithm="lstd")
    search(page, server, session.name)
    expect(page.get_by_role("cell")).to_have_text(
        ["", "Warming up", "LSTD", "3 features", "0", "idle", re.compile("just now|ago")]
    )
    session.send(random_batch(2500))
    expect(page.locator("td.rate")).to_have_text(re.compile(r"^[\d.]+k?/s$"))
    expect(page.locator("td.transitions")).to_have_text("2,500")
    expect(page.locator("td.status .badge")).to_contain_text("Converged")
    session.http.delete(session.path)
    expect(page.get_by_text("No name holds")).to_be_visible()


def test_only_the_visible_page_is_diagnosed_and_only_after_a_write(page, server, name, requested):
    names = [f"{name}-{i:02}" for i in range(55)]
    sessions = [Remote(server.http, each).create() for each in names]
    search(page, server, name)
    expect(row_names(page)).to_have_text(names[:25])
    expect(page.get_by_text("Warming up")).to_have_count(25)
    assert diagnosed(requested, name) == names[:25]

    requested.clear()
    sessions[40].send(ONE)
    with page.expect_response(f"**/{names[3]}/diagnostics"):
        sessions[3].send(ONE)
    wait_for_polls(page, 3, "after=")
    assert diagnosed(requested, name) == [names[3]]

    for shown in (names[25:50], names[50:]):
        button(page, "Next").click()
        expect(row_names(page)).to_have_text(shown)
    expect(page.get_by_text("51–55 of 55")).to_be_visible()
    expect(button(page, "Next")).to_be_disabled()

    for session in sessions[50:]:
        server.http.delete(session.path)
    expect(row_names(page)).to_have_text(names[25:50])
    button(page, "Previous").click()
    expect(row_names(page)).to_have_text(names[:25])


def test_updates_keep_the_focus_and_the_ticks(page, server, name):
    Remote(server.http, f"{name}-b").create()
    search(page, server, name)
    tick = page.get_by_role("checkbox", name=f"Compare {name}-b")
    tick.check()
    Remote(server.http, f"{name}-a").create()
    expect(row_names(page)).to_have_text([f"{name}-a", f"{name}-b"])
    expect(tick).to_be_focused()
    expect(tick).to_be_checked()
    expect(page.get_by_role("searchbox")).to_have_value(name)


def test_a_hidden_tab_asks_nothing_until_it_is_shown(page, server, session, requested):
    # A headless browser never hides a tab by itself.
    set_hidden = """hidden => {
        Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    session.create()
    search(page, server, session.name)
    expect(page.locator("td.status")).to_have_text("Warming up")
    page.evaluate(set_hidden, True)
    page.wait_for_timeout(500)
    requested.clear()
    session.send(ONE)
    page.wait_for_timeout(750)  # Three polls, as the tests hasten them.
    assert requested == []
    page.evaluate(set_hidden, False)
    expect(page.locator("td.transitions")).to_have_text("1")
