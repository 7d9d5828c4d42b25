"""Every documented limit, at its value and just past it: `python -m benchmarks.limits [NAME ...]`.

Each runs in a process of its own, under a cap on memory. At the limit the fit must converge, and
past it the refusal must come at once. It prints a Markdown table.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.measuring import peak_memory
from jaxsurv import _limits as limits

_CAP = 22e9  # bytes


def _table(rows: int = 2000, columns: int = 1, levels: int = 2, width: int = 1) -> pd.DataFrame:
    """Covariates `x0`, `x1`, ... with small effects, and categories `g0`, `g1`, ... with none."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(columns, rows))
    seen, eta = rng.uniform(0.1, 2, rows), np.tanh(x.sum(axis=0) / columns**0.5)
    table = {"time": seen, "event": rng.exponential(np.exp(-eta)) <= seen}
    table |= {f"x{k}": column for k, column in enumerate(x)}
    codes = {f"g{k}": rng.permutation(np.arange(rows) % levels) for k in range(width)}
    return pd.DataFrame(table | {name: pd.Categorical(code) for name, code in codes.items()})


def _names(letter: str, count: int, sign: str = " + ") -> str:
    return sign.join(f"{letter}{k}" for k in range(count))


_RESPONSE = "CurrentStatus(time, event) ~ "
# From a size to the terms and the table.
CASES: dict[str, tuple[int, Callable[[int], tuple[str, pd.DataFrame]]]] = {
    "characters": (limits.FORMULA_LENGTH, lambda k: ("x0".rjust(k - len(_RESPONSE)), _table())),
    "brackets": (limits.NESTING, lambda k: ("(" * k + "x0" + ")" * k, _table())),
    "operations": (limits.OPERATIONS, lambda k: (f"I({' + '.join(['x0'] * k)})", _table())),
    "terms": (limits.TERMS, lambda k: (_names("x", k), _table(10_000, k))),
    "categories": (
        limits.CATEGORIES_PER_TERM,
        lambda k: (_names("g", k, ":"), _table(20_000, width=k)),
    ),
    "levels": (limits.LEVELS, lambda k: ("g0", _table(20_000, levels=k))),
    "strata": (limits.STRATA, lambda k: ("x0 + strata(g0)", _table(20_000, levels=k))),
    "basis": (limits.BASIS, lambda k: (f"s(x0, df={k})", _table(20_000))),
    "index": (
        limits.INDEX_COLUMNS,
        lambda k: (f"index({_names('x', k, ', ')})", _table(10_000, k)),
    ),
    "coefficients": (
        limits.COEFFICIENTS,
        lambda k: (f"g0 + g1 + {_names('x', k - 998)}", _table(20_000, k - 998, 500, 2)),
    ),
    "cells": (limits.CELLS, lambda k: ("g0", _table(-(-k // 100), levels=101))),
}


def _attempt(name: str, size: int) -> tuple[str, float, float]:
    resource.setrlimit(resource.RLIMIT_DATA, (int(_CAP), int(_CAP)))
    warnings.simplefilter("ignore", js.FitWarning)
    terms, table = CASES[name][1](size)
    fit, began = js.fit, time.process_time()
    try:
        outcome = "fitted" if fit(_RESPONSE + terms, table).converged else "failed"
    except (js.DataError, MemoryError) as error:
        outcome = "out of memory" if isinstance(error, MemoryError) else "refused"
    return outcome, time.process_time() - began, peak_memory()


def main(names: list[str]) -> int:
    print("| limit | at it | processor time | peak memory | past it |\n" + "| --- " * 5 + "|")
    sound = True
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in names or CASES:
            size = CASES[name][0]
            at, past = (pool.apply(_attempt, (name, size + more)) for more in (0, 1))
            sound &= (at[0], past[0]) == ("fitted", "refused")
            figures = f"{at[1]:.1f} s | {at[2] / 1e9:.1f} GB | {past[0]} in {past[1]:.1f} s"
            print(f"| {name}: {size:,} | {at[0]} | {figures} |", flush=True)
    return int(not sound)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
