"""Holds a fit to the maximum of a likelihood that is written out apart from the package."""

import numpy as np
from pytest import approx
from scipy.optimize import minimize

CORNERS = (1, 1), (1, -1), (-1, 1), (-1, -1)


def assert_is_maximum(fit, loglik, start, names):
    """The first parameters of `loglik` are the fit's `names`, on the scale that it reports."""
    assert fit.converged

    def loss(x):
        with np.errstate(all="ignore"):
            return -np.nan_to_num(loglik(x), nan=-1e9, neginf=-1e9)

    count, near = len(start), {"gtol": 1e-3, "hess_inv0": 0.003 * np.eye(len(start))}
    found = minimize(loss, start, method="BFGS", options=near)
    steps, half = 3e-4 * np.eye(count), np.zeros((count, count))
    for j, k in zip(*np.triu_indices(count), strict=True):
        corners = (s * t * loss(found.x + s * steps[j] + t * steps[k]) for s, t in CORNERS)
        half[j, k] = sum(corners) / (6e-4) ** 2
    se = np.sqrt(np.diag(np.linalg.inv(half + np.triu(half, 1).T)))[: len(names)]
    estimates = {**fit.coef, **fit.parameters["estimate"]}
    errors = {**fit.se, **fit.parameters["se"]}
    assert fit.loglik == approx(-found.fun, abs=1e-3)
    assert [estimates[name] for name in names] / se == approx(found.x[: len(names)] / se, abs=0.005)
    assert [errors[name] for name in names] == approx(se, rel=0.005)
    return found.x
