"""jaxsurv's side of each comparison, on whatever device JAX finds."""

import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import samples
from benchmarks.measuring import Measurement, Work, peak_memory, timed

jax.config.update("jax_enable_x64", True)

FORMULA = f"Interval(left, right) ~ {' + '.join(samples.COLUMNS)}"
KEY = jax.random.key(0)

_LU_SONG = js.designs.lu_song.model()
_CURVED = js.Model("cox", terms=[js.Linear("x1", "x2"), js.Smooth("w")])
_INDEX = js.Model("additive", terms=[js.Linear("v1", "v2"), js.Index("x1", "x2", "x3")])


def _data(table: samples.Table) -> js.Data:
    return js.Data.current_status(table.pop("time"), table.pop("event"), covariates=table)


def _estimates(data: js.Data, model: js.Model) -> dict[str, Any]:
    solution = model.fit(data)
    se = js.standard_errors(solution)["coef"]
    return {"estimate": solution.params["coef"], "se": se, "converged": solution.converged}


def _lu_song(key: jax.Array) -> dict[str, Any]:
    return _estimates(js.designs.lu_song.simulate(key, 400), _LU_SONG)


def replicates(count: int = 4000) -> Work:
    def answer(_: js.Study) -> np.ndarray:
        found = _estimates(_data(samples.lu_song(400)), _LU_SONG)
        return np.r_[found["estimate"], found["se"]]

    return Work(lambda: js.monte_carlo(_lu_song, count, progress=False), answer, count)


def whole_study(count: int) -> Work:
    """From the interpreter's start to its exit."""
    script = f"from benchmarks import ours; ours.replicates({count}).run()"
    return Work(lambda: subprocess.run([sys.executable, "-c", script], check=True))


def long_study(count: int) -> Measurement:
    seconds = timed(replicates(count).run)[0]
    return Measurement(seconds, seconds / count, peak_memory(), [])


def bootstrap(draws: int = 1000) -> Work:
    solution = _LU_SONG.fit(_data(samples.lu_song(400)))
    method = js.Bootstrap(draws)
    return Work(lambda: np.asarray(js.standard_errors(solution, method, key=KEY)["coef"]), list)


def _steps(key: jax.Array, solution: js.Solution) -> jax.Array:
    return solution._problem.resample(solution, key, None).steps


def newton_step() -> Work:
    """Bootstrap refits, which are little else than their steps."""
    solution, keys = _LU_SONG.fit(_data(samples.lu_song(400))), jax.random.split(KEY, 1000)

    def run() -> int:
        return int(js.batch_map(_steps, keys, solution).sum())

    return Work(run, items=run())


def bare_step(count: int = 5000) -> Work:
    """The least that a Newton step does: the rows' exponentials, X'WX and a Cholesky solve."""
    design = np.random.default_rng(0).uniform(size=(400, 12))

    @jax.jit
    def run(design: jax.Array, transposed: jax.Array) -> jax.Array:
        def step(_: int, x: jax.Array) -> jax.Array:
            mean = jnp.exp(design @ x)
            factor = jnp.linalg.cholesky((transposed * mean) @ design)
            return x + jax.scipy.linalg.cho_solve((factor, True), transposed @ (2 - mean))

        return jax.lax.fori_loop(0, count, step, jnp.zeros(12))

    return Work(lambda: run(design, design.T.copy()).block_until_ready(), items=count)


def cox(n: int, baseline: str, draws: int = 0, exact: bool = False) -> Work:
    table = pd.DataFrame(samples.visits(n, exact=exact))
    se = js.Bootstrap(draws) if draws else "auto"
    baseline = js.Spline(df=6) if baseline == "spline" else baseline
    call = js.fit  # imported before the clock starts, as the peers are

    def run() -> tuple[pd.Series, pd.Series]:
        fit = call(FORMULA, table, "cox", baseline, se, progress=False)
        assert fit.converged
        return fit.coef, fit.se

    return Work(run, lambda found: found[0])


def stratified(strata: int) -> Work:
    table = pd.DataFrame(samples.visits(20_000)).assign(site=np.arange(20_000) % strata)
    formula = FORMULA + " + strata(site)" * (strata > 1)
    return Work(lambda: js.fit(formula, table), lambda fit: fit.coef)


def turnbull(n: int) -> Work:
    table = pd.DataFrame(samples.visits(n))

    def answer(fit: js.Fit) -> pd.Series:
        return fit.survival([0.5, 1, 1.5], level=None)["estimate"]

    return Work(lambda: js.fit("Interval(left, right) ~ 1", table, "cox", "step"), answer)


def self_tuned(count: int = 500) -> Work:
    tables = [_data(samples.curved(400, seed)) for seed in range(count)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *tables)

    def run() -> np.ndarray:
        return np.asarray(js.batch_map(_estimates, batch, _CURVED)["estimate"])

    return Work(run, lambda estimates: estimates[0], count)


def _pordeli(key: jax.Array) -> dict[str, Any]:
    return _estimates(js.designs.pordeli.simulate(key, 400), _INDEX)


def index(count: int = 200) -> Work:
    return Work(lambda: js.monte_carlo(_pordeli, count, progress=False), items=count)


def linear(n: int, method: str) -> Work:
    model = js.Model(js.LinearRegression(method), terms=[js.Linear("x")])
    # The number of scores that a search takes varies, so each size has several tables.
    tables = [_data(samples.thresholds(n, seed)) for seed in range(4)]
    return Work(lambda: [float(model.fit(data).params["coef"][0]) for data in tables], items=4)


def _slope(data: js.Data) -> jax.Array:
    return js.Model("linear", terms=[js.Linear("x")]).fit(data).params["coef"][0]


def _groeneboom(key: jax.Array) -> dict[str, Any]:
    return {"estimate": _slope(js.designs.groeneboom_hendrickx.simulate(key, 1000))}


def linear_replicates(count: int = 1000) -> Work:
    return Work(
        lambda: js.monte_carlo(_groeneboom, count, progress=False),
        lambda _: [_slope(_data(samples.thresholds(1000)))],
        count,
    )
