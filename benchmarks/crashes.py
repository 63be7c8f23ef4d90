"""Kill the server again and again under six retrying writers, and count what it kept."""

import argparse
import sys
import tempfile
from pathlib import Path

from tests.support.crash import survive_kills
from tests.support.server import Server


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    kills = parser.parse_args().kills
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder, "crash.db")) as server:
        outcome = survive_kills(server, kills)
    for field, count in {"kills": kills, **outcome._asdict()}.items():
        print(f"{field.replace('_', ' '):20}{count:>12,}")
    exact = outcome.stored == outcome.acknowledged
    sys.exit(not exact or outcome.miscounted_states > 0 or outcome.unequal_thetas > 0)


if __name__ == "__main__":
    main()
