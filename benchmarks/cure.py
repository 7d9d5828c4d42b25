"""A study of a cure family that a user wrote, and the same study as a loop of SciPy.

Both fit `S = cured + (1 - cured) exp(-exp(H + eta))` to interval rows, with `H` a rising cubic in
log time, and find standard errors from the observed information.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize

from benchmarks.measuring import Work
from benchmarks.samples import Table

if TYPE_CHECKING:
    from jaxtyping import Array, PRNGKeyArray

ROWS, VISITS, CURED, COEF = 400, 6, 0.3, np.array([0.5, -0.5])
_WAITS = 0.1, 1.1


def sample(seed: int) -> Table:
    """Weibull times of shape 2 for the uncured, seen at visits that go on well past most."""
    rng = np.random.default_rng(seed)
    x = np.stack([rng.uniform(-1, 1, ROWS), rng.integers(0, 2, ROWS)])
    time = np.sqrt(rng.exponential(size=ROWS) / np.exp(COEF @ x))
    time = np.where(rng.random(ROWS) < CURED, np.inf, time)[:, None]
    visits = rng.uniform(*_WAITS, (ROWS, VISITS)).cumsum(axis=1)
    left = np.where(visits < time, visits, 0).max(axis=1)
    right = np.where(visits >= time, visits, np.inf).min(axis=1)
    return {"left": left, "right": right, "x1": x[0], "x2": x[1]}


def replicates(count: int = 2000) -> Work:
    # Imported here, so that the loop's process is free of JAX's threads.
    import jax
    import jax.numpy as jnp

    import jaxsurv as js

    jax.config.update("jax_enable_x64", True)

    class Cure(js.Family):
        def start(self) -> dict[str, js.UnitInterval]:
            return {"cured": js.UnitInterval(0.2)}

        def log_survival(
            self, time: "Array", baseline: "Array", eta: "Array", cured: "Array"
        ) -> "Array":
            return jnp.log(cured + (1 - cured) * jnp.exp(-jnp.exp(baseline + eta)))

    model = js.Model(Cure(), js.Spline(df=4), [js.Linear("x1", "x2")])

    def estimates(data: js.Data) -> "dict[str, Array]":
        solution = model.fit(data)
        both = solution.params, js.standard_errors(solution)
        estimate, se = (jnp.append(each["coef"], each["cured"]) for each in both)
        return {"estimate": estimate, "se": se, "converged": solution.converged}

    def replicate(key: "PRNGKeyArray") -> "dict[str, Array]":
        shares = js.simulate.uniform(key, (4 + VISITS, ROWS))
        x = {"x1": 2 * shares[0] - 1, "x2": 1.0 * (shares[1] < 0.5)}
        time = jnp.sqrt(-jnp.log(shares[2]) / jnp.exp(COEF[0] * x["x1"] + COEF[1] * x["x2"]))
        time = jnp.where(shares[3] < CURED, jnp.inf, time)
        visits = jnp.cumsum(_WAITS[0] + (_WAITS[1] - _WAITS[0]) * shares[4:], axis=0).T
        return estimates(js.simulate.inspect_at_visits(time, visits, covariates=x))

    def answer(_: js.Study) -> np.ndarray:
        table = sample(0)
        found = estimates(js.Data(table.pop("left"), table.pop("right"), covariates=table))
        return np.r_[found["estimate"], found["se"]]

    return Work(lambda: js.monte_carlo(replicate, count, progress=False), answer, count)


def _by_scipy(table: Table) -> list[float]:
    """SLSQP with analytic gradients, which are differenced for the information."""
    ends = np.stack([table["left"], table["right"]])
    seen = (ends > 0) & (ends < np.inf)
    logs = np.log(np.where(seen, ends, 1))
    u = (logs - logs[seen].min()) / np.ptp(logs[seen])
    x = np.stack([table["x1"], table["x2"], np.ones(ROWS)])[:, None] + 0 * u
    design = np.stack([*x, 1 - (1 - u) ** 3, u**2 * (3 - 2 * u), u**3]).reshape(6, -1)
    signs, at_zero = np.array([[1], [-1]]) * seen, ends[0] == 0

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        cured, hazard = theta[6], np.exp(theta[:6] @ design).reshape(ends.shape)
        uncured = np.exp(-hazard)
        chance = at_zero + (signs * (cured + (1 - cured) * uncured)).sum(axis=0)
        chance = np.maximum(chance, 1e-300)
        shares = signs / chance
        slopes = design @ (shares * (1 - cured) * uncured * hazard).ravel()
        return -np.log(chance).mean(), np.append(slopes, -np.sum(shares * (1 - uncured))) / ROWS

    bounds = [(None, None)] * 3 + [(0, None)] * 3 + [(0, 1)]
    start = np.array([0, 0, -3, 1.5, 1.5, 1.5, 0.2])
    theta = minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, tol=1e-10).x
    slope = loss(theta)[1]
    information = ROWS * np.array([loss(theta + 1e-6 * e)[1] - slope for e in np.eye(7)]) / 1e-6
    se = np.sqrt(np.abs(np.diag(np.linalg.inv(information))))
    return [*theta[[0, 1, 6]], *se[[0, 1, 6]]]


def loop(count: int = 200) -> Work:
    def run() -> list[list[float]]:
        return [_by_scipy(sample(seed)) for seed in range(count)]

    return Work(run, lambda results: results[0], count)
