"""Choose models and sizes, count, and print a Markdown table and all that is off."""

import argparse
import collections
import functools
import multiprocessing
import sys
from collections.abc import Iterator
from pathlib import Path

from scipy import stats

from benchmarks import null
from benchmarks.null import subjects
from benchmarks.null.cases import CASES
from benchmarks.null.counting import LEVEL, LIMIT, Job, Tally, count, silent, sources, trace_once

_CHANCE = 0.05  # that any table of a run stands out, if every test has its level
_MOST_WARNED = 0.2  # of the fits to tables that suit the model, from this size on
_AMPLE = 300


def _line(tally: Tally) -> str:
    total, job = tally.total, tally.job
    wrong = total["wrong"] / max(silent(total), 1)
    shares = f"{wrong:.1%} | {total['warned'] / total.total():.0%}"
    return f"| {job.part} | {job.name} | {job.n:,} | {silent(total):,} | {shares} |"


def faults(tallies: list[Tally]) -> Iterator[str]:
    """A table is judged with each model and size, with Bonferroni's allowance for their number."""
    tables = collections.defaultdict(collections.Counter[str])
    for tally in tallies:
        job, total = tally.job, tally.total
        name = f"{job.part}, {job.name}, n = {job.n:,}"
        for (table, _), counts in tally.counts.items():
            tables[f"{name}, on {table}"] += counts
            tables[f"{job.part}, every model, on {table}"] += counts
        if job.part == "toss" and silent(total) < job.wanted:
            yield f"{name}: only {silent(total)} fits were silent."
        if job.part == "toss" and total["wrong"] > LIMIT * silent(total):
            yield f"{name}: {total['wrong']} of {silent(total)} silent fits reject."
        if job.part == "planted":
            tables[name] += total
            if job.n >= _AMPLE and total["warned"] > _MOST_WARNED * total.total():
                yield f"{name}: {total['warned']} of {total.total()} fits warn."
    for name, counts in tables.items():
        # What is pooled over all models has the power to see a size of 5.5%, which is no fault.
        level = (LEVEL + LIMIT) / 2 if "every model" in name else LEVEL
        if stats.binom.sf(counts["wrong"] - 1, silent(counts), level) < _CHANCE / len(tables):
            yield f"{name}: {counts['wrong']} of {silent(counts)} silent fits are wrong."


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.null", description=null.__doc__)
    parser.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[30, 300, 3000])
    parser.add_argument("--toss", type=int, default=400, help="silent fits of the first part")
    parser.add_argument("--planted", type=int, default=100, help="and of the second")
    parser.add_argument("--table", help="spend all the fits on this table or hazard")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1, help="processes (default: 1)")
    parser.add_argument("--keep", type=Path, help="a folder of counts, to go on from and add to")
    parser.add_argument("--details", action="store_true", help="also each table, and the warnings")
    chosen = parser.parse_args()
    jobs = [
        Job(part, name, n, wanted, chosen.seed, chosen.table)
        for n in chosen.sizes
        for name in chosen.models
        for part, wanted in [("toss", chosen.toss), ("planted", chosen.planted)]
        if wanted and n >= CASES[name].fewest and (part == "toss" or CASES[name].law)
    ]
    if not (jobs := [job for job in jobs if sources(job)]):
        parser.error("none of these models has such a table at these sizes")
    print(f"Real tables: {', '.join(subjects.real_tables())}.\n")
    print("| part | model | n | silent fits | wrong | warned |\n" + "| --- " * 6 + "|")
    tallies = []
    with multiprocessing.get_context("spawn").Pool(chosen.workers, trace_once) as pool:
        for tally in pool.imap(functools.partial(count, folder=chosen.keep), jobs):
            tallies.append(tally)
            print(_line(tally), flush=True)
            if chosen.details:
                each = (f"{' '.join(k)} {v['wrong']}/{silent(v)}" for k, v in tally.counts.items())
                told = f"{tally.seconds:.0f} s; {', '.join(each)}; {tally.cautions.most_common(4)}"
                print(f"    {told}", file=sys.stderr, flush=True)
    found = list(faults(tallies))
    print("", *found, sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
