"""A session is green only while it is known to have no warning."""

from typing import get_args

import pytest
from playwright.sync_api import expect

from tdserve.learning.diagnostics.report import WarningCode
from tests.dashboard.support import coins
from tests.support.requests import eventually

GREEN, AMBER, GREY = "rgb(20, 113, 63)", "rgb(145, 87, 0)", "rgb(102, 104, 111)"
TEN_SECONDS_ON = "() => { const { now } = Date; Date.now = () => now() + 10_000; }"


@pytest.mark.parametrize("view", ["", "sessions/{}", "compare/{}"])
def test_green_takes_a_current_reading_without_warnings(page, server, session, view):
    coins(session, {"home": 500})
    held = []
    page.route(f"**{session.path}/diagnostics", lambda route: held.append(route))
    badge = page.locator("#view .badge")

    def shows(text, colour):
        expect(badge).to_have_text([text])
        expect(badge).to_have_css("color", colour)

    def answer():
        eventually(lambda: page.wait_for_timeout(10) or held)  # Only Playwright's waits route.
        held.pop().continue_()

    page.goto(f"{server.url}/#/{view.format(session.name)}")
    if not view:
        page.get_by_role("searchbox").fill(session.name)
    shows("Checking…", GREY)
    answer()
    shows("Converged", GREEN)

    page.evaluate(TEN_SECONDS_ON)
    session.send({"obs": ["Home"] * 100, "reward": [0, 1] * 50, "done": [1] * 100})
    shows("Checking…", GREY)
    answer()
    shows("Converged · 1 warning", AMBER)
    expect(page.get_by_text("as good as")).to_have_count(0)

    page.unroute_all()
    page.get_by_text("Some labels are nearly the same").click()
    expect(page.locator(".notice")).to_contain_text("spell it one way")


def test_each_warning_has_a_title_of_its_own(page, server):
    page.goto(server.url)
    untitled = page.evaluate(
        """async (codes) => {
            const { src } = document.querySelector("script[type=module]");
            const { sentence, warningTitle } = await import(new URL("words.js", src));
            return codes.filter((code) => warningTitle(code) === sentence(code));
        }""",
        list(get_args(WarningCode)),
    )
    assert untitled == []
