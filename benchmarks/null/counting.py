"""Fit one model to many tables, and count."""

import collections
import json
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.null import rows, subjects
from benchmarks.null.cases import CASES, Case
from jaxsurv._compile import digest, direct
from jaxsurv._likelihood import blocks

LEVEL, LIMIT = 0.05, 0.085
# A table is set aside once it has had this many fits, and all have warned.
_HOPELESS = 4
_MOST_TRIES = 5  # for each silent fit that is wanted
_LONGEST = 5  # times the fits that are wanted, for a count that stays near the limit


class Job(NamedTuple):
    part: str  # "toss" or "planted"
    name: str
    n: int
    wanted: int  # silent fits
    seed: int = 0
    table: str | None = None  # the only one to use


class Source(NamedTuple):
    table: str
    way: rows.Way


class Tally(NamedTuple):
    """For each table and way of seeing it, how many fits ended in each way, and the warnings."""

    job: Job
    counts: dict[tuple[str, str], collections.Counter[str]]
    cautions: collections.Counter[str]
    seconds: float

    @property
    def total(self) -> collections.Counter[str]:
        return sum(self.counts.values(), collections.Counter[str]())


def silent(counts: collections.Counter[str]) -> int:
    return counts["right"] + counts["wrong"]


def sources(job: Job) -> list[Source]:
    return [source for source in _every_source(job) if job.table in (None, source.table)]


def _every_source(job: Job) -> list[Source]:
    """A real table serves for each size of which it has a third or more."""
    case = CASES[job.name]
    if job.part == "planted":
        return [Source(name, way) for name in case.suits for way in case.ways]
    hazards = dict.fromkeys([*case.suits, *subjects.AWKWARD])
    found = [Source(name, way) for name in hazards for way in case.ways]
    for name, table in subjects.real_tables().items():
        if 3 * len(table) < job.n:
            continue
        if rows.is_exact(table):
            found += [Source(name, way) for way in case.ways]
        elif (rows.current_status if rows.is_current_status(table) else rows.visits) in case.ways:
            found.append(Source(name, rows.as_given))
    return found


def draw(job: Job, source: Source, number: int) -> tuple[str, pd.DataFrame]:
    """A formula and a table, which depend on nothing but the arguments."""
    case, count = CASES[job.name], job.n * rows.SPARE.get(source.way, 1)
    words = f"{job.part} {job.name} {source.table} {source.way.__name__}"
    random = np.random.default_rng([zlib.crc32(words.encode()), job.n, number, job.seed])
    if job.part == "toss":
        table = subjects.with_toss(random, source.table, count)
        turn = float(f"{rows.reach(table) / 3:.3g}")
    else:
        assert case.law is not None
        table = subjects.with_effect(random, source.table, case.law, case.effect, case.rest, count)
        turn = subjects.TURN
    response, table = source.way(random, table)
    table = table.head(job.n) if count > job.n else table
    return f"{response} ~ {case.terms.format(turn=turn)}", table


def _misses(case: Case, formula: str, table: pd.DataFrame) -> bool:
    lower, upper = case.interval(case, formula, table)
    return not lower <= case.effect * case.unit <= upper


def _ending(is_wrong: Callable[[], bool]) -> tuple[str, str]:
    """A refusal counts as a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.FitWarning)
        try:
            wrong = is_wrong()
        except ValueError as refusal:  # of the table, or of a test after a fit that warned
            if not isinstance(refusal, js.DataError) and not _said(caught):
                raise
            return "warned", str(refusal)
    return ("warned", said[0]) if (said := _said(caught)) else ("wrong" if wrong else "right", "")


def _said(caught: list[warnings.WarningMessage]) -> list[str]:
    return [str(each.message) for each in caught if each.category is js.FitWarning]


def is_complete(tally: Tally) -> bool:
    """A count of tosses goes on while it is within two standard errors of the limit, either way."""
    job, total = tally.job, tally.total
    fits = silent(total)
    if fits < job.wanted:
        return total.total() >= _MOST_TRIES * job.wanted
    is_near = abs(total["wrong"] - LIMIT * fits) < 2 * np.sqrt(fits * LIMIT * (1 - LIMIT))
    return job.part != "toss" or not is_near or fits >= _LONGEST * job.wanted


def _file(job: Job, folder: Path) -> Path:
    table = "" if job.table is None else f"-{job.table}"
    return folder / f"{job.part}-{job.name}-{job.n}-{job.seed}{table}.json"


def _so_far(job: Job, folder: Path | None) -> Tally:
    counts = {(each.table, each.way.__name__): collections.Counter[str]() for each in sources(job)}
    if folder is None or not _file(job, folder).exists():
        return Tally(job, counts, collections.Counter(), 0.0)
    kept, cautions, seconds = json.loads(_file(job, folder).read_text())
    counts |= {tuple(key): collections.Counter(found) for key, found in kept}
    return Tally(job, counts, collections.Counter(cautions), seconds)


def _keep(tally: Tally, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    draft = _file(tally.job, folder).with_suffix(".draft")
    draft.write_text(json.dumps([list(tally.counts.items()), tally.cautions, tally.seconds]))
    draft.replace(_file(tally.job, folder))


def trace_once() -> None:
    """For a worker. A user's response is traced in every fit, lest it has changed; ours do not."""
    digest._LIBRARIES.add("tests")


def count(job: Job, folder: Path | None = None) -> Tally:
    """The tables take turns until the count is complete. It is kept in `folder` as it grows."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # The same numbers, with less padding.
    direct.BLOCK = min(1 << (4 * job.n).bit_length(), 2048)
    blocks.UNITS = min(1 << job.n.bit_length(), 64 if job.n < 1000 else 256)
    case, tally = CASES[job.name], _so_far(job, folder)
    is_wrong = case.rejects if job.part == "toss" else _misses
    counts = {each: tally.counts[each.table, each.way.__name__] for each in sources(job)}
    while not is_complete(tally):
        live = [each for each, so in counts.items() if silent(so) or so["warned"] < _HOPELESS]
        if not live:
            break
        start = time.process_time()
        for source in live:
            drawn = draw(job, source, counts[source].total())
            ending, caution = _ending(lambda drawn=drawn: is_wrong(case, *drawn))
            counts[source][ending] += 1
            tally.cautions.update([" ".join(caution.split()[:8])] if caution else [])
        tally = tally._replace(seconds=tally.seconds + time.process_time() - start)
        if folder is not None:
            _keep(tally, folder)
    return tally
