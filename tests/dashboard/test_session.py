import re

import pytest
from playwright.sync_api import expect

from tests.dashboard.support import (
    GREEN,
    MARKUP,
    button,
    card,
    fact,
    figure,
    one_step_episodes,
    pixels_of,
    predict,
    row_names,
    visit,
    wait_for_polls,
)
from tests.support.requests import ONE, Remote, random_batch


def test_figures_follow_the_session_and_leave_typing_alone(page, session):
    visit(page, session.create())
    box = card(page, "Predict").get_by_role("textbox")
    box.fill("1, 0")
    expect(card(page, "TD error")).to_contain_text("too little data")

    session.send(random_batch(3000))
    expect(figure(page, "Transitions")).to_have_text("3,000")
    diagnostics = session.get("/diagnostics").json()
    shown = float(figure(page, "Sampling error").inner_text().removesuffix("%"))
    assert shown == pytest.approx(100 * diagnostics["sampling_error"], rel=0.005)
    for title in ("TD error", "Distance to the fixed point"):
        expect(card(page, title).locator("canvas")).to_be_visible()
        expect(card(page, title)).to_contain_text("at 3,000 transitions")
    estimates = card(page, "Weights θ").locator("td:first-of-type")
    expect(estimates.first).not_to_have_text("0")
    weights = [float(text.replace("−", "-")) for text in estimates.all_inner_texts()]
    assert weights == pytest.approx(session.theta()["theta"], rel=0.005)
    expect(box).to_be_focused()
    expect(box).to_have_value("1, 0")


def test_ctd_shows_how_full_its_epoch_is(page, session):
    session.create(algorithm="ctd", step_size=0.1, epoch_length=100).send(random_batch(230))
    visit(page, session)
    expect(figure(page, "Epoch")).to_have_text("3")
    expect(page.get_by_text("30 of 100 buffered")).to_be_visible()
    expect(page.get_by_role("progressbar")).to_have_js_property("position", 0.3)


def test_a_diverging_session_says_why_and_still_draws(page, session):
    session.create(discount=0.99, features=1, algorithm="td", step_size=0.1, initial_theta=[1])
    session.send({"obs": [[1]] * 3000, "reward": [0] * 3000, "next_obs": [[2]] * 3000})
    visit(page, session)
    expect(page.locator(".headline")).to_contain_text("Diverging")
    warning = session.get("/diagnostics").json()["warnings"][0]
    expect(page.locator(".notice")).to_contain_text([warning["message"]])
    # Each transition multiplies θ by 1 + 0.1 × 0.98, and 1.098³⁰⁰⁰ = 6.41 × 10¹²¹.
    expect(card(page, "Weights θ")).to_contain_text("6.41e121")
    expect(card(page, "TD error").locator("canvas")).to_be_visible()


def test_a_record_has_labelled_weights_and_a_box_for_each_field(page, session):
    fields = {"plan": "category", MARKUP: "number"}
    session.create(algorithm="lstd", features={"kind": "record", "fields": fields})
    plans, seats = ["free", "free", "paid"], [1, 2, 1]
    session.send({"plan": plans, MARKUP: seats, "reward": [3, 5, 13], "done": [1] * 3})
    visit(page, session)
    labels = ["constant", MARKUP, "plan=free", "plan=paid"]
    expect(row_names(card(page, "Weights θ"))).to_have_text(labels)
    expect(page.get_by_text("Record of 2 fields")).to_be_visible()
    expect(card(page, "Details")).to_contain_text("features.fields.plan")
    panel = card(page, "Predict")
    for plan, count, answer in [
        ("paid", "2", "15.0"),
        ("gold", "2", "has not been seen"),
        ("paid", "two", "not a finite number"),
    ]:
        panel.get_by_label("plan").fill(plan)
        panel.get_by_label(MARKUP).fill(count)
        button(panel, "Predict").click()
        expect(panel).to_contain_text(answer)


def test_a_vector_with_names_is_typed_by_name(page, session):
    session.create(algorithm="lstd", features={"kind": "vector", "size": 2, "names": ["b", "a"]})
    session.send({"obs": [[1, 0], [0, 1]], "reward": [2, 30], "done": [1, 1]})
    visit(page, session)
    expect(row_names(card(page, "Weights θ"))).to_have_text(["b", "a"])
    panel = card(page, "Predict")
    panel.get_by_label("a", exact=True).fill("1")
    panel.get_by_label("b", exact=True).fill("2")
    button(panel, "Predict").click()
    expect(panel).to_contain_text("34.0")


def test_a_session_that_forgets_charts_its_mean_value_through_zero(page, session):
    session.create(features="table", algorithm="lstd", half_life=100)
    session.send({"obs": ["a"] * 4096, "reward": [3] * 2048 + [-5] * 2048, "done": [1] * 4096})
    visit(page, session)
    expect(page.locator(".subtitle")).to_contain_text("Half-life 100 transitions")
    expect(fact(page, "Half-life")).to_have_text("100 transitions")
    expect(fact(page, "Effective transitions")).to_have_text("289")
    chart = card(page, "Mean value")
    expect(chart.locator(".legend b")).to_have_text(f"−{-session.theta()['theta'][0]:.2f}")
    assert pixels_of(chart, GREEN) > 100
    for _ in range(8):  # The history has eight points for each doubling.
        chart.get_by_role("img").press("ArrowLeft")
    expect(chart.locator(".legend b")).to_have_text("3.00")


def test_any_mean_values_are_drawn(page, session):
    history = {"points": []}
    page.route("**/history", lambda route: route.fulfill(json=history))
    visit(page, session.create())
    chart = card(page, "Mean value")
    for values in [None, -2, None, -1], [0, 0], [7, 7], [-1.7e308, 1.7e308]:
        history["points"] = [{"transitions": n + 1, "mean_value": v} for n, v in enumerate(values)]
        sent = session.send(random_batch(len(values))).json()["transitions"]
        expect(chart).to_contain_text(f"at {sent} transitions")
        assert pixels_of(chart, GREEN) > 20, values
    expect(card(page, "Details")).not_to_contain_text(re.compile("Half-life|Effective"))


def test_episodes_show_only_where_there_are_some(page, session):
    settings = {"trace_decay": 0.8, "period": "1d", "episode_timeout": "30d"}
    session.create(features="table", algorithm="td", statistics=False, **settings)
    visit(page, session)
    expect(page.locator(".subtitle span")).to_contain_text(
        ["TD (λ = 0.8)", "Discount 0.9 per 1d", "Episode timeout 30d"]
    )
    expect(fact(page, "trace_decay")).to_have_text("0.8")
    expect(card(page, "Details")).not_to_contain_text(re.compile("Open|cut short|Gap"))

    # These complete no transition, and the page must notice them all the same.
    events = {"episode": [1, 2, 3], "obs": ["home"] * 3, "reward": [0] * 3, "time": [0] * 3}
    session.post("/events", events).raise_for_status()
    expect(fact(page, "Open episodes")).to_have_text("3")
    session.post("/events", events | {"time": [1] * 3}).raise_for_status()
    expect(row_names(card(page, "State values"))).to_have_text(["home"])
    expect(card(page, "State values")).not_to_contain_text("Observed")


def test_episodes_past_the_limit_are_counted(page, start_server, name):
    server = start_server(env={"TDSERVE_MAX_OPEN_EPISODES": 2})
    session = Remote(server.http, name).create(features="table")
    session.post("/events", {"episode": [1, 2, 3, 4, 5], "obs": ["a"] * 5, "reward": [0] * 5})
    visit(page, session)
    expect(fact(page, "Open episodes")).to_have_text("2")
    expect(fact(page, "Episodes cut short")).to_have_text("3")
    expect(page.locator(".notice")).to_contain_text(["Some episodes were cut short"])


def test_a_million_weights_are_read_a_page_at_a_time(page, session, requested):
    session.create(features={"kind": "sparse", "size": 10**6}, algorithm="td", step_size=0.5)
    session.send({"obs": {"indices": [999_990]}, "reward": 8, "terminated": True})
    visit(page, session)
    weights = card(page, "Weights θ")
    expect(weights).to_contain_text("1–25 of 1,000,000")
    expect(card(page, "Norm of θ").locator("canvas")).to_be_visible()
    for feature in ("999990", "5000000"):
        weights.get_by_role("spinbutton").fill(feature)
        expect(weights.get_by_role("row", name="999990")).to_contain_text("4.000")
    expect(predict(page, "3, 999990: 0.5")).to_contain_text("2.000")
    assert {url.rpartition("&")[2] for url in requested if "/theta" in url} == {"limit=25"}


def test_predict_reads_numbers_and_explains_what_it_cannot(page, session):
    visit(page, session.create(initial_theta=[1, 10, 100]))
    expect(predict(page, "[1, 2, -3]")).to_contain_text("−279.0")
    expect(predict(page, "1 0.5 0")).to_contain_text("6.000")
    expect(predict(page, "1, <b>x</b>, 3")).to_contain_text("“<b>x</b>” is not a finite number")
    refusal = session.post("/predict", {"obs": [[1, 2]]}).json()["detail"]
    expect(predict(page, "1, 2")).to_have_text(refusal)


def test_a_name_is_followed_through_deletion_and_another_kind(page, session):
    visit(page, session)
    expect(page.locator(".headline")).to_contain_text("Not found")
    session.create().send(ONE)
    expect(card(page, "Weights θ")).to_be_visible()
    session.http.delete(session.path)
    one_step_episodes(session, {"only": 1})
    expect(row_names(card(page, "State values"))).to_have_text(["only"])
    expect(card(page, "Weights θ")).to_be_hidden()


def test_leaving_a_session_ends_its_requests(page, session, requested):
    visit(page, session.create())
    expect(row_names(card(page, "Weights θ"))).to_have_count(3)
    page.get_by_role("link", name="Sessions").click()
    expect(page.get_by_role("searchbox")).to_be_visible()
    before = len(requested)
    wait_for_polls(page, 3, "after=")
    assert [url for url in requested[before:] if url.endswith(session.path)] == []
