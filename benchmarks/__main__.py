"""Measure jaxsurv and its peers side by side, and check that their answers agree."""

import argparse
import platform
import subprocess
import sys
from pathlib import Path

from benchmarks import report
from benchmarks.comparisons import ALONE, COMPARISONS
from benchmarks.measuring import Job, Measurement, Missing

# In a process of its own, or this one would hold on to a GPU's memory.
_DEVICE = """
import jax
from jaxsurv._compile.batching import available_cores
devices = jax.devices()
print(f"{len(devices)} {devices[0].device_kind}; {available_cores()} cores; JAX {jax.__version__}")
"""
_FAILED = "the run failed"


def _measure(job: Job) -> Measurement | str:
    print(f"Measuring {job.function}{job.arguments or ''}", file=sys.stderr, flush=True)
    try:
        return job.measure()
    except Missing as reason:
        return str(reason)
    except subprocess.CalledProcessError:
        return _FAILED


def main() -> int:
    names = sorted({row[0] for row in (*COMPARISONS, *ALONE)})
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="run only these")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a plot of the speed-ups")
    arguments = parser.parse_args()
    device = subprocess.check_output([sys.executable, "-c", _DEVICE], text=True).strip()
    print(f"Device: {device}; Python {platform.python_version()} on {platform.machine()}.\n")

    chosen = [c for c in COMPARISONS if c.name in arguments.only]
    works = {c.ours: c.work for c in reversed(chosen)}
    works = {c.ours: works[c.ours] for c in chosen}
    works |= {job: work for name, work, job in ALONE if name in arguments.only}
    jobs = dict.fromkeys([*(job for c in chosen for job in (c.ours, c.theirs)), *works])
    results = {job: _measure(job) for job in jobs}
    print(report.speed(chosen, results), report.costs(works, results), sep="\n\n")
    if arguments.plot:
        report.plot(chosen, results, arguments.plot)
    wrong = report.disagreements(chosen, results)
    for line in wrong:
        print(f"The answers disagree. {line}", file=sys.stderr)
    return int(bool(wrong) or _FAILED in results.values())


if __name__ == "__main__":
    sys.exit(main())
