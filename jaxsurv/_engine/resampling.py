"""The weighted bootstrap and the block jackknife: batched refits that start from the full fit."""

from operator import itemgetter
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxsurv._compile.batching import Progress
from jaxsurv._compile.direct import alone
from jaxsurv._engine.refits import map_refits
from jaxsurv._engine.solution import Solution, Status
from jaxsurv._engine.weights import Clusters, jackknife_blocks, jackknife_weights
from jaxsurv._numerics.arrays import xp

_WHOLE = -1  # the number of the jackknife's refit that leaves nothing out


class Refits(NamedTuple):
    """The covariance is `factor` times the sample covariance of the `params` that are `usable`.

    With a `centre`, they are measured from that and not from their own mean.
    """

    params: PyTree
    usable: Bool[Array, " draws"]
    causes: Int[Array, " statuses"]  # how many refits failed with each `Status`
    factor: Float[Array, ""] | float
    df: Float[Array, ""] | float
    centre: PyTree = None


def _outcomes(status: Int[Array, " draws"], used: ArrayLike) -> tuple[Array, Array]:
    """`usable` and `causes`, of the refits that are `used`."""
    converged = status <= int(Status.NUISANCE_DIVERGES)
    each = status == np.arange(len(Status))[:, None]
    return converged & used, (each & ~converged & used).sum(axis=1)


def _check_count(name: str, value: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 2:
        raise ValueError(f"{name} must be a whole number, 2 or more, not {value!r}.")


class Bootstrap(eqx.Module):
    """The weighted bootstrap: refit with each row's or cluster's weight times an Exp(1) draw.

    See Rubin (1981) and Ma and Kosorok (2005). Knots and smoothness stay as in the full fit.
    Draws that fail are counted and left out.

    Example:
        >>> import jaxsurv as js
        >>> js.Bootstrap(1000).draws
        1000
    """

    draws: int = eqx.field(static=True, default=200)

    def __check_init__(self) -> None:
        _check_count("draws", self.draws)

    def _refit(
        self,
        solution: Solution,
        key: PRNGKeyArray | None,
        cluster: Clusters,
        progress: Progress | None,
    ) -> Refits:
        if key is None:
            raise ValueError("The bootstrap is random: pass key=jax.random.key(0), for example.")
        keys = jax.random.split(key, self.draws)
        params, status = map_refits(_bootstrap_draw, keys, solution, cluster, progress=progress)
        return Refits(params, *_outcomes(status, True), 1.0, np.inf)


class Jackknife(eqx.Module):
    """The block jackknife: refit with each of `blocks` random groups of rows or clusters left out.

    Intervals use Student's t on `blocks - 1` degrees of freedom (Ma and Kosorok, 2005). Without a
    key, the blocks are dealt in one fixed way.

    Args:
        blocks: How many groups.
        centre: What the refits are measured from: their own "mean", or the "estimate" from all
            rows, as in that paper's Remark 16. The second is never the smaller variance.

    Example:
        >>> import jaxsurv as js
        >>> js.Jackknife(blocks=10).blocks
        10
    """

    blocks: int = eqx.field(static=True, default=40)
    centre: Literal["mean", "estimate"] = eqx.field(static=True, default="mean", kw_only=True)

    def __check_init__(self) -> None:
        _check_count("blocks", self.blocks)
        if self.centre not in ("mean", "estimate"):
            raise ValueError(f"centre is 'mean' or 'estimate', not {self.centre!r}.")

    def _refit(
        self,
        solution: Solution,
        key: PRNGKeyArray | None,
        cluster: Clusters,
        progress: Progress | None,
    ) -> Refits:
        key = jax.random.key(0) if key is None else key
        block, used = alone(jackknife_blocks, key, solution._problem.weights, cluster, self.blocks)
        # Refits may be of a rougher baseline than the fit's, so their centre is a refit too.
        index = np.arange(_WHOLE if self.centre == "estimate" else 0, self.blocks)
        params, status, share = map_refits(
            _jackknife_draw, index, solution, block, used, cluster, progress=progress
        )
        centre = None
        if self.centre == "estimate":
            centre, params = (jax.tree.map(itemgetter(at), params) for at in (0, slice(1, None)))
            # Without it no refit can be used.
            lost = status[0] > int(Status.NUISANCE_DIVERGES)
            index, status = index[1:], status[1:] + lost * (status[0] - status[1:])
        usable, causes = _outcomes(status, index < used)
        factor = (used - 1) ** 2 / used / share[0] ** 2
        return Refits(params, usable, causes, factor, usable.sum() - 1.0, centre)


def _bootstrap_draw(key: PRNGKeyArray, solution: Solution, cluster: Clusters) -> tuple:
    draw = solution._problem.resample(solution, key, cluster)
    return eqx.filter(draw.params, eqx.is_array), draw.status


def _jackknife_draw(
    index: Array, solution: Solution, block: Array, used: Array, cluster: Clusters
) -> tuple:
    problem = solution._problem
    weights, share = jackknife_weights(problem.weights, block == index, used, cluster)
    weights = xp.where(index == _WHOLE, problem.weights, weights.astype(problem.weights.dtype))
    draw = problem.refit(solution, weights)
    return eqx.filter(draw.params, eqx.is_array), draw.status, share
