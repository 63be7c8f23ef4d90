"""Follows the manual's examples as a reader would."""

import io
import re
import subprocess
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from tdserve_client import Client
from tests.support.server import clean_environment

# A refused request must fail the script, and loopback must not go through a proxy.
PRELUDE = 'curl() { command curl --silent --fail-with-body --noproxy "*" "$@" && echo; }\n'
NOT_RUN = ("make run", "pip install", "tdserve demo")
"""These install something, or never end."""


class Followed(NamedTuple):
    printed: str
    names: dict
    """What the page's Python defined."""


def blocks(page, languages):
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text(), re.DOTALL)


def follow(page, url, folder):
    """Run a page's shell and Python blocks in order, the Python in one namespace."""
    environment = clean_environment(TDSERVE_URL=url)
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    names = {}
    with chdir(folder), redirect_stdout(io.StringIO()) as printed:
        for language, text in blocks(page, "sh|python"):
            code = text.replace("http://127.0.0.1:8000", url)
            if language == "python":
                exec(compile(code, f"a block of {page.name}", "exec"), names)
            elif not code.startswith(NOT_RUN):
                command = ["bash", "-ec", PRELUDE + code]
                ended = subprocess.run(command, env=environment, capture_output=True, text=True)
                assert (ended.returncode, ended.stderr) == (0, ""), code + ended.stdout
                print(ended.stdout, end="")
    if isinstance(client := names.get("client"), Client):
        client.close()
    return Followed(printed.getvalue(), names)


def shows(printed, excerpt):
    """Whether the excerpt is part of what was printed. Spacing is free, and … is anything."""
    pieces = (re.escape(" ".join(piece.split())) for piece in excerpt.split("…"))
    return re.search(".*?".join(pieces), " ".join(printed.split())) is not None
