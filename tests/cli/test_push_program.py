"""`tdserve push` as a process: real files, pipes and terminals."""

import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tdserve_client import Client
from tests.cli.program import complaint, output, tdserve
from tests.client.proxy import dead_url
from tests.support.server import COMMAND, clean_environment


def test_baseball_gives_the_run_expectancies(server, name, shared_data):
    folder = shared_data / "baseball-2016"
    path = folder / "transitions.csv"
    done = tdserve("push", name, path, "--discount", 1, url=server.url, afresh=True)
    assert "Pushed 189,735 transitions" in output(done)
    reference = pd.read_csv(folder / "reference.csv", dtype={"state": str})
    with Client(server.url) as client:
        values = client.session(name).predict(list(reference.state)).values
    np.testing.assert_allclose(values, reference.computed_td0_fixed_point, atol=0.1)


def test_tiles_on_a_sensor_log_beat_a_constant(server, name, shared_data):
    path = shared_data / "machine-temperature" / "readings.csv"
    flags = ["--obs", "value", "--reward", "value", "--features", "tiles", "--discount", 0.9]
    assert "Pushed 22,694" in output(tdserve("push", name, path, *flags, url=server.url))
    readings = pd.read_csv(path).value.to_numpy()
    returns = lfilter([1], [1, -0.9], readings[::-1])[::-1][:-200]
    with Client(server.url) as client:
        values = client.session(name).predict(readings[:-200, None]).values
    assert np.sqrt(np.mean((values - returns) ** 2)) < 0.5 * returns.std()


def test_standard_input_with_progress_on_a_terminal(server, name):
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, "push", name, "-", "--discount", "0.9", "--url", server.url],
        stdin=subprocess.PIPE,
        stdout=terminal,
        stderr=terminal,
        env=clean_environment(TERM="xterm"),
    ) as process:
        os.close(terminal)
        with process.stdin:
            process.stdin.write(b"state,reward\na,1\nb,2\nc,3\n")
        shown = b""
        with os.fdopen(screen, "rb", buffering=0) as reader, suppress(OSError):
            while piece := reader.read(4096):
                shown += piece
    assert b"Pushed 2 transitions" in shown
    assert b"Sending" in shown


def test_a_failure_is_one_line(server, name, tmp_path):
    path = tmp_path / "log.csv"
    arguments = ("push", name, path, "--discount", 0.9)
    assert "No such file" in complaint(tdserve(*arguments, url=server.url))
    path.write_text("state,reward\na,1\nb,\x1b[2J\n")
    assert "log.csv, line 3, column 'reward'" in complaint(tdserve(*arguments, url=server.url))
    with dead_url() as url:
        assert url in complaint(tdserve(*arguments, url=url))


def test_what_is_imported():
    script = (
        "import sys, tdserve.cli.push; print('pyarrow' in sys.modules); "
        "import tdserve.pushing.job; print('tdserve.learning' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"False"] * 2
