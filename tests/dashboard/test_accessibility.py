"""By keyboard, on a phone, and in the dark."""

from playwright.sync_api import expect

from tests.dashboard.support import (
    button,
    card,
    choose,
    one_step_episodes,
    pixels_of,
    row_names,
    tab_to,
    visit,
)
from tests.support.requests import Remote, eventually, random_batch


def test_the_keyboard_alone_is_enough(page, server, session):
    one_step_episodes(session, {"a": 1, "b": 2}, repeats=100).post("/snapshots")
    keyboard = page.keyboard
    page.goto(server.url)
    tab_to(page, page.get_by_role("searchbox"))
    keyboard.type(session.name)
    expect(row_names(page)).to_have_text([session.name])
    tab_to(page, page.get_by_role("link", name=session.name))
    keyboard.press("Enter")
    expect(page.get_by_role("heading", name=session.name)).to_be_focused()

    tab_to(page, button(page, "State"))
    keyboard.press("Space")
    expect(row_names(page)).to_have_text(["a", "b"])
    expect(button(page, "State")).to_be_focused()

    for state in "ab":
        tab_to(page, page.get_by_role("checkbox", name=f"Compare {state}"))
        keyboard.press("Space")
    expect(card(page, "Difference")).to_contain_text("b is 1.000 above a")
    tab_to(page, button(page, "Clear"))
    keyboard.press("Enter")
    expect(page.get_by_role("searchbox")).to_be_focused()

    tab_to(page, card(page, "Predict").get_by_role("textbox"))
    keyboard.type("b\n")
    expect(card(page, "Predict")).to_contain_text("2.000")

    chart = card(page, "TD error")
    tab_to(page, chart.get_by_role("img"))
    counts = [point["transitions"] for point in session.get("/history").json()["points"]]
    keyboard.press("ArrowLeft")
    expect(chart).to_contain_text(f"at {max(n for n in counts if n < 200)} transitions")
    keyboard.press("Home")
    expect(chart).to_contain_text("at 1 transition")
    keyboard.press("End")
    expect(chart).to_contain_text("at 200 transitions")

    tab_to(page, button(page, "Restore"))
    keyboard.press("Enter")
    expect(button(page, "Cancel")).to_be_focused()
    keyboard.press("Escape")
    expect(button(card(page, "Snapshots"), "Restore")).to_be_focused()


def test_no_view_is_wider_than_the_screen(page, server, name):
    long = name.ljust(128, "W")
    one_step_episodes(Remote(server.http, long), {"W" * 200: 1e6, "b": -2}, 200).post("/snapshots")
    Remote(server.http, name).create(algorithm="ctd").send(random_batch(500))

    def assert_fits(landmark):
        expect(page.locator(landmark).first).to_be_visible()
        for width in 320, 390, 900:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width, page.url

    page.goto(server.url)
    page.get_by_role("searchbox").fill(name)
    expect(row_names(page)).to_have_count(2)
    assert_fits("td.status .badge")
    views = {
        f"#/sessions/{long}": "svg.bar",
        f"#/sessions/{name}": "section[aria-label='Weights θ'] svg.bar",
        f"#/compare/{long},{name}": ".comparison canvas",
        "#/new": "form.stack",
        "docs": ".entry",
    }
    for address, landmark in views.items():
        page.goto(f"{server.url}/{address}")
        assert_fits(landmark)
    page.goto(f"{server.url}/#/upload")
    choose(page, f"{'W' * 200}.csv", f"state,reward,{'W' * 200}\n{'W' * 200},1,x\nb,2,y\n".encode())
    assert_fits("table.transitions")


def test_the_page_and_its_charts_follow_the_colour_scheme(page, session):
    session.create().send(random_batch(500))
    visit(page, session)
    chart, body = card(page, "TD error"), page.locator("body")
    expect(body).to_have_css("background-color", "rgb(246, 245, 242)")
    assert pixels_of(chart, (0xDD, 0x6B, 0x16)) > 100
    page.emulate_media(color_scheme="dark")
    expect(body).to_have_css("background-color", "rgb(16, 17, 20)")
    eventually(lambda: pixels_of(chart, (0xF5, 0x9A, 0x4E)) > 100)
