"""What machines and orchestrators do to a server before it starts."""

import os
import re
import subprocess
import sys

import numba
import pytest
from pydantic import ValidationError

from tdserve.api.settings import Settings
from tdserve.kernels.compiled import kernel
from tests.conftest import ROOT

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


def test_a_damaged_kernel_cache_is_compiled_again_and_mended(tmp_path, monkeypatch):
    def start():
        """What a kernel answers that has only the disk to go by, and whether it was loaded."""

        @kernel
        def doubled(number):
            return 2 * number

        return doubled(21), bool(doubled.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert start() == (42, False)
    for pattern, damage in (
        ("*.nbi", "emptied"),
        ("*.nbi", "cut"),
        ("*.nbc", "emptied"),
        ("*.nbc", "holed"),
    ):
        [file] = tmp_path.rglob(pattern)
        file.write_bytes(DAMAGE[damage](file.read_bytes()))
        assert start() == (42, False), (pattern, damage)
    assert start() == (42, True)
