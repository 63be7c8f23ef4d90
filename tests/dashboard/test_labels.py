"""Labels, fields and actions whose names could break the page or pass for one another."""

import pytest
from playwright.sync_api import expect

from tests.dashboard.support import (
    MARKUP,
    button,
    card,
    fact,
    one_step_episodes,
    predict,
    row_names,
    tick,
    visit,
)

LONG = "W" * 255
SHOWN = {
    MARKUP: MARKUP,
    "\"'`${x}\\": "\"'`${x}\\",
    "__proto__": "__proto__",
    "a": "a",
    "a ": "“a ”",
    "a  b": "a  b",
    "a\u00a0b": "a‹U+00A0›b",
    "a\nb": "a‹U+000A›b",
    " ": "“ ”",
    "\u200b": "‹U+200B›",
    "\u3164": "‹U+3164›",
    "\u202eevil": "‹U+202E›evil",
    "שלום": "שלום",
    "👩\u200d👧": "👩\u200d👧",
    f"{LONG}1": f"{LONG[:32]}…{LONG[:31]}1",
    f"{LONG}2": f"{LONG[:32]}…{LONG[:31]}2",
}


def assert_unharmed(page):
    expect(page.locator("main img")).to_have_count(0)
    for width in 320, 1280:
        page.set_viewport_size({"width": width, "height": 900})
        page.wait_for_function(f"() => document.documentElement.scrollWidth <= {width}")
    hidden = "all => all.filter(box => box.scrollWidth > box.clientWidth).length"
    assert page.locator(".scroll").evaluate_all(hidden) == 0


def test_each_state_looks_different_and_is_sent_back_exactly(page, session):
    visit(page, one_step_episodes(session, {label: -i for i, label in enumerate(SHOWN)}))
    labels = row_names(card(page, "State values"))
    expect(labels).to_have_count(len(SHOWN))
    assert labels.all_inner_texts() == list(SHOWN.values())

    tick(page, "a")
    expect(tick(page, "a‹U+000A›b")).to_contain_text("a is 4.000 above a‹U+000A›b")
    expect(tick(page, f"{LONG}2")).to_contain_text(f"a is 12.00 above {LONG}2")
    expect(predict(page, "a ")).to_contain_text("−4.000")
    expect(predict(page, "never seen")).to_contain_text("has not been seen")
    assert_unharmed(page)
    page.get_by_role("searchbox").fill('"alert(1)"><b>bold</b> &')
    expect(labels).to_have_text([MARKUP])


@pytest.mark.parametrize("kind", ["table", "record"])
def test_actions_and_fields_with_such_names(page, session, kind):
    names = [name for name in SHOWN if name.strip()]
    obs = f"{LONG}s"
    features = {"kind": kind}
    if kind == "record":
        fields = [MARKUP, "__proto__", "\u202eevil", "W" * 100]
        obs, features["fields"] = dict.fromkeys(fields, obs), dict.fromkeys(fields, "category")
    session.create(features=features, algorithm="lstd", actions=names)
    rows = [{"obs": obs, "action": name, "reward": i, "done": 1} for i, name in enumerate(names)]
    session.send(rows).raise_for_status()
    visit(page, session)

    panel = card(page, "Predict")
    expect(panel.get_by_role("textbox")).to_have_count(4 if kind == "record" else 1)
    for box in panel.get_by_role("textbox").all():
        box.fill(f"{LONG}s")
    button(panel, "Predict").click()
    expect(row_names(panel)).to_have_count(len(names))
    assert row_names(panel).all_inner_texts() == [SHOWN[name] for name in names]
    values = map(float, panel.locator(".value").all_inner_texts())
    assert list(values) == pytest.approx(range(len(names)), abs=0.01)
    page.get_by_text("Settings", exact=True).click()
    expect(fact(page, "actions")).to_contain_text(MARKUP)
    assert_unharmed(page)
    assert "\u202e" not in page.locator("main").inner_text()
