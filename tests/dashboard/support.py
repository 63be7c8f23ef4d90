"""Ways to say what a person sees and does on the dashboard."""

import random

from playwright.sync_api import expect

BLUE, ORANGE, GREEN = (0x2B, 0x50, 0xD8), (0xDD, 0x6B, 0x16), (0x0C, 0x94, 0x77)
MARKUP = '<img src=x onerror="alert(1)"><b>bold</b> &amp;'


def visit(page, session):
    page.goto(str(session.http.base_url.join(f"/#/sessions/{session.name}")))


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def button(scope, label):
    return scope.get_by_role("button", name=label, exact=True)


def figure(page, title):
    """One of a session's headline numbers."""
    term = page.get_by_role("term").get_by_text(title, exact=True)
    return page.locator(".figures > div", has=term).locator(".figure")


def fact(page, title):
    """One of a session's details or settings."""
    return page.locator(".facts > div", has=page.get_by_text(title, exact=True)).locator("dd")


def row_names(scope):
    return scope.get_by_role("rowheader")


def tick(page, row):
    """Tick a row of the table of values, and return where the difference is given."""
    page.get_by_role("checkbox", name=f"Compare {row}", exact=True).click()
    return card(page, "Difference").get_by_role("status")


def wait_for_polls(page, count, ending):
    """Until the page has been answered so many more times at an address with this ending."""
    for _ in range(count):
        page.wait_for_event("response", lambda response: response.url.endswith(ending))


def predict(page, text):
    box = card(page, "Predict")
    box.get_by_role("textbox").fill(text)
    button(box, "Predict").click()
    return box.get_by_role("status")


def tab_to(page, target):
    expect(target).to_be_visible()
    for _ in range(40):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    raise AssertionError(f"Tab never reaches {target}")


def one_step_episodes(session, rewards, repeats=1):
    """Make a table whose states are each worth exactly their one reward."""
    session.create(features="table", algorithm="lstd")
    states = list(rewards) * repeats
    batch = {
        "obs": states,
        "reward": [rewards[state] for state in states],
        "terminated": [True] * len(states),
    }
    session.send(batch).raise_for_status()
    return session


def coins(session, heads):
    """Make a table whose states each pay 1 on so many of their 1,000 visits, and else 0."""
    session.create(features="table", algorithm="lstd")
    rows = [(state, int(n < count)) for state, count in heads.items() for n in range(1000)]
    random.Random(0).shuffle(rows)
    session.send([{"obs": s, "reward": r, "done": True} for s, r in rows]).raise_for_status()
    return session


def pixels_of(chart, colour):
    """How many of a chart's pixels have exactly this RGB colour."""
    return chart.locator("canvas").evaluate(
        """(canvas, colour) => {
            const { width, height } = canvas;
            const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
            let found = 0;
            for (let i = 0; i < data.length; i += 4) {
                found += [...colour, 255].every((channel, j) => data[i + j] === channel);
            }
            return found;
        }""",
        colour,
    )


def choose(page, name, content):
    file = {"name": name, "mimeType": "application/octet-stream", "buffer": content}
    page.locator("#log-file").set_input_files(file)
