"""Standard errors of any solution, by any method, in one form."""

from typing import cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxsurv._compile.batching import Progress
from jaxsurv._compile.direct import routed
from jaxsurv._compile.settings import exact_products
from jaxsurv._engine.labels import labels_of, shared_labels
from jaxsurv._engine.profile import profile_covariance
from jaxsurv._engine.resampling import Bootstrap, Jackknife, Refits
from jaxsurv._engine.solution import Covariance, Solution, Status
from jaxsurv._engine.weights import Clusters
from jaxsurv._numerics.arrays import sum_by, xp
from jaxsurv._numerics.linalg import square_root
from jaxsurv._numerics.pytrees import Module

Method = str | Bootstrap | Jackknife
METHODS = ("information", "sandwich", "profile", "bootstrap", "jackknife")


class Uncertainty(Module):
    """The sampling law of the estimates.

    Attributes:
        se: A tree like `params`: inf where the data do not identify a parameter, and NaN if the
            fit failed.
        root: A tree like `params` with a leading axis; the covariance is `root.T @ root`.
        draws: The refitted parameters of a resampling method, NaN where a refit failed.
        failed: The number of refits that failed.
        df: The degrees of freedom of Student's t for intervals; inf means the normal law.
        causes: The number of refits that failed with each `Status`.
        flat: The moves of the point that make errors infinite, as in `Covariance`.
    """

    se: PyTree
    root: PyTree
    draws: PyTree
    failed: Int[Array, ""]
    df: Float[Array, ""]
    causes: Int[Array, " statuses"] | None = None
    flat: Float[Array, "s p"] | None = None


def standard_errors(
    solution: Solution,
    method: Method = "auto",
    *,
    key: PRNGKeyArray | None = None,
    cluster: ArrayLike | None = None,
) -> PyTree:
    """Standard errors, as a tree like `solution.params`. Works under `jit` and `vmap`.

    They are inf for a parameter that the data do not identify, and NaN if the fit failed.

    Args:
        solution: From `maximize` or `Model.fit`.
        method: "information", the inverse of the observed information, with parameters on their
            bounds left free; "sandwich", which holds when the model is wrong; "profile", second
            differences of the profile log-likelihood; "bootstrap" or a `Bootstrap`; "jackknife"
            or a `Jackknife`. "auto" is the estimator's own default, "information" for a
            likelihood, or "sandwich" in its place when there are clusters.
        key: Seeds the bootstrap, and the jackknife's blocks.
        cluster: A label for each row. Rows that share one may be dependent. A pandas Series must
            have the index that the data had.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> solution = js.maximize(lambda mean, y: -((y - mean) ** 2) / 2, 0.0, jnp.arange(4.0))
        >>> round(float(js.standard_errors(solution)), 4)
        0.5
    """
    return uncertainty(solution, method, key=key, cluster=cluster).se


def name_of(method: Method | None) -> str | None:
    """As in `METHODS`."""
    return method if isinstance(method, str | None) else type(method).__name__.lower()


def resolve(method: Method, default: Method, clustered: bool) -> Method:
    """The method that a name stands for, or an error."""
    if method == "auto":
        method = "sandwich" if clustered and default == "information" else default
    if isinstance(method, Bootstrap | Jackknife):
        return method
    if method not in METHODS:
        raise ValueError(f"Standard errors are one of {METHODS}, not {method!r}.")
    if clustered and method in ("information", "profile"):
        raise ValueError(
            f"'{method}' standard errors take rows to be independent, so they cannot respect "
            "clusters. Use 'sandwich', 'bootstrap' or 'jackknife'."
        )
    named: dict[str, Method] = {"bootstrap": Bootstrap(), "jackknife": Jackknife()}
    return named.get(method, method)


@exact_products()
def uncertainty(
    solution: Solution,
    method: Method = "auto",
    *,
    key: PRNGKeyArray | None = None,
    cluster: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Uncertainty:
    """What `standard_errors` computes, with the covariance and the draws."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"This takes a Solution, from Model.fit or maximize, not a {type(solution).__name__}. "
            "That of jaxsurv.fit is fit.solution."
        )
    if np.ndim(solution.loglik) != 0:
        raise ValueError("This is a batch of solutions: use jax.vmap(standard_errors) on it.")
    problem = solution._problem
    method = resolve(method, problem.default_method, cluster is not None)
    shared_labels({"cluster": cluster}, labels_of(solution))
    codes = problem.units if cluster is None else _codes(cluster, problem.weights.shape[0])
    if not isinstance(method, str):
        return _from_refits(solution, method._refit(solution, key, codes, progress))
    if method == "profile":
        covariance = profile_covariance(solution, _information(solution), progress)
        return _from_covariance(solution, covariance)
    return _analytic(solution, method, codes)


def _codes(cluster: ArrayLike, count: int) -> Int[Array, " n"]:
    if np.shape(cluster) != (count,):
        raise ValueError(f"cluster has shape {np.shape(cluster)}, but there are {count} rows.")
    if isinstance(cluster, jax.core.Tracer):
        return xp.unique(cluster, return_inverse=True, size=count)[1]
    return cast(Array, np.unique(np.asarray(cluster), return_inverse=True)[1])


@routed
def _information(solution: Solution) -> Covariance:
    return solution._problem.covariance(solution)


@routed
def _analytic(solution: Solution, method: str, cluster: Clusters) -> Uncertainty:
    problem = solution._problem
    root, flat = problem.covariance(solution)
    if method == "sandwich":
        weights = problem.weights[:, None]
        scores = xp.where(weights > 0, problem.scores(solution), 0) @ root.T
        weighted = weights * scores
        if cluster is not None:
            scores = weighted = sum_by(cluster, weighted, cluster.size)
        root = square_root(scores.T @ weighted) @ root
    return _from_covariance(solution, Covariance(root, flat))


def column_norms(root: PyTree) -> PyTree:
    def norm(leaf: Array) -> Array:
        variance = xp.sum(leaf**2, axis=0)
        return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))

    return jax.tree.map(norm, root)


@routed
def _from_covariance(solution: Solution, covariance: Covariance) -> Uncertainty:
    root, flat = (solution._problem.push(solution._point, rows) for rows in covariance)
    unknown = jax.tree.map(lambda leaf: xp.any(xp.abs(leaf) > 0, axis=0), flat)
    se = _honest(solution, column_norms(root), unknown)
    df = xp.asarray(solution._problem.df, float)
    return Uncertainty(se, root, None, xp.int32(0), df, flat=covariance.flat)


@routed
def _from_refits(solution: Solution, refits: Refits) -> Uncertainty:
    count = xp.sum(refits.usable)

    def usable(leaf: Array, otherwise: float) -> Array:
        return xp.where(refits.usable.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, otherwise)

    def mean(leaf: Array) -> Array:
        return xp.sum(usable(leaf, 0), axis=0) / count

    def deviations(leaf: Array, centre: Array) -> Array:
        size = xp.where(count > 1, xp.sqrt(refits.factor / (count - 1)), xp.nan)
        return usable(leaf - centre, 0) * size.astype(leaf.dtype)

    centre = jax.tree.map(mean, refits.params) if refits.centre is None else refits.centre
    root = jax.tree.map(deviations, refits.params, centre)
    se = _honest(solution, column_norms(root), jax.tree.map(lambda _: False, root))
    draws = jax.tree.map(lambda leaf: usable(leaf, xp.nan), refits.params)
    failed = xp.int32(xp.sum(refits.causes))
    return Uncertainty(se, root, draws, failed, xp.asarray(refits.df, float), refits.causes)


def _honest(solution: Solution, se: PyTree, unknown: PyTree) -> PyTree:
    """No ordinary-looking number for a parameter that has no estimate."""
    ended = solution.status <= int(Status.DIVERGES)
    return jax.tree.map(
        lambda se, unknown, runaway: xp.where(
            ended, xp.where(unknown | runaway, xp.inf, se), xp.nan
        ),
        se,
        unknown,
        solution.runaway,
    )
