"""Simulated rows, and a general optimiser on a likelihood written without the library."""

import numpy as np
from scipy import optimize, special, stats

import jaxsurv as js
from jaxsurv._compile.direct import routed

LAWS = {
    "cox": stats.gumbel_l,
    "odds": stats.logistic,
    "probit": stats.norm,
    "cauchy": stats.cauchy,
}


def simulate(seed, n, link="cox", *, visits=3, exact=0.0, truncated=False, groups=1, digits=None):
    """Rows with the covariates x, z and group; the baseline is 1.5 log t + group."""
    generator = np.random.default_rng(seed)
    count = 6 * n if truncated else n
    x, z = generator.normal(size=count), generator.integers(0, 2, count).astype(float)
    group = generator.integers(0, groups, count).astype(float)
    error = np.clip(LAWS[link].rvs(size=count, random_state=generator), -50, 50)
    time = np.exp((error - 0.7 * x + 0.5 * z - group) / 1.5)
    entry = generator.uniform(0, 0.8, count) * truncated
    seen = np.flatnonzero(time > entry)[:n]
    x, z, group, time, entry = (values[seen] for values in (x, z, group, time, entry))
    schedule = entry[:, None] + np.cumsum(generator.uniform(0.1, 2 / visits, (n, visits)), axis=1)
    schedule = schedule if digits is None else np.ceil(schedule * 10**digits) / 10**digits
    left = np.where(schedule < time[:, None], schedule, 0).max(axis=1)
    right = np.where(schedule >= time[:, None], schedule, np.inf).min(axis=1)
    known = (generator.random(n) < exact) & np.isfinite(right)
    left, right = np.where(known, time, left), np.where(known, time, right)
    covariates = {"x": x, "z": z, "group": group}
    return js.Data(left, right, entry if truncated else None, np.ones(n), covariates)


def maximise(data, link, names, *, stratified=False):
    """L-BFGS-B, with a jump in the hazard at every distinct time. Returns loglik and coefficients.

    The baseline's cumulative hazard is A, and H is the link's quantile of 1 - exp(-A).
    """
    law, weights = LAWS[link], data.weights
    entry = np.zeros_like(data.left) if data.entry is None else data.entry
    left, exact = np.maximum(data.left, entry), data.left == data.right
    x = np.array([data.covariates[name] for name in names]).reshape(len(names), left.size)
    x = x - (x @ weights / weights.sum())[:, None]
    group = data.covariates["group"] if stratified else np.zeros_like(left)
    event = np.isfinite(data.right)
    jumps = np.unique(np.c_[np.tile(group, 2), np.r_[data.right, entry]], axis=0)
    jumps = jumps[(jumps[:, 1] > 0) & np.isfinite(jumps[:, 1])]
    own, times = group[:, None] == jumps[:, 0], jumps[:, 1]
    before = np.where(exact[:, None], times < left[:, None], times <= left[:, None])
    ends = np.stack([before, times <= data.right[:, None], times <= entry[:, None]]) & own

    def loss(parameters):
        coef, sizes = np.split(parameters, [len(names)])
        hazard = np.maximum(ends @ sizes, 1e-13)
        level = np.where(hazard < 1, law.ppf(-special.expm1(-hazard)), law.isf(np.exp(-hazard)))
        log_s = np.where(ends.any(axis=2), law.logsf(level + coef @ x), 0)
        slope = np.where(ends.any(axis=2), np.exp(law.logpdf(level + coef @ x) - log_s), 0)
        width = np.maximum(log_s[0] - log_s[1], 1e-10)
        odds = np.where(event, 1 / special.expm1(np.minimum(width, 500)), 0)
        rows = log_s[0] - log_s[2] + np.where(event, np.log(-special.expm1(-width)), 0)
        by_z = weights * np.stack([-1 - odds, odds, np.ones_like(odds)]) * slope
        by_hazard = by_z * np.exp(-hazard - law.logpdf(level))
        gradient = np.r_[x @ by_z.sum(axis=0), np.einsum("en,enk->k", by_hazard, ends)]
        return -weights @ rows, -gradient

    point = np.r_[np.zeros(len(names)), np.full(len(times), 1 / len(times))]
    options = {"maxiter": 5000, "maxfun": 20000, "ftol": 1e-15, "gtol": 1e-8, "maxcor": 40}
    # The bound is lowered by degrees, since the line search gives up where a row has no mass.
    for least in (1e-3, 1e-5, 1e-8, 0):
        bounds = [(None, None)] * len(names) + [(least, 30)] * len(times)
        with np.errstate(all="ignore"):
            best = optimize.minimize(loss, point, jac=True, bounds=bounds, options=options)
        point = best.x
    return -best.fun, best.x[: len(names)]


def survival(solution, times, covariates=None, given=None):
    """The fitted curves, as probabilities."""
    times = np.asarray(times, float)
    return np.exp(solution.fitted.log_survival(solution.params, times, covariates or {}, given))


def loglik_of_curves(solution, data):
    """The log-likelihood that the fitted curves themselves give to the rows."""
    entry = np.zeros_like(data.left) if data.entry is None else data.entry
    left = np.where(data.left == data.right, np.nextafter(data.left, 0), data.left)
    ends = survival(solution, np.c_[np.maximum(left, entry), data.right], data.covariates, entry)
    return data.weights @ np.log(ends[:, 0] - ends[:, 1])


SIZE = 120
TURNBULL = js.Model("cox", "step")


def regression(link):
    return js.Model(link, "step", [js.Linear("x", "z"), js.Strata("group", 2)])


@routed
def refit(solution, weights, pin):
    return solution._problem.refit(solution, weights, pin)
