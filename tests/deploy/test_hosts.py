"""What machines and orchestrators do to a server before it starts."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import ValidationError

from tdserve.api.settings import Settings
from tests.conftest import ROOT

ONE_KERNEL = """
from scipy.sparse import eye_array
from tdserve.learning.statistics.solvers import graphs

print(graphs.by_breadth(eye_array(3, format="csr")), sum(graphs._spread.stats.cache_hits.values()))
"""
DAMAGE = {
    "emptied": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "holed": lambda data: data[: len(data) // 4] + bytes(64) + data[len(data) // 4 + 64 :],
}


def test_the_address_that_kubernetes_injects_is_no_port(monkeypatch):
    monkeypatch.setenv("TDSERVE_PORT", "tcp://10.96.0.17:80")
    assert (Settings().port, Settings(port=9000).port) == (8000, 9000)
    monkeypatch.setenv("TDSERVE_PORT", "http://eighty")
    with pytest.raises(ValidationError):
        Settings()


@pytest.mark.parametrize(("given", "port"), [("tcp://10.96.0.17:80", 8000), ("", 8000), ("81", 81)])
def test_the_images_health_check_agrees(given, port):
    program = re.search(r'"(import http.client.*?)"\]', (ROOT / "Dockerfile").read_text(), re.S)[1]
    unsent = program.replace("\\\n", "").partition("c.request")[0] + "print(c.port)"
    env = os.environ | {"TDSERVE_PORT": given}
    assert int(subprocess.check_output([sys.executable, "-c", unsent], env=env)) == port


def test_a_damaged_kernel_cache_is_compiled_again_and_mended(tmp_path):
    def start():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", ONE_KERNEL], env=env, text=True)

    assert start() == "[2 1 0] 0\n"
    for pattern, damage in (
        ("*.nbi", "emptied"),
        ("*.nbi", "cut"),
        ("*.nbc", "emptied"),
        ("*.nbc", "holed"),
    ):
        [file] = Path(tmp_path).rglob(pattern)
        file.write_bytes(DAMAGE[damage](file.read_bytes()))
        assert start() == "[2 1 0] 0\n", (pattern, damage)
    assert start() == "[2 1 0] 1\n"
