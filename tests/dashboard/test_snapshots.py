import sqlite3
from contextlib import closing

import pytest
from playwright.sync_api import expect

from tests.dashboard.support import button, card, figure, visit
from tests.support.requests import random_batch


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


@pytest.mark.parametrize(
    "damage",
    ["UPDATE configs SET config = '{'", "UPDATE entries SET data = substr(data, 1, 60)"],
    ids=["settings", "state"],
)
def test_a_damaged_session_is_marked_and_can_be_restored(page, server, session, damage):
    session.create().send(random_batch(40))
    snapshot = session.post("/snapshots").json()["id"]
    session.post(f"/snapshots/{snapshot}/restore")  # This drops the sound copy from memory.
    with closing(sqlite3.connect(server.database)) as database, database:
        owner = "session_id = (SELECT id FROM sessions WHERE name = ?)"
        database.execute(f"{damage} WHERE {owner}", [session.name])

    page.goto(server.url)
    page.get_by_role("searchbox").fill(session.name)
    expect(page.locator("td.status")).to_have_text(["Damaged"])
    page.get_by_role("link", name=session.name).click()
    expect(page.get_by_text("This session cannot be read")).to_be_visible()
    button(card(page, "Snapshots"), "Restore").click()
    button(page.get_by_role("dialog"), "Restore").click()
    expect(figure(page, "Transitions")).to_have_text("40")
    expect(page.get_by_text("This session cannot be read")).to_be_hidden()
