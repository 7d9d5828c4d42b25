"""The paper's formulas in plain NumPy, with n-by-n arrays, and data to try them on."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import xlogy

import jaxsurv as js

N = 1000
TRIM = 0.001
TRUTH = np.array([0.5, -0.5, 1.0, 1.0])


def paper_rows(seed, n=N):
    rng = np.random.default_rng(seed)
    x, time = rng.uniform(0, 2, (2, n))
    return time, 0.5 * x + 0.375 + 0.25 * rng.beta(2, 2, n) <= time, x[None]


def skewed_rows(seed, thresholds=(-3, 8), cluster=1):
    """Three covariates, the last binary, and a centred gamma error of variance 1."""
    rng = np.random.default_rng(seed)
    group, error = np.repeat([rng.random(N) < 0.4, rng.gamma(2, size=N)], cluster, axis=1)[:, :N]
    x = np.stack([rng.normal(size=N), rng.uniform(0, 2, N), group])
    time = rng.uniform(*thresholds, N)
    return time, TRUTH[:3] @ x + TRUTH[3] + (error - 2) / 2**0.5 <= time, x


def data(time, event, x, weights=None):
    """Always with weights, and as a plain `Data`, so that all tests share compiled fits."""
    rows = js.Data.current_status(time, event)
    weights = np.ones(len(time)) if weights is None else weights
    return js.Data(rows.left, rows.right, None, weights, dict(zip("abc", x, strict=False)))


def model(method="simple", size=3, **options):
    return js.Model(js.LinearRegression(method, **options), terms=[js.Linear(*"abc"[:size])])


def flat(params):
    return np.append(params["coef"], params["intercept"])


def isotonic(u, event):
    _, tie, counts = np.unique(u, return_inverse=True, return_counts=True)
    return isotonic_regression(np.bincount(tie, event) / counts, weights=counts).x[tie]


def kernel(difference, bandwidth):
    z = difference / bandwidth
    inside = np.maximum(1 - z**2, 0)
    return 35 / 32 * inside**3 / bandwidth, -105 / 16 * z * inside**2 / bandwidth**2


def binomial(event, law):
    counted = (law >= TRIM) & (1 - law >= TRIM)
    return counted * (event - law) / np.where(counted, law * (1 - law), 1)


def loglik(slopes, time, event, x):
    law = isotonic(time - slopes @ x, event)
    return np.sum(xlogy(event, law) + xlogy(~event, 1 - law))


def simple_score(slopes, time, event, x, bandwidth=None):
    law = isotonic(time - slopes @ x, event)
    return x @ (binomial(event, law) * law * (1 - law))


def efficient_score(slopes, time, event, x, bandwidth):
    u = time - slopes @ x
    law = isotonic(u, event)
    ordered = np.sort(u)
    density = kernel(u[:, None] - (ordered[1:] + ordered[:-1]) / 2, bandwidth)[0] @ np.diff(
        np.sort(law)
    )
    same_level = np.isclose(law, law[:, None], rtol=0, atol=1e-12)
    return (x - x @ same_level / same_level.sum(0)) @ (density * binomial(event, law))


def plugin_score(slopes, time, event, x, bandwidth):
    """Equations 4.8, 4.11 and 4.12, negated."""
    u = time - slopes @ x
    weight, slope = kernel(u[:, None] - u, bandwidth)
    law = weight @ event / weight.sum(1)
    pairs = (x[:, None, :] - x[:, :, None]) * (event - law[:, None]) * slope
    return -(pairs.sum(2) / weight.sum(1)) @ binomial(event, law)


def mean(u, law):
    """The greatest residual, less the area under the law by trapezoids."""
    order = np.argsort(u)
    return u.max() - np.trapezoid(law[order], u[order])
