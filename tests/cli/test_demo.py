import re
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest

from tdserve.cli.example import DISCOUNT, RandomChain
from tdserve_client import Client
from tests.cli.program import output, tdserve
from tests.client.proxy import dead_url
from tests.support.server import COMMAND, clean_environment


def errors_after(text, transitions):
    return [float(cell) for cell in re.search(rf"\n +{transitions:,} (.*)", text)[1].split()]


def test_the_exact_answer_is_what_a_long_path_supports():
    chain = RandomChain(3)
    obs, reward, next_obs = chain.walk(300_000)
    fitted = np.linalg.solve(obs.T @ (obs - DISCOUNT * next_obs), obs.T @ reward)
    assert chain.error(fitted) < 0.005
    direction = np.array([1.0, -2.0, 0.5])
    measured = np.linalg.norm(obs @ direction) / np.linalg.norm(obs @ chain.exact)
    assert chain.error(chain.exact + direction) == pytest.approx(measured, rel=0.01)
    np.testing.assert_array_equal(chain.walk(1).obs[0], next_obs[-1])


def test_on_a_running_server_it_touches_only_its_own_sessions(start_server):
    server = start_server()
    with Client(server.url, key="") as client:
        for name in ("demo", "demo-td"):
            client.create(name, discount=0.9, features=3, algorithm="td")
        before = client.sessions()
        text = output(tdserve("demo", "--once", url=server.url))
        assert client.sessions() == before
        assert max(errors_after(text, 100_000)) < 0.03 < max(errors_after(text, 100))

        output(tdserve("demo", "--once", "--keep", url=server.url))
        kept = {s.config["algorithm"]: s.transitions for s in client.sessions() if s not in before}
        assert kept == {"td": 100_000, "averaged_td": 100_000, "ctd": 100_000}


def test_once_with_no_server(tmp_path):
    settings = {"TDSERVE_DATABASE": tmp_path / "mine.db", "TDSERVE_API_KEY": "mine"}
    with dead_url() as url:
        text = output(tdserve("demo", "--once", url=url, TMPDIR=tmp_path, **settings))
    assert len(errors_after(text, 100_000)) == 3
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP], ids=str)
def test_it_streams_until_stopped_and_leaves_nothing(tmp_path, stop):
    def default_signals():  # a runner under nohup would pass on its deafness
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    with (
        dead_url() as url,
        subprocess.Popen(
            [*COMMAND, "demo", "--url", url],
            env=clean_environment(TMPDIR=tmp_path),
            stdout=subprocess.PIPE,
            text=True,
            preexec_fn=default_signals,
        ) as demo,
    ):
        try:
            dashboard = next(line for line in demo.stdout if line.startswith("Dashboard: "))
            (server,) = psutil.Process(demo.pid).children()
            with Client(dashboard.split()[1], key="") as client:
                deadline = time.monotonic() + 60
                while min(session.transitions for session in client.sessions()) <= 100_000:
                    assert time.monotonic() < deadline
                    time.sleep(0.05)
        finally:
            demo.send_signal(stop)
        assert demo.wait(60) == 0
    assert not server.is_running()
    assert list(tmp_path.iterdir()) == []
