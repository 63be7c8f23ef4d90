"""Sessions that value actions, or another policy than the one that acted."""

import csv

from playwright.sync_api import expect

from tests.dashboard.support import MARKUP, button, card, fact, predict, row_names, tick, visit
from tests.support.requests import Remote

ACTIONS = ["stay", MARKUP, " go "]


def rows(table):
    return table.locator("tbody tr")


def test_each_state_and_action_has_a_row_and_can_be_predicted(page, session):
    session.create(features="table", algorithm="lstd", actions=ACTIONS)
    steps = {"obs": ["a", "a", "a", "b"], "action": [*ACTIONS, "stay"], "reward": [1, 4, 3, 2]}
    session.send(steps | {"done": [1] * 4}).raise_for_status()
    visit(page, session)
    expect(page.locator(".subtitle span").first).to_have_text("LSTD (3 actions)")
    table = card(page, "Action values")
    expect(rows(table).locator(".value")).to_have_text(
        ["4.000", "3.000", "2.000", "1.000", "no data", "no data"]
    )
    expect(row_names(rows(table).first)).to_have_text(["a", MARKUP])
    expect(rows(table).locator(".bar")).to_have_count(4)
    with page.expect_download() as download:
        button(table, "Download CSV").click()
    lines = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
    assert [(row["state"], row["action"]) for row in lines][:2] == [("a", MARKUP), ("a", " go ")]

    expect(predict(page, "b").locator("tbody tr")).to_have_text(
        ["stay2.000no interval", f"{MARKUP}no data–", "“ go ”no data–"]
    )
    for state, index, answer in ("a", 2, "4.000"), ("a", 3, "3.000"), ("b", 3, "lacks the action"):
        card(page, "Predict").get_by_label("Action").select_option(index=index)
        expect(predict(page, state).locator("p").first).to_contain_text(answer)

    tick(page, "a with “ go ”")
    expect(tick(page, f"a with {MARKUP}")).to_contain_text(
        f"a with {MARKUP} is 1.000 above a with “ go ”"
    )
    expect(tick(page, "b with “ go ”")).to_contain_text("They cannot be compared")
    expect(page.locator("main img")).to_have_count(0)


def test_weights_are_named_by_feature_and_action(page, session):
    session.create(features=2, algorithm="lstd", actions=2)
    steps = {"obs": [[1, 0], [0, 1]] * 2, "action": [0, 0, 1, 1], "reward": [1, 2, 3, 4]}
    session.send(steps | {"done": [1] * 4}).raise_for_status()
    visit(page, session)
    table = card(page, "Weights θ")
    expect(row_names(table)).to_have_text(["0|0", "1|0", "0|1", "1|1"])
    expect(rows(table).locator("td:first-of-type")).to_contain_text(["1.0", "2.0", "3.0", "4.0"])
    card(page, "Predict").get_by_label("Action").select_option("1")
    expect(predict(page, "1, 1")).to_contain_text("7.000")


def test_ratios_show_in_the_effective_transitions_and_a_warning(page, session):
    session.create(features="table", algorithm="tdrc", off_policy=True)
    ratios = [100] * 5 + [0] * 495
    steps = {"obs": ["a"] * 400 + ["b"] * 100, "reward": [1] * 500, "ratio": ratios}
    session.send(steps | {"done": [1] * 500}).raise_for_status()
    visit(page, session)
    expect(page.locator(".subtitle span").first).to_have_text("TDRC (off-policy)")
    expect(fact(page, "Effective transitions")).to_have_text("5")
    expect(page.locator(".notice", has_text="says little about this policy")).to_be_visible()
    expect(rows(card(page, "State values")).last).to_contain_text("no data")
    expect(card(page, "Predict").get_by_label("Action")).to_have_count(0)


def test_a_comparison_tells_the_kinds_of_value_apart(page, http, name, server):
    kinds = {"logged": {}, "ratios": {"off_policy": True}, "actions": {"actions": 2}}
    steps = {"obs": ["a"] * 200, "reward": [0, 1] * 100, "done": [1] * 200}
    for kind, settings in kinds.items():
        session = Remote(http, f"{name}-{kind}").create(features="table", **settings)
        session.send(steps | {"ratio": [1] * 200, "action": [0, 1] * 100}).raise_for_status()
    page.goto(f"{server.url}/#/compare/" + ",".join(f"{name}-{kind}" for kind in kinds))
    for label in "Averaged TD (off-policy)", "Averaged TD (2 actions)":
        expect(page.get_by_role("cell", name=label)).to_be_visible()
        expect(card(page, "TD error")).to_contain_text(label)
