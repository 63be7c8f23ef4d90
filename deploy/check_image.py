#!/usr/bin/env python3
"""Build the image, stream data into a container, replace the container, and find the same θ.

Needs Python and either Docker or, as root, buildah. It removes all that it makes.
With no Docker engine and no image registry, on Debian 12:

    export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
    debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm base
    container=$(buildah from scratch)
    buildah add "$container" base / && buildah commit --rm "$container" debian-python
    deploy/check_image.py buildah --build-arg BASE_IMAGE=localhost/debian-python

Behind a package mirror, lend the build the host's certificates and pip settings with --volume.
"""

import argparse
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
NAME = f"tdserve-check-{secrets.token_hex(4)}"
KEY = secrets.token_hex(16)
START_SECONDS = 600

SESSION = "/v1/sessions/cycle"
ROWS = 20_000
# Two states that lead to each other, with rewards 1 and 0: V(a) = 1 + V(b)/2 and V(b) = V(a)/2.
CYCLE = (
    b'{"obs": [1, 0], "reward": 1, "next_obs": [0, 1]}\n'
    b'{"obs": [0, 1], "reward": 0, "next_obs": [1, 0]}\n'
)
TRUE_THETA = (4 / 3, 2 / 3)
UPLOAD = "/v1/sessions/log"
LOG = b"episode,state,reward\nann,home,0\nann,checkout,20\n"


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def expect(holds, claim):
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def environment(port, **more):
    settings = {"TDSERVE_PORT": port, "TDSERVE_API_KEY": KEY, "NUMBA_DEBUG_CACHE": 1, **more}
    return [f"--env={name}={value}" for name, value in settings.items()]


class Docker:
    def __init__(self, cleanup, build_options):
        subprocess.run(["docker", "build", "--tag", NAME, *build_options, ROOT], check=True)
        cleanup.callback(run, "docker", "rmi", NAME)
        run("docker", "volume", "create", NAME)
        cleanup.callback(run, "docker", "volume", "rm", NAME)
        self.config = json.loads(run("docker", "image", "inspect", NAME))[0]["Config"]

    @contextmanager
    def container(self, port):
        """Yields the command that runs the server, and the prefix that runs another beside it."""
        confined = ["--read-only", "--cap-drop=ALL", f"--publish=127.0.0.1:{port}:{port}"]
        options = [f"--name={NAME}", f"--volume={NAME}:/data", *confined, *environment(port)]
        run("docker", "create", *options, NAME)
        try:
            yield ["docker", "start", "--attach", NAME], ["docker", "exec", NAME]
        finally:
            run("docker", "rm", "--force", NAME)

    def terminate(self):
        run("docker", "stop", NAME)


class Buildah:
    def __init__(self, cleanup, build_options):
        # The OCI format has no place for a health check.
        build = ["buildah", "build", "--format=docker", "--tag", NAME]
        subprocess.run([*build, *build_options, ROOT], check=True)
        cleanup.callback(run, "buildah", "rmi", NAME)
        self.config = json.loads(run("buildah", "inspect", NAME))["Docker"]["config"]
        self._volume, self._empty = (
            cleanup.enter_context(tempfile.TemporaryDirectory(prefix=NAME)) for _ in range(2)
        )
        os.chown(self._volume, *map(int, self.config["User"].split(":")))

    @contextmanager
    def container(self, port):
        # buildah has no --read-only, so the folders that anyone may write are covered instead.
        covers = [f"--volume={self._empty}:{path}:ro" for path in ("/tmp", "/var/tmp")]
        # Nor does it publish ports, so the server shares the host's network and keeps to loopback.
        options = ["--network=host", *environment(port, TDSERVE_HOST="127.0.0.1"), *covers]
        name = run("buildah", "from", "--pull-never", NAME)
        inside = ["buildah", "run", "--pid=host", f"-v={self._volume}:/data", *options, name, "--"]
        noting_pid = ["sh", "-c", 'echo $$ > /data/pid && exec "$@"', "sh"]
        try:
            # buildah would mount a new volume of its own on top of ours.
            run("buildah", "config", "--volume=/data-", name)
            yield [*inside, *noting_pid, *self.config["Entrypoint"], *self.config["Cmd"]], inside
        finally:
            run("buildah", "rm", name)

    def terminate(self):
        """Signal the server itself: buildah would pass SIGTERM on as SIGKILL."""
        os.kill(int(Path(self._volume, "pid").read_text()), signal.SIGTERM)


def call(port, method, path, body=None, media_type="application/json"):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        headers = {"Authorization": f"Bearer {KEY}", "Content-Type": media_type}
        connection.request(method, path, body, headers)
        reply = connection.getresponse()
        if reply.status >= 300:
            sys.exit(f"FAILED: {method} {path} gave {reply.status}: {reply.read().decode()}")
        return json.load(reply)


def wait_until_ready(server, port):
    deadline = time.monotonic() + START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        try:
            return call(port, "GET", "/readyz")
        except OSError:
            time.sleep(0.2)
    sys.exit("FAILED: the container did not become ready")


@contextmanager
def serving(engine, port):
    """A new container on the one volume, checked as it starts and as it stops."""
    with engine.container(port) as (command, inside), tempfile.TemporaryFile("a+") as log:
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            wait_until_ready(server, port)
            health = subprocess.run([*inside, *engine.config["Healthcheck"]["Test"][1:]])
            expect(health.returncode == 0, "the image's health check passes")
            expect(run(*inside, "id", "-u") != "0", "it does not run as root")
            yield
        finally:
            if server.poll() is None:
                engine.terminate()
            status = server.wait(60)
            log.seek(0)
            lines = log.readlines()
            sys.stdout.writelines(f"  | {line}" for line in lines if not line.startswith("[cache]"))
    expect(status == 0, "SIGTERM stops it with status 0")
    loaded, saved = (any(f"data {verb}" in line for line in lines) for verb in ("loaded", "saved"))
    expect(loaded and not saved, "it loaded its kernels and compiled none")


def check(engine):
    expect("/data" in engine.config["Volumes"], "the image keeps its data on a volume")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with serving(engine, port):
        call(port, "PUT", SESSION, json.dumps({"discount": 0.5, "features": 2}))
        chunks = (CYCLE * 50 for _ in range(ROWS // 100))
        call(port, "POST", f"{SESSION}/stream", chunks, "application/x-ndjson")
        before = call(port, "GET", f"{SESSION}/theta")
        expect(before["transitions"] == ROWS, f"it took a stream of {ROWS:,} transitions")
        error = max(abs(a - b) for a, b in zip(before["theta"], TRUE_THETA, strict=True))
        expect(error < 0.01, f"θ = {before['theta']} is within 0.01 of (4/3, 2/3)")
        call(port, "POST", f"{UPLOAD}/push?discount=0.5", LOG, "application/octet-stream")
        [value] = call(port, "POST", f"{UPLOAD}/predict", json.dumps({"obs": ["home"]}))["values"]
        expect(abs(value - 10) < 1e-6, "it valued an uploaded log")
    with serving(engine, port):
        after = call(port, "GET", f"{SESSION}/theta")
        expect(after == before, "a new container on the same volume has the same θ, bit for bit")


def main():
    engines = {"docker": Docker, "buildah": Buildah}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("engine", choices=engines)
    parser.add_argument("options", nargs=argparse.REMAINDER, help="passed to the engine's `build`")
    arguments = parser.parse_args()
    try:
        with ExitStack() as cleanup:
            check(engines[arguments.engine](cleanup, arguments.options))
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        sys.exit(f"FAILED: {error}")


if __name__ == "__main__":
    main()
