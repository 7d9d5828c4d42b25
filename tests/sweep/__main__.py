"""Choose cells, run them, and print all that are not plainly sound or refused."""

import argparse
import collections
import itertools
import multiprocessing
import sys

from tests import sweep
from tests.sweep.cells import CELLS, CHOICES
from tests.sweep.verdicts import timed_attempt


def _results(models, workers):
    if workers == 1:
        yield from map(timed_attempt, models)
        return
    # Neighbours share compiled code, so they go to one process.
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        yield from pool.imap(timed_attempt, models, chunksize=28)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.sweep", description=sweep.__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    for name, values in CHOICES.items():
        parser.add_argument(f"--{name}", nargs="+", choices=list(values), default=list(values))
    parser.add_argument("--workers", type=int, default=1, help="processes (default: 1)")
    chosen = vars(parser.parse_args())
    cells = [cell for cell in CELLS if all(x in chosen[name] for name, x in cell._asdict().items())]
    models = [list(each) for _, each in itertools.groupby(cells, lambda cell: cell[:-1])]
    counts, seconds, tally = collections.Counter(), 0.0, "No cell has those choices."
    for outcomes, spent in _results(models, chosen["workers"]):
        seconds += spent
        for cell, (verdict, reason) in outcomes.items():
            verdict += " with a warning" * (verdict == "sound" and bool(reason))
            counts[verdict] += 1
            if verdict not in ("sound", "refused"):
                print(f"{verdict}: {' '.join(cell)}: {reason}", flush=True)
        tally = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.most_common())
        print(f"{seconds:.1f} s, to {' '.join(cell[:-1])}: {tally}", file=sys.stderr, flush=True)
    print(tally)
    return int(counts["broken"] > 0)


if __name__ == "__main__":
    sys.exit(main())
