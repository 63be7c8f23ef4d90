import sqlite3
from contextlib import closing

from playwright.sync_api import expect

from tests.dashboard.support import button, card, figure, visit
from tests.support.requests import Remote, random_batch


def test_take_download_restore_and_delete(page, session):
    session.create().send(random_batch(40))
    visit(page, session)
    snapshots, dialog = card(page, "Snapshots"), page.get_by_role("dialog")
    button(snapshots, "Take snapshot").click()
    expect(snapshots.get_by_role("listitem")).to_contain_text(["40 transitions"])
    [taken] = session.get("/snapshots").json()["snapshots"]

    with page.expect_download() as download:
        button(snapshots, "Download").click()
    assert download.value.suggested_filename == f"{session.name}-{taken['id']}.tdserve"
    assert download.value.path().read_bytes() == session.get(f"/snapshots/{taken['id']}").content

    session.send(random_batch(60, seed=1))
    expect(figure(page, "Transitions")).to_have_text("100")
    button(snapshots, "Restore").click()
    expect(dialog).to_contain_text("goes back to 40 transitions")
    button(dialog, "Cancel").click()
    button(snapshots, "Delete").click()
    button(dialog, "Cancel").click()
    page.wait_for_timeout(300)
    assert (session.count(), session.get("/snapshots").json()["snapshots"]) == (100, [taken])

    button(snapshots, "Restore").click()
    button(dialog, "Restore").click()
    expect(figure(page, "Transitions")).to_have_text("40")
    expect(card(page, "TD error")).to_contain_text("at 40 transitions")
    assert session.count() == 40

    button(snapshots, "Delete").click()
    button(dialog, "Delete").click()
    expect(snapshots).to_contain_text("None yet")
    assert session.get("/snapshots").json()["snapshots"] == []


def test_damaged_sessions_are_marked_and_can_be_restored(page, start_server):
    damage = {
        "settings": "UPDATE configs SET config = '{' WHERE session_id = ?",
        "state": "UPDATE entries SET data = substr(data, 1, 60) WHERE session_id = ?",
    }
    server = start_server()
    for name in damage:
        session = Remote(server.http, name).create()
        session.send(random_batch(40))
        session.post("/snapshots")
    server.kill()
    with closing(sqlite3.connect(server.database)) as database, database:
        for identity, name in database.execute("SELECT id, name FROM sessions").fetchall():
            database.execute(damage[name], [identity])

    page.goto(server.start().url)
    expect(page.locator("td.status")).to_have_text(["Damaged", "Damaged"])
    for name in damage:
        visit(page, Remote(server.http, name))
        expect(page.get_by_text("This session cannot be read")).to_be_visible()
        button(card(page, "Snapshots"), "Restore").click()
        button(page.get_by_role("dialog"), "Restore").click()
        expect(figure(page, "Transitions")).to_have_text("40")
        expect(page.get_by_text("This session cannot be read")).to_be_hidden()
