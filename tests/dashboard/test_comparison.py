from playwright.sync_api import expect

from tests.dashboard.support import BLUE, GREEN, ORANGE, button, card, pixels_of, row_names
from tests.support.requests import Remote, random_batch


def test_ticked_sessions_share_one_live_chart(page, server, name):
    sessions = [
        Remote(server.http, f"{name}-{algorithm}").create(algorithm=algorithm, **more)
        # An anchored mean has no distance to draw.
        for algorithm, more in [("td", {}), ("averaged_td", {"anchored": False}), ("ctd", {})]
    ]
    for session in sessions:
        session.send(random_batch(2000))
    page.goto(server.url)
    page.get_by_role("searchbox").fill(name)
    expect(button(page, "Compare")).to_be_disabled()
    for session in sessions:
        page.get_by_role("checkbox", name=f"Compare {session.name}").check()
    button(page, "Compare 3").click()

    chart = card(page, "Distance to the fixed point")
    expect(chart.locator(".legend > span")).to_contain_text(
        ["TD", "Averaged TD", "CTD", "Sampling"]
    )
    assert min(pixels_of(chart, colour) for colour in (BLUE, ORANGE, GREEN)) > 100
    assert pixels_of(card(page, "Mean value"), GREEN) > 100
    sessions[1].send(random_batch(1000, seed=1))
    expect(chart).to_contain_text("at 3,000 transitions")


def test_a_link_with_a_missing_session_shows_the_others(page, server, session):
    session.create().send(random_batch(500))
    page.goto(f"{server.url}/#/compare/{session.name},{session.name}-gone")
    expect(row_names(page)).to_have_text([session.name, f"{session.name}-gone"])
    expect(page.locator("td.status").last).to_have_text("Not found")
    chart = card(page, "TD error")
    assert (pixels_of(chart, BLUE) > 100, pixels_of(chart, ORANGE)) == (True, 0)
