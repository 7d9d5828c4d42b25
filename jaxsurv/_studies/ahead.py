"""Compile the next scenarios of a study while one is traced or run."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing

import jax
import numpy as np

from jaxsurv._compile.batching import available_cores
from jaxsurv._studies.program import Job, Source

# Programs that wait for their turn. Many more could be dropped, for want of room, before it came.
_MOST_AHEAD = 8


class Compiler:
    """Compiles jobs in the order in which they are added, which is that in which they will run."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(available_cores())
        self.device = jax.default_device.value  # a thread does not inherit it
        self.seen: set[Source] = set()
        self.waiting: list[Job] = []
        self.begun: dict[Source, Future] = {}

    def add(self, job: Job) -> None:
        if job.source not in self.seen:
            self.seen.add(job.source)
            self.waiting.append(job)
            self._begin()

    def wait_for(self, job: Job) -> None:
        """An error is not raised here: running the job will meet it again."""
        if (future := self.begun.pop(job.source, None)) is not None:
            self._begin()
            wait([future])

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)

    def _begin(self) -> None:
        while self.waiting and len(self.begun) < _MOST_AHEAD:
            job = self.waiting.pop(0)
            self.begun[job.source] = self.pool.submit(self._compile, job)

    def _compile(self, job: Job) -> None:
        with jax.default_device(self.device), closing(job.run(np.arange(1))) as chunks:
            next(chunks)
