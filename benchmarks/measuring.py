"""Times one piece of work in a process of its own, so that nothing is compiled or cached before."""

import compileall
import importlib
import io
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

RELEASED = "d214edf"

_SECONDS = 2.0
_FEWEST, _MOST = 3, 200


class Missing(Exception):
    """A peer is not installed, or this machine cannot run the work."""


class Work(NamedTuple):
    """`run()` does `items` of something; `answer` takes its result to the numbers to compare."""

    run: Callable[[], Any]
    answer: Callable[[Any], Sequence[float]] = lambda _: []
    items: float = 1


class Measurement(NamedTuple):
    first: float  # seconds of the first call, compilation included
    warm: float  # the median of the later calls, for each item
    memory: float  # the process's peak, in bytes
    answer: list[float]


class Job(NamedTuple):
    """Names a function of this package that gives a `Work`, or a `Measurement` of its own."""

    function: str
    arguments: tuple = ()
    cores: int | None = None
    released: bool = False  # with the package as it was at `RELEASED`

    def measure(self) -> Measurement:
        # Each library chooses its own threads, and none may reuse another run's compiled code.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        command = [sys.executable, "-m", "benchmarks.measuring", json.dumps(self)]
        root = Path(__file__).parents[1]
        with tempfile.TemporaryDirectory() as folder:
            folder = _with_release(root, Path(folder)) if self.released else root
            # As pip has done for the peers, whether or not Python may write byte code itself.
            compileall.compile_dir(folder / "jaxsurv", quiet=1)
            environment["PYTHONPATH"] = str(folder)
            done = subprocess.run(
                command, stdout=subprocess.PIPE, text=True, check=True, cwd=folder, env=environment
            )
        result = json.loads(done.stdout.splitlines()[-1])
        if isinstance(result, str):
            raise Missing(result)
        return Measurement(*result)


def _with_release(root: Path, folder: Path) -> Path:
    """Fills a folder with these benchmarks and the released package."""
    command = ["git", "archive", "--format=zip", RELEASED, "jaxsurv"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True, cwd=root).stdout
    except (OSError, subprocess.CalledProcessError):
        raise Missing(f"the commit {RELEASED} is not in this clone") from None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    shutil.copytree(root / "benchmarks", folder / "benchmarks")
    return folder


def peak_memory() -> float:
    """Of this process or of its largest child."""
    peaks = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return max(peak.ru_maxrss for peak in peaks) * (1 if sys.platform == "darwin" else 1024)


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def _time(work: Work) -> Measurement:
    first, result = timed(work.run)
    later: list[float] = []
    while len(later) < _FEWEST or (sum(later) < _SECONDS and len(later) < _MOST):
        later.append(timed(work.run)[0])
        if sum(later) > 5 * _SECONDS:
            break
    memory = peak_memory()
    answer = [float(x) for x in work.answer(result)]
    return Measurement(first, statistics.median(later) / work.items, memory, answer)


def _run_here(job: Job) -> Measurement:
    if job.cores is not None:
        if not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < job.cores:
            raise Missing(f"cannot be held to {job.cores} cores here")
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: job.cores])
    module, name = job.function.split(".")
    found = getattr(importlib.import_module(f"benchmarks.{module}"), name)(*job.arguments)
    return _time(found) if isinstance(found, Work) else found


if __name__ == "__main__":
    from benchmarks import measuring  # the same classes that the work imports

    try:
        print(json.dumps(measuring._run_here(Job(*json.loads(sys.argv[1])))))
    except measuring.Missing as reason:
        print(json.dumps(str(reason)))
