"""Keys, proxies, and a server that goes away."""

import pytest
from playwright.sync_api import expect

from tests.dashboard.support import button, card, figure, predict, row_names, visit
from tests.support.requests import ONE, Remote
from tests.support.server import ForkedServer

KEYS = {"TDSERVE_API_KEY": "full-key", "TDSERVE_READ_KEY": "read-key"}


@pytest.fixture(scope="module")
def locked(browser, new_database):
    with ForkedServer(new_database(), env=KEYS) as server:
        yield server


def unlock(page, key):
    field = page.get_by_label("Key", exact=True)
    field.fill(key)
    field.press("Enter")


def test_the_key_is_asked_for_kept_and_forgotten(page, locked, name, requested):
    Remote(locked.http, name).create()
    page.goto(locked.url)
    expect(page.get_by_label("Key", exact=True)).to_be_focused()
    for wrong, complaint in [("guess", "The key is wrong"), ("κλειδί", "printable ASCII")]:
        unlock(page, wrong)
        expect(page.get_by_role("alert").filter(has_text=complaint)).to_be_visible()
    unlock(page, "full-key")
    listed = row_names(page).filter(has_text=name)
    expect(listed).to_be_visible()
    page.reload()
    expect(listed).to_be_visible()
    assert [url for url in requested if "full-key" in url] == []
    assert page.context.storage_state() == {"cookies": [], "origins": []}

    button(page, "Forget key").click()
    expect(page.get_by_text("This server needs a key")).to_be_visible()
    assert name not in page.content()


def test_the_read_key_reads_and_explains_why_it_cannot_write(page, locked, name):
    session = Remote(locked.http, name).create(initial_theta=[1, 2, 3])
    session.post("/snapshots")
    visit(page, session)
    unlock(page, "read-key")
    expect(predict(page, "1 1 1")).to_contain_text("6.000")
    snapshots = card(page, "Snapshots")
    with page.expect_download():
        button(snapshots, "Download").click()
    button(snapshots, "Take snapshot").click()
    expect(snapshots).to_contain_text("The read key cannot change anything")
    expect(snapshots.get_by_role("listitem")).to_have_count(1)

    button(page, "Delete session").click()
    button(page.get_by_role("dialog"), "Delete").click()
    expect(page.get_by_role("alert").filter(has_text="The read key cannot")).to_be_visible()
    page.goto(f"{locked.url}/#/new")
    page.get_by_label("Name", exact=True).fill(f"{name}-new")
    button(page, "Create session").click()
    expect(page.get_by_role("alert").filter(has_text="The read key cannot")).to_be_visible()

    button(page, "Use another key").click()
    expect(page.get_by_label("Name", exact=True)).to_have_value("")
    visit(page, session)
    unlock(page, "full-key")
    button(snapshots, "Take snapshot").click()
    expect(snapshots.get_by_role("listitem")).to_have_count(2)


def test_the_reference_needs_no_key(page, locked):
    page.goto(f"{locked.url}/docs")
    expect(page.get_by_role("heading", name="API reference")).to_be_visible()


def test_an_outage_is_announced_and_a_new_key_is_asked_for_after_it(page, start_server):
    server = start_server()
    session = Remote(server.http, "s").create()
    session.send(ONE)
    session.post("/snapshots")
    visit(page, session)
    expect(figure(page, "Transitions")).to_have_text("1")
    expect(button(page, "Restore")).to_be_visible()

    server.kill()
    banner = page.get_by_role("alert").filter(has_text="The server is unreachable")
    expect(banner).to_be_visible()
    expect(figure(page, "Transitions")).to_have_text("1")
    expect(predict(page, "1 0 0")).to_have_text("The server is unreachable.")

    button(page, "Restore").click()  # An open question must not block the key prompt.
    server.env = KEYS
    Remote(server.start().http, "s").send(ONE)
    expect(page.get_by_label("Key", exact=True)).to_be_focused()
    expect(banner).to_be_hidden()
    unlock(page, "read-key")
    expect(figure(page, "Transitions")).to_have_text("2")
    expect(banner).to_be_hidden()


def test_a_proxy_may_add_a_path_prefix_and_answer_for_a_lost_server(page, server, name, requested):
    def forward(route):
        route.fulfill(response=route.fetch(url=route.request.url.replace("/tools/td", "", 1)))

    Remote(server.http, name).create()
    page.route("**/tools/td/**", forward)
    page.goto(f"{server.url}/tools/td/#/sessions/{name}")
    expect(row_names(card(page, "Weights θ"))).to_have_count(3)
    page.route("**/v1/**", lambda route: route.fulfill(status=502, body="<h1>Bad Gateway</h1>"))
    expect(page.get_by_text("The server is unreachable")).to_be_visible()
    page.get_by_role("link", name="API").click()
    expect(page.get_by_role("heading", name="API reference")).to_be_visible()
    page.unroute_all(behavior="ignoreErrors")
    assert [url for url in requested if "/tools/td/" not in url] == []
