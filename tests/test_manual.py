"""The examples work as pasted, and the links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.support.decisions import frozen_lake
from tests.support.server import clean_environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A refused request must fail the script, and loopback must not go through a proxy.
PRELUDE = 'curl() { command curl --silent --fail-with-body --noproxy "*" "$@"; }\n'


def run_examples(page, server, folder, namespace=None):
    """Run a page's blocks in order, Python in one namespace, and return what the shell printed."""
    text = page.read_text().replace("http://127.0.0.1:8000", server.url)
    environment = clean_environment(TDSERVE_URL=server.url)
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    namespace, printed = {} if namespace is None else namespace, ""
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, namespace)
        elif not code.startswith("make run"):
            command = ["bash", "-ec", PRELUDE + code]
            ended = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, text=True
            )
            assert ended.returncode == 0, ended.stdout + ended.stderr
            printed += ended.stdout
    return printed


def test_the_readme(start_server, tmp_path, capsys):
    assert '{"state":"goal","value":10.0' in run_examples(PAGES[0], start_server(), tmp_path)
    numbers, status = capsys.readouterr().out.splitlines()
    value, lower, upper = map(float, re.findall(r"[\d.]+", numbers))
    assert (value, status) == (pytest.approx(5, abs=0.05), "converged")
    assert lower < 5 < upper


def test_the_tutorial(start_server, tmp_path):
    printed = run_examples(ROOT / "docs" / "tutorial.md", start_server(), tmp_path)
    assert "status: converged" in printed
    for page, value in ("checkout", 20), ("home", 10), ("search", 10):
        assert re.search(rf"^{page} +{value}\b", printed, re.MULTILINE)


def test_the_page_on_drift(start_server, tmp_path, capsys):
    run_examples(ROOT / "docs" / "drift.md", start_server(), tmp_path)
    stale, warning, recent, silence = capsys.readouterr().out.splitlines()
    value = 1.5 + 0.9 * 0.75 / (1 - 0.9)
    assert float(stale.split()[2]) < 0.9 * value
    assert re.search(r"near transition (28|29|30|31),\d{3}", warning)
    assert float(recent.split()[0]) < value < float(recent.split()[2])
    assert silence == ""


def test_the_page_on_episodes(start_server, tmp_path, capsys):
    run_examples(ROOT / "docs" / "episodes.md", start_server(), tmp_path)
    ad, _, _, warning, lift = capsys.readouterr().out.splitlines()
    assert ad == "ad 0.4 0.1"
    assert "'ad' is valued at 0.4" in warning
    _, lower, upper = map(float, lift.split())
    assert 0.55 < lower < 0.6 < upper < 0.65


def test_the_page_on_other_policies_reaches_frozen_lakes_best_value(start_server, tmp_path, capsys):
    names = {}
    run_examples(ROOT / "docs" / "off-policy.md", start_server(), tmp_path, names)
    best, squares = frozen_lake()
    found = best.with_(wants=np.eye(4)[names["policy"][squares]])
    assert 0 < names["turn"] < 9
    assert found.values[0] >= 0.95 * best.values[0]
    lead = found.action_values[squares.index(4)] @ [1, 0, -1, 0]
    lines = capsys.readouterr().out.splitlines()
    for line, truth in zip(lines, [found.values[0], lead, found.values[0]], strict=True):
        lower, upper = map(float, re.findall(r"-?\d\.\d+", line))
        assert lower < truth < upper < lower + 0.25


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
