"""Kill the server again and again under six retrying writers, and count what it kept."""

import argparse
import sys

from benchmarks.servers import fresh_server
from tests.support.crash import survive_kills


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the moments of the kills")
    options = parser.parse_args()
    with fresh_server() as server:
        outcome = survive_kills(server, options.kills, options.seed)
    for field, count in {"kills": options.kills, **outcome._asdict()}.items():
        print(f"{field.replace('_', ' '):20}{count:>12,}")
    exact = outcome.stored == outcome.acknowledged
    sys.exit(not exact or outcome.miscounted_states > 0 or outcome.unequal_thetas > 0)


if __name__ == "__main__":
    main()
