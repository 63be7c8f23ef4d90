"""Run every case, or those named. The exit code says whether a target was missed."""

import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks import kernels
from benchmarks.report import Report
from benchmarks.speed import (
    baselines,
    client,
    commits,
    events,
    forgetting,
    online,
    responsiveness,
    stages,
    throughput,
    wide,
)
from tests.support.postgres import Postgres
from tests.support.server import Server

CASES = {
    case.__name__: case
    for case in (
        throughput.batches,
        throughput.sdk,
        client.send,
        client.stream,
        throughput.singles,
        throughput.sparse,
        commits.commits,
        throughput.scaling,
        throughput.postgres,
        throughput.check,
        wide.wide,
        online.online,
        online.online_large,
        events.events,
        forgetting.forgetting,
        forgetting.forgetting_sparse,
        responsiveness.predict,
        responsiveness.memory,
        responsiveness.start,
        stages.stages,
        kernels.kernel,
    )
}


class Rig(ExitStack):
    """The processes and files of one case."""

    def __init__(self, baselines_port):
        super().__init__()
        self.baselines = baselines_port

    def new_file(self):
        return str(Path(self.enter_context(tempfile.TemporaryDirectory()), "tdserve.db"))

    def server(self, database=None):
        return self.enter_context(Server(database or self.new_file()))

    def postgres(self):
        return self.enter_context(Postgres())


def main(names):
    if not set(names) <= CASES.keys():
        sys.exit(f"The cases are: {', '.join(CASES)}")
    report = Report()
    with baselines.running() as port:
        for name in names or CASES:
            with Rig(port) as rig:
                CASES[name](report, rig)
    sys.exit(report.verdict())


if __name__ == "__main__":
    main(sys.argv[1:])
