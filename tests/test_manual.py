"""The examples work as pasted and give the right answers, and the pages hold together."""

import re
from typing import get_args

import numpy as np
import pytest
import typer

from tdserve.cli.main import app
from tdserve.learning.diagnostics.report import WarningCode
from tdserve_client import Client
from tests.conftest import ROOT
from tests.support.decisions import frozen_lake
from tests.support.manual import blocks, follow, shows
from tests.support.server import ForkedServer

README, DOCS = ROOT / "README.md", ROOT / "docs"
CONTENTS = re.findall(r"\(docs/([\w-]+\.md)\)", README.read_text().partition("## Manual")[2])
PAGES = [README, *(DOCS / name for name in CONTENTS), ROOT / "clients" / "python" / "README.md"]
FOR_USERS = [page for page in PAGES if page.name != "architecture.md"]
# Its commands start servers and containers of their own; tests/deploy runs some of them.
WITH_EXAMPLES = [page for page in FOR_USERS if page.name != "operations.md"]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture(scope="module")
def reader(new_database):
    """The client of a server that has only the manual's sessions."""
    with ForkedServer(new_database()) as server, Client(server.url, key="") as client:
        yield client


@pytest.fixture(scope="module")
def followed(reader, tmp_path_factory):
    """Every page, in the README's order, on one server and in one folder."""
    folder = tmp_path_factory.mktemp("manual")
    return {page: follow(page, reader.url, folder) for page in WITH_EXAMPLES}


@pytest.fixture
def session(reader, followed):
    return reader.session


def assert_values(session, truths, within):
    """The values are near the truths, and their intervals hold them."""
    rows = {(r.state, r.action) if r.action else r.state: r for r in session.values().states}
    assert {key: row.value for key, row in rows.items()} == pytest.approx(truths, rel=within)
    for key, row in rows.items():
        assert row.lower - 1e-9 <= truths[key] <= row.upper + 1e-9


def warnings_of(session):
    return [notice.code for notice in session.diagnostics().warnings]


@each([page for page in WITH_EXAMPLES if blocks(page, "text")])
def test_the_output_shown_is_the_real_one(page, followed):
    for _, excerpt in blocks(page, "text"):
        assert shows(followed[page].printed, excerpt), followed[page].printed


def test_the_readme(session, followed):
    basic, pro = 10 / (1 - 0.8), 30 / (1 - 0.8)
    truths = {"basic": basic, "pro": pro, "Pro": pro, "trial": 0.8 * (basic + pro) / 2}
    assert_values(session("plans"), truths, within=0.04)
    assert warnings_of(session("plans")) == ["similar_labels"]
    upgrade = followed[README].names["upgrade"]
    assert 85 < upgrade.lower < pro - basic < upgrade.upper < 115


def test_the_tutorial(followed):
    """Its own Python holds the values to their truths."""
    assert "converged" in followed[DOCS / "tutorial.md"].printed


def test_the_recipe_for_customer_value(session):
    # The mean of 0.999 ** gap, over exponential gaps of 30 days.
    wait = 1 / (1 - 30 * np.log(0.999))
    repeat = 50 / (1 - 0.8 * wait)
    assert_values(session("customers"), {"first": 50 + 0.4 * wait * repeat, "repeat": repeat}, 0.02)
    assert warnings_of(session("customers")) == []


def test_the_recipe_for_a_funnel(session):
    # cart = 0.5 + 0.25 product, product = 0.4 cart, and home = 0.5 product.
    truths = {"home": 1 / 9, "product": 2 / 9, "cart": 5 / 9, "paid": 1}
    assert_values(session("funnel"), truths, within=0.02)
    step = session("funnel").aggregate(["cart", "product"], [1, -1])
    assert step.lower < 1 / 3 < step.upper
    assert warnings_of(session("funnel")) == []


def test_the_recipe_for_remaining_life(session):
    # Cycles come at 100 to a unit of wear. Wear is uniform, so noise draws the best line to ½.
    wear, precision = np.array([0.2, 0.5, 0.8]), (20 / 1) ** 2 + (3 / 0.2) ** 2
    truths = 1 + 100 * (0.5 - (wear - 0.5) * precision / (precision + 12))
    answer = session("pumps").predict({"heat": 60 + 20 * wear, "shake": 2 + 3 * wear})
    assert answer.values == pytest.approx(truths, abs=1)
    assert (answer.lower < truths).all()
    assert (truths < answer.upper).all()
    assert warnings_of(session("pumps")) == []


def test_the_recipe_for_a_new_policy(session):
    # keen = 10 + 0.8 keen + 0.2 idle, and idle = 4 + 0.4 keen + 0.4 idle.
    keen, idle = 170, 120
    truths = {
        ("keen", "wait"): keen,
        ("keen", "offer"): keen - 6,
        ("idle", "wait"): 10 + 0.5 * idle,
        ("idle", "offer"): idle,
    }
    assert_values(session("offers"), truths, within=0.04)
    assert warnings_of(session("offers")) == []


def test_the_page_on_drift(followed):
    stale, warning, recent, silence = followed[DOCS / "drift.md"].printed.splitlines()
    value = 1.5 + 0.9 * 0.75 / (1 - 0.9)
    assert float(stale.split()[2]) < 0.9 * value
    assert re.search(r"near transition (28|29|30|31),\d{3}", warning)
    assert float(recent.split()[0]) < value < float(recent.split()[2])
    assert silence == ""


def test_the_page_on_episodes(followed):
    ad, _, _, warning, lift = followed[DOCS / "episodes.md"].printed.splitlines()
    assert ad == "ad 0.4 0.1"
    assert "'ad' is valued at 0.4" in warning
    _, lower, upper = map(float, lift.split())
    assert 0.55 < lower < 0.6 < upper < 0.65


def test_the_page_on_other_policies_reaches_frozen_lakes_best_value(followed):
    printed, names = followed[DOCS / "off-policy.md"]
    best, squares = frozen_lake()
    found = best.with_(wants=np.eye(4)[names["policy"][squares]])
    assert 0 < names["turn"] < 9
    assert found.values[0] >= 0.95 * best.values[0]
    lead = found.action_values[squares.index(4)] @ [1, 0, -1, 0]
    truths = [found.values[0], lead, found.values[0]]
    for line, truth in zip(printed.splitlines(), truths, strict=True):
        lower, upper = map(float, re.findall(r"-?\d\.\d+", line))
        assert lower < truth < upper < lower + 0.25


def test_the_page_on_the_client(session):
    for name, count in {"demo": 10_003, "demo-copy": 10_001, "store": 4, "lake": 1000}.items():
        assert session(name).info().transitions == count
    assert session("orders").predict({"lines": 2, "country": "DE"}).values == pytest.approx([7])
    lead = session("leads").aggregate(["lead"] * 2, [1, -1], action=["call", "wait"])
    assert lead.value == pytest.approx(6 - 1)


def test_the_small_files(session):
    assert session("maze").predict(["start"]).values == pytest.approx([0.9 * 10])
    coupons = session("coupons").predict(["new", "new"], action=["coupon", "none"])
    assert coupons.values == pytest.approx([(4 + 6) / 2, 2])


def test_the_readme_lists_every_page_once():
    assert sorted(CONTENTS) == sorted(page.name for page in DOCS.glob("*.md"))


def test_every_warning_is_explained():
    table = (DOCS / "choosing.md").read_text().partition("## Warnings")[2].partition("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)) == {
        "code",
        *get_args(WarningCode),
    }


def test_the_options_of_push_are_those_on_its_page():
    push = typer.main.get_command(app).commands["push"]
    options = {name for option in push.params for name in option.opts if name.startswith("--")}
    assert set(re.findall(r"(?<![\w-])--\w[\w-]*", (DOCS / "push.md").read_text())) == options


@each(FOR_USERS)
def test_no_page_for_users_cites_the_data_that_a_clone_lacks(page):
    assert not re.search(r"\.\./shared|shared/data", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
