import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.requests import Remote

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--disable-quic",
]
REPORT_VIOLATIONS = """addEventListener("securitypolicyviolation",
    (event) => console.error(`Policy violation: ${event.violatedDirective}`))"""
# The page polls once a second, and most tests would spend their time waiting for that.
HASTEN_TIMERS = """{
    const schedule = setTimeout;
    setTimeout = (task, ms) => schedule(task, ms <= 5000 ? ms / 4 : ms);
}"""

expect.set_options(timeout=60_000)


# Not for the whole run: Playwright keeps an event loop going, and other tests start their own.
@pytest.fixture(scope="package")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=QUIET) as running,
    ):
        yield running


@pytest.fixture(scope="package")
def context(browser):
    """Shared, so that scripts are compiled once. The page stores nothing beyond its tab."""
    with browser.new_context(viewport={"width": 1280, "height": 900}) as shared:
        shared.set_default_timeout(60_000)
        shared.add_init_script(REPORT_VIOLATIONS)
        shared.add_init_script(HASTEN_TIMERS)
        yield shared


@pytest.fixture
def requested():
    """The address of every request that the page has made."""
    return []


@pytest.fixture
def page(context, requested):
    """A tab that fails its test on a script error, a policy violation or a second host."""
    faults = []

    def note(message):
        # The browser logs every refused request, and tests make those on purpose.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    with context.new_page() as tab:
        tab.on("console", note)
        tab.on("pageerror", lambda error: faults.append(error.stack))
        tab.on("request", lambda request: requested.append(request.url.removeprefix("blob:")))
        yield tab
    assert faults == []
    assert len({urlsplit(url).netloc for url in requested}) == 1


@pytest.fixture
def session(http, name):
    return Remote(http, name)
