"""Fit one model to many tables, and count."""

import collections
import time
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.null import rows, subjects
from benchmarks.null.cases import CASES, Case
from jaxsurv._compile import direct

# A table is set aside once it has had this many fits, and all have warned.
_HOPELESS = 4
_MOST_TRIES = 5  # for each silent fit that is wanted


class Job(NamedTuple):
    part: str  # "toss" or "planted"
    name: str
    n: int
    wanted: int  # silent fits
    seed: int = 0


class Source(NamedTuple):
    table: str
    way: rows.Way


class Tally(NamedTuple):
    """For each table and way of seeing it, how many fits ended in each way, and the warnings."""

    job: Job
    counts: dict[tuple[str, str], collections.Counter[str]]
    cautions: collections.Counter[str]
    seconds: float


def sources(job: Job) -> list[Source]:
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


def count(job: Job) -> Tally:
    """The tables take turns until enough fits have been silent."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    direct.BLOCK = min(1 << (4 * job.n).bit_length(), 2048)  # the same numbers, with less padding
    case, start, live = CASES[job.name], time.process_time(), sources(job)
    is_wrong = case.rejects if job.part == "toss" else _misses
    counts = {source: collections.Counter[str]() for source in live}
    total, cautions, number = collections.Counter[str](), collections.Counter[str](), 0
    while live and total["right"] + total["wrong"] < job.wanted:
        for source in live:
            drawn = draw(job, source, number)
            ending, caution = _ending(lambda drawn=drawn: is_wrong(case, *drawn))
            counts[source][ending] += 1
            total[ending] += 1
            cautions.update([" ".join(caution.split()[:8])] if caution else [])
        number += 1
        live = [each for each in live if number < _HOPELESS or counts[each]["warned"] < number]
        if total.total() >= _MOST_TRIES * job.wanted:
            break
    named = {(each.table, each.way.__name__): found for each, found in counts.items()}
    return Tally(job, named, cautions, time.process_time() - start)
