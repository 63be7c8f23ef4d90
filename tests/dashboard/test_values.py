"""The table of states, and the difference between two of them."""

import csv
import re

import pytest
from playwright.sync_api import expect

from tests.client.reference import funnel
from tests.dashboard.support import (
    button,
    card,
    coins,
    fact,
    one_step_episodes,
    predict,
    row_names,
    tick,
    visit,
)


def test_states_sort_page_search_and_download(page, session):
    values = {f"s{i}": (7 * i) % 30 for i in range(30)}
    by_value = sorted(values, key=values.get)
    visit(page, one_step_episodes(session, values))
    table = card(page, "State values")
    expect(row_names(table)).to_have_text(by_value[::-1][:25])
    button(table, "Value").click()
    expect(row_names(table)).to_have_text(by_value[:25])
    button(table, "Next").click()
    expect(row_names(table)).to_have_text(by_value[25:])
    button(table, "State").click()
    expect(row_names(table)).to_have_text(list(values)[:25])
    expect(table.locator("[aria-sort=ascending]")).to_have_text("State")

    button(table, "Next").click()
    table.get_by_role("searchbox").fill("S2")
    expect(row_names(table)).to_have_text(["s2", *(f"s{i}" for i in range(20, 30))])
    table.get_by_role("searchbox").fill("s2 & more")
    expect(table).to_contain_text("No state’s label holds that text.")

    with page.expect_download() as download:
        button(table, "Download CSV").click()
    rows = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
    assert {row["state"]: float(row["value"]) for row in rows} == pytest.approx(values)


def test_baseball_intervals_are_drawn_to_scale(page, session, shared_data):
    session.create(discount=1, features="table", algorithm="lstd")
    plays = (shared_data / "baseball-2016" / "transitions.csv").read_bytes()
    session.send(content=plays, headers={"Content-Type": "text/csv"})
    visit(page, session)
    rows = card(page, "State values").locator("tbody tr")
    expect(rows).to_have_count(24)
    expect(rows.first).to_contain_text(re.compile(r"111_0\s*2\.246"))

    best = session.get("/values", sort="-value").json()["states"][0]
    bar, whisker = (
        rows.first.locator(part).first.evaluate("e => [e.getBBox().x, e.getBBox().width]")
        for part in ("rect", "line.interval")
    )
    ends = [whisker[0] - bar[0], sum(whisker) - bar[0]]
    drawn = [best["value"] * end / bar[1] for end in ends]
    assert drawn == pytest.approx([best["lower"], best["upper"]], rel=0.001)


def test_what_followed_stands_beside_the_values(page, session):
    session.create(discount=1, features="table", algorithm="lstd")
    session.send(funnel())
    visit(page, session)
    table = card(page, "State values")
    expect(table.get_by_role("columnheader").nth(4)).to_have_text("Observed")
    for source, share in {"ad": "0.1000", "search": "0.7000"}.items():
        cells = table.get_by_role("row", name=source).get_by_role("cell")
        expect(cells).to_contain_text(["0.4000", " to ", share])
    expect(page.locator(".notice")).to_contain_text(["The values differ from the returns"])
    tick(page, "ad")
    expect(tick(page, "search")).to_contain_text(
        re.compile("The estimates are the same.*not for what the warnings describe")
    )
    parts = page.locator(".notice"), table, card(page, "Mean value"), card(page, "TD error")
    tops = [part.bounding_box()["y"] for part in parts]
    assert tops == sorted(tops)
    gap = float(fact(page, "Gap to observed returns").inner_text().removesuffix("%"))
    assert gap == pytest.approx(100 * session.get("/diagnostics").json()["return_gap"], rel=0.005)


def test_a_difference_says_whether_the_data_tells_two_states_apart(page, session):
    visit(page, coins(session, {"fair": 500, "close": 510, "ahead": 565, "far": 800}))
    expect(tick(page, "fair")).to_have_text("Tick another row to compare it with fair.")
    expect(tick(page, "close")).to_contain_text("The data does not tell them apart.close is 0.0100")
    expect(tick(page, "ahead")).to_contain_text("The data tells them apart, narrowly.")

    page.get_by_role("searchbox").fill("far")  # The first tick holds while its row is out of sight.
    expect(row_names(page)).to_have_text(["far"])
    verdict = tick(page, "far")
    expect(verdict).to_contain_text("The data tells them apart.far is 0.3000 above fair")
    ends = re.search(r"95% interval (\S+) to (\S+)\)", verdict.inner_text()).groups()
    half = 1.96 * ((0.5 * 0.5 + 0.8 * 0.2) / 1000) ** 0.5
    assert list(map(float, ends)) == pytest.approx([0.3 - half, 0.3 + half], abs=half / 3)
    expect(verdict).not_to_contain_text("warnings")

    session.send({"obs": ["far"] * 1000, "reward": [0] * 1000, "done": [1] * 1000})
    expect(verdict).to_contain_text("fair is 0.1000 above far")
    button(page, "Clear").click()
    expect(verdict).to_contain_text("Tick two rows")
    expect(page.get_by_role("checkbox")).not_to_be_checked()


def test_a_late_difference_is_not_shown_for_another_pair(page, session):
    visit(page, one_step_episodes(session, {"a": 1, "b": 2, "c": 5}))
    held = []
    page.route("**/aggregate", lambda route: held.append(route))
    tick(page, "a")
    with page.expect_request("**/aggregate"):
        tick(page, "b")
    verdict = tick(page, "c")
    with page.expect_request("**/aggregate"):
        held[0].continue_()
    expect(verdict).to_have_text("Working it out…")
    held[1].continue_()
    expect(verdict).to_contain_text("c is 4.000 above a")


def test_nothing_uncertain_looks_certain(page, session):
    coins(session, {"fair": 500})
    session.send({"obs": ["rare"], "reward": [5e6], "next_obs": ["unleft"]}).raise_for_status()
    visit(page, session)
    table = card(page, "State values")
    # Rounded as millions are, the coin's interval would be 0 to 1.
    expect(table.locator("td.interval")).to_have_text(
        ["no interval", re.compile(r"^0\.4[5-8]\d+\sto\s0\.5[1-4]\d+$"), "never left"]
    )
    expect(table).to_contain_text("A value without an interval may be far off")
    expect(table.locator(".bar rect").first).to_have_css("fill", "none")
    expect(predict(page, "rare")).to_contain_text("No interval: it may be far off.")
    tick(page, "fair")
    expect(tick(page, "rare")).to_contain_text("There is no telling whether they differ.")
