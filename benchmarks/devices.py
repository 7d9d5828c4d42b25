"""Check on a CPU that studies suit a GPU: `python -m benchmarks.devices [NAME ...]`.

Each replicate is run as usual, in a wide `vmap`, and in float32, and is lowered for CUDA. Gaps are
the largest, in standard errors. Waste is the slowest lane's steps over the mean.
"""

import argparse
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

import jaxsurv as js
from benchmarks.replicates import REPLICATES, ROWS
from jaxsurv._compile import batching, compiling
from jaxsurv._compile.stragglers import NARROWEST, NARROWING

LIMITS = {"wide": 0.01, "float32": 0.1, "two passes": 2}


def lowered_for_cuda(replicate: Callable, count: int, width: int) -> tuple[js.Study, list[str]]:
    """A study at this width, and what in its program does not belong on a GPU."""
    with mock.patch.object(batching, "run_chunk", wraps=batching.run_chunk) as spy:
        study = js.monte_carlo(replicate, count, width=width, progress=False)
    arrays, static = eqx.partition(spy.call_args.args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    @jax.jit
    def chunk(*leaves: jax.Array) -> list[jax.Array]:
        return batching.run_chunk(*eqx.combine(structure.unflatten(leaves), static))

    with jax.enable_x64():
        return study, faults_on_cuda(chunk.trace(*leaves))


def faults_on_cuda(traced: jax.stages.Traced) -> list[str]:
    """Calls to the host, and loops as long as a table."""
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @(\w+)", module))
    faults = [name for name in calls if "callback" in name or "lapack" in name]
    longest = max(_scans(traced.jaxpr.jaxpr), default=0)
    return faults + [f"a loop of {longest} turns"] * (longest >= ROWS)


def _scans(jaxpr: Jaxpr) -> Iterator[int]:
    """The lengths of a program's counted loops, but for those that only a CPU runs."""
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name == "scan":
            yield params["length"]
        if params.get("branches_platforms"):
            params = {"default": params["branches"][-1]}
        for inner in jaxprs_in_params(params):
            yield from _scans(inner)


def gap(ours: js.Study, other: js.Study) -> float:
    """Of estimates and standard errors; infinite unless the same replicates failed."""
    theirs = other.results
    usual = ours.results[: len(theirs)]
    if (usual["failed"] != theirs["failed"]).any():
        return np.inf
    gaps = [abs(usual[name] - theirs[name]) / usual["se"] for name in ("estimate", "se")]
    return float(np.max(np.array(gaps)[:, ~usual["failed"]]))


def waste(steps: np.ndarray) -> dict[str, float]:
    """Steps that all lanes take, over those that they need."""
    slowest, first = steps.max(), np.sort(steps)[-1 - len(steps) // NARROWING]
    second = first + (slowest - first) / NARROWING
    return {"one pass": slowest / steps.mean(), "two passes": second / steps.mean()}


@contextmanager
def _as_on_an_accelerator() -> Iterator[None]:
    """Where a CPU has a form of its own, take the other."""

    def general(*args: jax.Array, default: Callable, **_: Callable) -> jax.Array:
        return default(*args)

    def forget() -> None:
        compiling._programs.clear()
        jax.clear_caches()

    forget()
    with mock.patch.object(jax.lax, "platform_dependent", general):
        yield
    forget()


def check(name: str, lanes: int) -> dict[str, object]:
    replicate = REPLICATES[name]
    usual = js.monte_carlo(replicate, lanes, width=1, progress=False)
    with _as_on_an_accelerator():
        wide, faults = lowered_for_cuda(replicate, NARROWEST, NARROWEST)
        single = js.monte_carlo(replicate, NARROWEST, precision="float32", progress=False)
    return {
        "failed": usual.results.groupby("replicate")["failed"].any().mean(),
        "wide": gap(usual, wide),
        "float32": gap(usual, single),
        **waste(usual.output("steps", include_failed=True)),
        "CUDA": ", ".join(faults) or "ok",
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(REPLICATES))
    parser.add_argument("--lanes", type=int, default=1024, help="for the count of waste")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(REPLICATES):
        parser.error(f"there is no {', '.join(unknown)}; choose from {', '.join(REPLICATES)}")
    if arguments.lanes < NARROWEST:
        parser.error(f"--lanes is at least {NARROWEST}")
    sound = True
    for name in arguments.names or REPLICATES:
        found = check(name, arguments.lanes)
        good = found["CUDA"] == "ok" and all(found[key] < most for key, most in LIMITS.items())
        cells = [f"{k} {x:.2g}" if isinstance(x, float) else f"{k} {x}" for k, x in found.items()]
        print(f"{name}: {'; '.join(cells)}{'' if good else '  <- not met'}", flush=True)
        sound &= good
    return int(not sound)


if __name__ == "__main__":
    sys.exit(main())
