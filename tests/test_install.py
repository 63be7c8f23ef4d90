"""The package works away from the checkout."""

import shutil
import subprocess
import sys
import sysconfig

import pytest

import tdserve
from tests.conftest import ROOT
from tests.support.requests import ONE, Remote
from tests.support.server import Server, clean_environment

PACKAGES = [ROOT / "service" / "tdserve", ROOT / "clients" / "python" / "tdserve_client"]
AWAY = {"PYTHONPATH": ""}


def run(*command, **options):
    environment = clean_environment(**AWAY)
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(source, environment):
    """Returns the new environment's site-packages."""
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    run(sys.executable, "-m", "pip", "--python", environment, "install", "--no-deps", source)
    (site,) = environment.glob("lib/*/site-packages")
    return site


def files_in(package):
    files = [file.relative_to(package) for file in package.rglob("[!.]*") if file.is_file()]
    return {file for file in files if "__pycache__" not in file.parts}


@pytest.fixture
def repository(tmp_path):
    """One of its own, since this copy may have no history, or changes that are not in it."""
    git = ["git", f"--git-dir={tmp_path / 'tdserve.git'}", f"--work-tree={ROOT}"]
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run("git", "init", "--bare", tmp_path / "tdserve.git")
    run(*git, "add", "pyproject.toml", "README.md", "LICENSE", *PACKAGES, cwd=ROOT)
    run(*git, *author, "commit", "--no-gpg-sign", "--no-verify", "--message=All", cwd=ROOT)
    return tmp_path / "tdserve.git"


def test_an_install_from_git_has_every_file(repository, tmp_path):
    site = install(f"git+{repository.as_uri()}", tmp_path / "venv")
    for package in PACKAGES:
        assert files_in(site / package.name) == files_in(package)


def test_a_wheel_that_is_built_from_the_sdist_serves(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    environment = tmp_path / "venv"
    site = install(tmp_path / f"tdserve-{tdserve.__version__}-py3-none-any.whl", environment)
    for package in PACKAGES:
        assert files_in(site / package.name) == files_in(package)

    # Borrow the dependencies. The .pth files among them, which lead to the checkout, are not read.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    # Borrow the kernels too, which saves a minute. They are keyed on their sources' contents.
    for kernel in PACKAGES[0].rglob("__pycache__/*.nb[ci]"):
        shutil.copy(kernel, site / kernel.relative_to(PACKAGES[0].parent))
    code = "import tdserve, tdserve_client; print(tdserve.__file__, tdserve_client.__file__)"
    assert run(environment / "bin" / "python", "-c", code, cwd=tmp_path).count(str(site)) == 2

    database = tmp_path / "data" / "tdserve.db"
    with Server(database, command=[environment / "bin" / "tdserve"], env=AWAY) as server:
        assert Remote(server.http, "s").create().send(ONE).json()["transitions"] == 1
        assert "<html" in server.http.get("/").text
        assert str(database) in server.output
