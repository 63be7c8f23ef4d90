"""The package works away from the checkout."""

import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.conftest import ROOT
from tests.support.requests import ONE, Remote
from tests.support.server import Server


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def from_wheel(folder):
    run(sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT)
    return next((folder / "dist").glob("*.whl"))


def from_git(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git repository")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_an_installed_copy_serves(tmp_path, source):
    environment = tmp_path / "venv"
    python = environment / "bin" / "python"
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", source(tmp_path))
    # Borrow the dependencies. The .pth files among them, which lead to the checkout, are not read.
    (site,) = environment.glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    found = run(python, "-c", "import tdserve_client as c; print(c.__file__)", cwd=tmp_path)
    assert Path(found).is_relative_to(site)

    with Server(
        tmp_path / "data" / "tdserve.db", command=[environment / "bin" / "tdserve"]
    ) as server:
        assert Remote(server.http, "s").create().send(ONE).json()["transitions"] == 1
        assert "<html" in server.http.get("/").text
        assert str(tmp_path / "data" / "tdserve.db") in server.output
