"""Run replicates on a Dask cluster."""

from __future__ import annotations

import functools
import math
import pickle
import secrets
import threading
import time
from collections.abc import Generator
from contextlib import closing
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxsurv._extras import require
from jaxsurv._studies.fingerprint import Fingerprint, count_differing
from jaxsurv._studies.program import Job
from jaxsurv._studies.records import Chunk, join
from jaxsurv._studies.scenarios import Scenario

if TYPE_CHECKING:
    from distributed import Client

_TASK_SECONDS = 1.0
_TASK_BYTES = 2**26
_COMPILING = threading.Lock()
_SAMPLE = np.arange(16)


class _Proof(NamedTuple):
    """A worker's fingerprint and, if that settles nothing, its results for the sample."""

    fingerprint: Fingerprint
    sample: Chunk | None


def check_client(client: object) -> None:
    distributed = require("distributed", "dask", "Running a study on a cluster")
    if not isinstance(client, distributed.Client):
        raise TypeError(
            f"client must be a distributed.Client, not a {type(client).__name__}. "
            "For a cluster, pass distributed.Client(cluster)."
        )


def run_on_cluster(client: Client, job: Job, numbers: np.ndarray) -> Generator[Chunk]:
    """Yield the replicates with these numbers as workers finish them.

    Every input of a task can be recomputed by the scheduler, so Dask reruns the tasks of a worker
    that dies; scattered data would be lost with it. Only a few tasks exist at one time.

    A worker imports its own copy of the user's modules, so each result comes with a proof. It also
    pads a task to fill its lanes. So the first tasks are empty, and only ask how many those are;
    later ones hold a multiple of the most that any worker has.
    """
    import cloudpickle
    import distributed

    labels = job.scenario.labels
    fields = Scenario(labels, labels), job.key_data, job.traced, job.width
    # The token makes workers trace afresh: their modules may have changed since the last study.
    order = job.source, fields, job.fingerprint, secrets.token_bytes()
    packed = client.submit(bytes, cloudpickle.dumps(order))
    sample = functools.cache(lambda: join(list(job.run(_SAMPLE))))
    pending = distributed.as_completed(loop=client.loop)
    running: set = set()
    taken, lanes, passes = 0, 0, 1
    try:
        while taken < len(numbers) or running:
            # Asked each time, since workers come and go.
            slots = 2 * max(sum(client.nthreads().values()), 1)
            while taken < len(numbers) and len(running) < slots:
                share = math.ceil((len(numbers) - taken) / (slots * max(lanes, 1)))
                count = lanes * min(passes, share)
                block = numbers[taken : taken + count]
                future = client.submit(_run_block, packed, block, pure=False)
                running.add(future)
                pending.add(future)
                taken += len(block)
            for future in pending.next_batch():
                chunk, seconds, proof, filled = future.result()
                if job.fingerprint.contradicts(proof.fingerprint):
                    raise _stale_worker("traces another program")
                if proof.sample is not None and not _agree(sample(), proof.sample):
                    raise _stale_worker("gets other results")
                running.remove(future)
                lanes = max(lanes, filled)
                if used := sum(column.nbytes for column in chunk.columns.values()):
                    growth = min(_TASK_SECONDS / max(seconds, 1e-6), _TASK_BYTES / used)
                    passes = max(int(growth * len(chunk.numbers) / lanes), 1)
                yield chunk
    finally:
        if running:
            client.cancel(list(running))


def _agree(ours: Chunk, theirs: Chunk) -> bool:
    precision = ours.columns["estimate"].dtype.name
    return ours.layout() == theirs.layout() and not count_differing(ours, theirs, precision, 1e-5)


def _stale_worker(sign: str) -> ValueError:
    return ValueError(
        f"A Dask worker {sign} for this replicate function than this process does. Workers import "
        "their own copies of your modules, and do not see a value that was set or reloaded here. "
        "Pass such values in scenarios, or put the same files on every machine and call "
        "client.restart(). Draw random numbers only from the key."
    )


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes) -> tuple[Job, _Proof]:
    """On a worker: trace once for all the tasks of a job."""
    with jax.enable_x64(True):
        source, fields, expected, _ = pickle.loads(packed)
    job = Job(source, source.trace(), *fields)
    settled = expected.proves(job.fingerprint) or expected.contradicts(job.fingerprint)
    return job, _Proof(job.fingerprint, None if settled else join(list(job.run(_SAMPLE, cores=1))))


def _run_block(packed: bytes, numbers: np.ndarray) -> tuple[Chunk, float, _Proof, int]:
    with _COMPILING:
        job, proof = _unpack(packed)
        # Dask already runs one task on each core.
        chunks = job.run(numbers, cores=1)
        empty, lanes = next(chunks), job.lanes
    began = time.perf_counter()
    with closing(chunks):
        return join([empty, *chunks]), time.perf_counter() - began, proof, lanes
