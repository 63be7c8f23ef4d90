"""The client as its users install and type-check it."""

import re
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.support.server import clean_environment

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "clients" / "python"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def examples(page, url):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    return code.replace("http://127.0.0.1:8000", url)


def test_the_wheel_works_alone(tmp_path, server):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, PACKAGE)
    (wheel,) = tmp_path.glob("tdserve_client-*.whl")
    venv.create(tmp_path / "env", symlinks=True, with_pip=True)
    python = tmp_path / "env" / "bin" / "python"
    pip = (python, "-m", "pip")
    run(*pip, "install", "--no-compile", wheel)

    installed = {
        line.split("==")[0].lower() for line in run(*pip, "list", "--format=freeze").split()
    }
    assert not installed & {"tdserve", "fastapi", "numba", "pyarrow", "pydantic", "gymnasium"}
    assert list(tmp_path.glob("env/lib/*/site-packages/tdserve_client/py.typed"))
    readme = examples(PACKAGE / "README.md", server.url)
    assert run(python, "-I", "-c", readme, env=clean_environment()) == "[1. 1.]\n"


def test_a_type_checker_tells_the_clients_apart(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "use.py").write_text("""
from typing import assert_type
from tdserve_client import AsyncClient, AsyncSession, Client, Receipt, Session

async def use(blocking: Client, awaited: AsyncClient) -> None:
    assert_type(blocking.create("a", discount=1, features=3), Session)
    assert_type(await awaited.create("a", discount=1, features=3), AsyncSession)
    assert_type(blocking.session("a").send([1], 1, [2]), Receipt)
    assert_type((await awaited.session("a").diagnostics()).status, str)
    blocking.session("a").values(sort=1)  # type: ignore[arg-type]
""")
    mypy = (sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "use.py")
    assert "Success" in run(*mypy, cwd=tmp_path, env=clean_environment(MYPYPATH=PACKAGE))
