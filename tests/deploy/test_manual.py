"""docs/operations.md says what the server does."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tdserve.api.settings import Settings
from tests.support.postgres import PACKAGE
from tests.support.requests import Remote, random_batch

MANUAL = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()


def test_every_setting_is_listed_with_its_default(monkeypatch):
    listed = dict(re.findall(r"^\| `(TDSERVE_\w+)` \| `?(.+?)`? \|", MANUAL, re.MULTILINE))
    assert set(listed) == {f"TDSERVE_{field.upper()}" for field in Settings.model_fields}
    for variable, default in listed.items():
        monkeypatch.setenv(variable, "" if default == "none" else default)
    assert dict(Settings()) == {name: f.default for name, f in Settings.model_fields.items()}


def test_every_metric_is_listed(http):
    http.get("/healthz")
    served = {
        f"{family.name}_total" if family.type == "counter" else family.name
        for family in text_string_to_metric_families(http.get("/metrics").text)
        if family.name.startswith("tdserve_") and not family.name.endswith("_created")
    }
    assert set(re.findall(r"^\| `(tdserve_\w+)` \|", MANUAL, re.MULTILINE)) == served


@pytest.mark.parametrize("start", ["tdserve", "pg_dump"])
def test_a_backup_of_a_running_server_restores(start, start_server, new_database, tmp_path):
    is_postgres = start == "pg_dump"
    old, new = (new_database("postgres") if is_postgres else tmp_path / "tdserve.db" for _ in "12")

    def run(start):
        [command] = re.findall(rf"`({start} [^`]*backup\.[^`]*)`", MANUAL)
        folders = [PACKAGE / "pginstall" / "bin", Path(sys.executable).parent, os.environ["PATH"]]
        variables = {"PATH": os.pathsep.join(map(str, folders)), "URL": old, "EMPTY_URL": new}
        subprocess.run(command, shell=True, check=True, cwd=tmp_path, env=os.environ | variables)

    server = start_server(database=old)
    session = Remote(server.http, "s").create()
    session.send(random_batch(50, seed=1), key="before")
    snapshot, backed_up = session.post("/snapshots").json(), session.theta()
    run(start)
    session.send(random_batch(50, seed=2), key="after")
    latest = session.theta()
    server.kill()
    run("pg_restore" if is_postgres else "rm")

    session = Remote(start_server(database=new).http, "s")
    assert session.theta() == backed_up
    assert session.get("/snapshots").json()["snapshots"] == [snapshot]
    for seed, key in enumerate(["before", "after"], start=1):
        session.send(random_batch(50, seed=seed), key=key)
    assert session.theta() == latest
