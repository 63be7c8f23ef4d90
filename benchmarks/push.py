"""`push` on 50 MB and 500 MB of shuffled, interleaved rows: time for each row, and memory."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.report import Report
from benchmarks.servers import fresh_server
from tests.support.server import clean_environment

MB = 10**6
OPTIONS = "--episode user --time at --period 1d --obs page --reward spend --discount 0.9"
# Short episodes that are all open at once are the most that pairing can be asked to hold.
CASES = {"2 rows to an id": 2, "50 rows to an id": 50}


def write_log(path, megabytes, length):
    """Every id has `length` rows. They lie anywhere in the file, and anywhere in a year."""
    rng, rows = np.random.default_rng(0), megabytes * MB // 40
    users = rng.permutation(rows) // length
    pages = pa.array([f"page{n}" for n in range(200)])
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("wb") as file:
        file.write(b"user,at,page,spend\n")
        for part in np.array_split(users, rows // 10**6 + 1):
            moments = np.datetime64("2024-01-01") + rng.integers(
                365 * 86400, size=len(part)
            ).astype("m8[s]")
            spend = rng.integers(1000, size=len(part)) / 10
            columns = [part, moments, pages.take(rng.integers(200, size=len(part))), spend]
            pyarrow.csv.write_csv(pa.table(columns, names=list("abcd")), file, options)
    return rows


def push(server, name, path):
    """The seconds that it takes, and the most memory that it holds."""
    # A child's peak starts from its parent's, so a small process stands between.
    measure = (
        "import resource, subprocess, sys; "
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-m", "tdserve", "push", name, path, "--url", server.url]
    start = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", measure, *command, *OPTIONS.split()], env=clean_environment()
    )
    return time.perf_counter() - start, int(peak) * (1 if sys.platform == "darwin" else 1024)


def main():
    report = Report()
    with tempfile.TemporaryDirectory() as folder, fresh_server() as server:
        path = Path(folder, "log.csv")
        write_log(path, 1, 2)
        push(server, "warm", path)
        for title, length in CASES.items():
            report.heading(title)
            cost = {}
            for megabytes in (50, 500):
                rows = write_log(path, megabytes, length)
                seconds, peak = push(server, f"log-{length}-{megabytes}", path)
                info = server.http.get(f"/v1/sessions/log-{length}-{megabytes}").json()
                assert info["transitions"] == rows
                cost[megabytes] = seconds / rows
                label = f"{path.stat().st_size / MB:.0f} MB, {rows:,} rows"
                report.figure(f"{label}: a row", cost[megabytes] * 1e6, "µs")
                report.figure(f"{label}: memory", peak / MB, "MB")
            report.ratio("a row, 500 MB / 50 MB", cost[500] / cost[50], most=1.5)
            report.ratio("memory / 1 GB", peak / (1000 * MB), most=1)
    sys.exit(report.verdict())


if __name__ == "__main__":
    main()
