"""A replicate function, traced afresh for each study, and the jobs that run it."""

import dataclasses
import functools
import hashlib
import pickle
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsurv._compile.batching import items_at_once, stream_chunks
from jaxsurv._compile.digest import digest_arrays
from jaxsurv._compile.settings import Settings, using
from jaxsurv._compile.tracing import Traced, trace
from jaxsurv._studies.fingerprint import Fingerprint, platform
from jaxsurv._studies.outputs import tabulate
from jaxsurv._studies.records import Chunk
from jaxsurv._studies.scenarios import Scenario, replicate_key

# Programs that have traced alike twice. A later study that arrives at one needs no second trace.
_STEADY: set[str] = set()


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A replicate function, with all that is needed to trace it in any process."""

    replicate: Callable
    static: Mapping[str, object]
    example: Mapping[str, np.ndarray]
    settings: Settings

    def trace(self) -> Traced:
        def replicate(key: PRNGKeyArray, traced: Mapping[str, Array]) -> PyTree:
            return tabulate(self.replicate(key, **self.static, **traced))

        with using(self.settings):
            key = replicate_key(np.zeros(2, np.uint32), np.uint32(0))
            return trace(replicate, key, self.example, derivatives=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """One scenario, ready to run."""

    source: Source
    function: Traced
    scenario: Scenario
    key_data: np.ndarray
    traced: Mapping[str, np.ndarray]
    width: int | None

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        program = _digest(self.function), digest_arrays(jax.tree.leaves(self.traced))
        # One scenario may be written in several ways: with 0 or 0.0, traced or not.
        form = sorted(self.scenario.labels.items()), sorted(_types(self.traced))
        calls_python = self.function.program.calls_python
        return Fingerprint(_hash(program), _hash((platform(), form)), calls_python)

    @functools.cached_property
    def lanes(self) -> int:
        """The replicates that this process runs at once, on one core or on all its accelerators."""
        arguments = np.zeros(1, np.uint32), self.function, self.key_data, self.traced
        with using(self.source.settings):
            return items_at_once(_numbered, *arguments, width=self.width)

    def run(self, numbers: np.ndarray, cores: int | None = None) -> Generator[Chunk]:
        """Yield the replicates with these numbers, chunk by chunk. The first chunk is empty."""
        numbers = numbers.astype(np.uint32)
        arguments = self.function, self.key_data, self.traced
        chunks = stream_chunks(_numbered, numbers, *arguments, width=self.width, cores=cores)
        with closing(chunks):
            while True:
                # Not around the `yield`, where the settings would leak to the caller.
                with using(self.source.settings):
                    chunk = next(chunks, None)
                if chunk is None:
                    return
                rows, (parameters, columns) = chunk
                yield Chunk(numbers[rows], parameters, columns)


def _numbered(number: Array, function: Traced, key_data: Array, traced: PyTree) -> PyTree:
    return function(replicate_key(key_data, number), traced)


def make_jobs(
    replicate: Callable,
    scenarios: Sequence[Scenario],
    seed: int,
    traced: Collection[str],
    settings: Settings,
    width: int | None,
) -> Iterator[Job]:
    """One job for each scenario. Those that differ only in traced values share a trace."""
    dtypes = {name: _common_dtype(name, scenarios) for name in traced}
    shared: dict[tuple, tuple[Source, Traced]] = {}
    for scenario in scenarios:
        static = {k: v for k, v in scenario.values.items() if k not in dtypes}
        arrays = {k: np.asarray(v, dtypes[k]) for k, v in scenario.values.items() if k in dtypes}
        kind = (*((name, id(value)) for name, value in static.items()), *_types(arrays))
        if kind not in shared:
            source = Source(replicate, static, arrays, settings)
            shared[kind] = source, source.trace()
        yield Job(*shared[kind], scenario, scenario.key_data(seed), arrays, width)


def frozen_draws(jobs: Sequence[Job]) -> str | None:
    """A sign that some draws are made once, while tracing, and so are alike in all replicates."""
    for source, function in {job.source: job.function for job in jobs}.items():
        if not _is_steady(source, _hash(_digest(function))):
            return "draws random numbers outside JAX, or changes each time that it is called"
        jaxpr = function.program.jaxpr
        key = jaxpr.invars[len(jaxpr.invars) - len(source.example) - 1]
        if not any(key is atom for equation in jaxpr.eqns for atom in equation.invars):
            return "does not use its key"
    return None


def _is_steady(source: Source, digest: str) -> bool:
    """Whether a second trace is like the first."""
    if digest not in _STEADY:
        # A draw of few values may repeat itself, but it still moves NumPy's generator.
        state = _numpy_state()
        if _hash(_digest(source.trace())) == digest and _numpy_state() == state:
            _STEADY.add(digest)
    return digest in _STEADY


def _numpy_state() -> bytes:
    return pickle.dumps(np.random.get_state())


def _digest(function: Traced) -> str:
    return f"{function.program.digest.text} {digest_arrays(function.captured)} {function.result}"


def _hash(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def _types(arrays: Mapping[str, np.ndarray]) -> list[tuple[str, str, tuple[int, ...]]]:
    return [(name, array.dtype.name, array.shape) for name, array in arrays.items()]


def _common_dtype(name: str, scenarios: Sequence[Scenario]) -> np.dtype:
    arrays = [np.asarray(each.values[name]) for each in scenarios if name in each.values]
    if not arrays:
        raise ValueError(f"traced names {name!r}, which is not a key of scenarios.")
    if any(array.dtype.kind not in "biuf" for array in arrays):
        raise TypeError(f"The values of {name!r} are not all numbers, so it cannot be traced.")
    return np.result_type(*{array.dtype for array in arrays})
