"""`monte_carlo`: run a simulation study."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxsurv._compile.settings import current_settings
from jaxsurv._engine.progress import progress_bar
from jaxsurv._studies.ahead import Compiler
from jaxsurv._studies.checkpoint import Archive, locate, read, write
from jaxsurv._studies.cluster import check_client, run_on_cluster
from jaxsurv._studies.program import Job, frozen_draws, make_jobs
from jaxsurv._studies.records import Chunk, Record
from jaxsurv._studies.resume import check_resumable, provenance
from jaxsurv._studies.scenarios import Scenario, Scenarios, expand
from jaxsurv._studies.study import Study

if TYPE_CHECKING:
    from distributed import Client

_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.03
_MOST_REPLICATES = 2**31
_FROZEN = (
    "The replicate function {}. It runs as Python only while it is traced, so what np.random or "
    "random draws is the same in every replicate. Draw from the key, with jax.random or "
    "jaxsurv.simulate; make any fixed data outside the function."
)


def monte_carlo(
    replicate: Callable[..., Mapping[str, object]],
    replicates: int = 1000,
    seed: int = 0,
    scenarios: Scenarios = None,
    checkpoint: str | os.PathLike | None = None,
    client: Client | None = None,
    *,
    names: Sequence[str] | None = None,
    traced: Collection[str] = (),
    width: int | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> Study:
    """Run a simulation study as one compiled function, in batches of replicates.

    A replicate's key depends only on the seed, the scenario's values and the replicate's number.
    So the draws are the same on any number of cores, devices or workers, after a resume, and when
    replicates or scenarios are added. Failed replicates are kept and counted, never redrawn.
    The function is traced afresh in each call, and compiled again only if it has changed.

    Args:
        replicate: A pure function `replicate(key, **scenario)` that simulates and fits. It returns
            a dict with `"estimate"`: an array, or a dict of named arrays. It may add, shaped
            like the estimate, `"se"`, `"lower"` and `"upper"` (its own confidence limits), `"df"`
            (for t intervals) and `"converged"`; the last two may be one value for all. Any other
            key is kept as it is, for `Study.output`.
        replicates: The number of replicates in each scenario.
        seed: An integer.
        scenarios: A dict of lists, which are crossed, or a list of dicts. The values arrive as
            static keyword arguments. In place of a list, a dict gives its values labels.
        checkpoint: A file in which results are saved as they come. If it exists, the study
            resumes from it; another seed or replicate function is refused.
        client: A Dask `distributed.Client`, whose workers then run the replicates.
        names: Names for the estimates, which are otherwise numbered from 0 or named by their dict.
            JAX sorts dicts, so for one of several entries, give its own keys, in any order.
        traced: Keys of `scenarios` to pass as arrays. Scenarios that differ only in these share
            one compiled function.
        width: The number of replicates in one `vmap`. By default, chosen by backend and memory.
        precision: `"float64"` or `"float32"`, whatever JAX's own setting.
        progress: Whether to draw a progress bar. By default, in a terminal or a notebook.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> def replicate(key, n):
        ...     x = jax.random.normal(key, (n,))
        ...     return {"estimate": x.mean(), "se": x.std(ddof=1) / n**0.5, "df": n - 1}
        >>> study = js.monte_carlo(replicate, replicates=2000, seed=1, scenarios={"n": [4]})
        >>> study.summary(truth=0)[["n", "sd", "used"]].round(1)
           n   sd  used
        0  4  0.5  2000
    """
    replicates = _whole_number("replicates", replicates, 1, _MOST_REPLICATES)
    seed = _whole_number("seed", seed)
    width = None if width is None else _whole_number("width", width, 1)
    if precision not in ("float64", "float32"):
        raise ValueError(f"precision must be 'float64' or 'float32', not {precision!r}.")
    cases = expand(scenarios)
    _check_signature(replicate, cases)
    run: Callable[[Job, np.ndarray], Generator[Chunk]] = Job.run
    if client is not None:
        check_client(client)
        run = functools.partial(run_on_cluster, client)
    traced = [traced] if isinstance(traced, str) else traced
    settings = current_settings() | {"enable_x64": precision == "float64"}
    archive = Archive(seed, precision, _checked_names(names))
    path = None if checkpoint is None else locate(checkpoint)
    stored = read(path) if path is not None and path.exists() and path.stat().st_size else None

    def make_job(case: Scenario) -> Job:
        present = [name for name in traced if name in case.values]
        return next(make_jobs(replicate, [case], seed, present, settings, width))

    with closing(Compiler()) as compiler:
        jobs = []
        for job in make_jobs(replicate, cases, seed, traced, settings, width):
            jobs.append(job)
            known = None if stored is None else stored.records.get(job.scenario.identity)
            if client is None and len(cases) > 1 and (not known or len(known.missing(replicates))):
                compiler.add(job)
        if replicates > 1 and (sign := frozen_draws(jobs)):
            warnings.warn(_FROZEN.format(sign), stacklevel=2)
        if path is not None and stored is not None:
            check_resumable(path, stored, archive, jobs, make_job, run)
            archive.records = stored.records
        records = [archive.records.setdefault(case.identity, Record(case, {})) for case in cases]
        for record, job in zip(records, jobs, strict=True):
            record.provenance = provenance(job)
        missing = [record.missing(replicates) for record in records]
        total = replicates * len(records)
        done = total - sum(map(len, missing))
        saver = _Saver(path if done < total else None, archive)
        with progress_bar("Replicates", show=progress) as update, closing(saver):
            update(done, total)
            for record, job, numbers in zip(records, jobs, missing, strict=True):
                if not len(numbers):
                    continue
                compiler.wait_for(job)
                with closing(run(job, numbers)) as chunks:
                    for chunk in chunks:
                        chunk.named(archive.names)  # or an error
                        if len(chunk.numbers):
                            record.chunks.append(chunk)
                            saver.note_change()
                            update(done := done + len(chunk.numbers), total)

    # The checkpoint may hold more replicates and scenarios than were asked for.
    asked = {}
    for case, record in zip(cases, records, strict=True):
        chunk = record.whole().take(slice(replicates))
        chunk.named(archive.names)  # or an error
        asked[case.identity] = dataclasses.replace(record, scenario=case, chunks=[chunk])
    return Study(dataclasses.replace(archive, records=asked))


class _Saver:
    """Writes the checkpoint often, but never for more than a small share of the time."""

    def __init__(self, path: Path | None, archive: Archive) -> None:
        self.path, self.archive = path, archive
        self.due, self.changed = 0.0, False
        if path is not None:
            # A folder that cannot be written to should fail before anything is compiled.
            path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.parent).close()

    def note_change(self) -> None:
        self.changed = True
        if time.monotonic() >= self.due:
            # While another process holds the file, the study goes on. The last save must succeed.
            with suppress(PermissionError):
                self.close()

    def close(self) -> None:
        if self.path is not None and self.changed:
            began = time.monotonic()
            try:
                write(self.path, self.archive)
                self.changed = False
            finally:
                self.due = began + max(_SAVE_SECONDS, (time.monotonic() - began) / _SAVE_SHARE)


def _whole_number(name: str, value: object, least: float = -np.inf, most: float = np.inf) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        bound = f"at least {least}" if value < least else f"at most {most:,}"
        raise ValueError(f"{name} must be {bound}, not {value}.")
    return int(value)


def _check_signature(replicate: Callable, scenarios: Sequence[Scenario]) -> None:
    if not callable(replicate):
        raise TypeError(f"replicate must be a function of a key, not a {type(replicate).__name__}.")
    signature = inspect.signature(replicate, follow_wrapped=False)
    for scenario in scenarios:
        try:
            signature.bind(None, **scenario.values)
        except TypeError as error:
            call = ", ".join(["key", *(f"{name}=..." for name in scenario.values)])
            raise TypeError(
                f"The replicate function cannot be called as replicate({call}): {error}. "
                "Its arguments after the key come from scenarios."
            ) from None


def _checked_names(names: Sequence[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(set(names)) < len(names):
        raise ValueError(f"names must all differ, but they are {list(names)}.")
    return names
