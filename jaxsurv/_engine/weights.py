"""Resampling as a change of weights, so that shapes never change.

Weights are frequencies: a row of weight w varies as w separate rows would, with variance w.
A cluster is one unit, whatever its rows weigh. Clusters are coded 0 to n - 1.
"""

import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsurv._compile.direct import alone, padded_length
from jaxsurv._numerics.arrays import (
    xp,
)

Weights = Float[Array, " n"]
Clusters = Int[Array, " n"] | None


def _exponentials(key: PRNGKeyArray, count: int) -> Weights:
    # Drawn in float32, so that both precisions resample alike.
    return -xp.log(1 - _uniforms(key, count))


def _uniforms(key: PRNGKeyArray, count: int) -> Weights:
    return jax.random.uniform(key, (count,), xp.float32)


def uniforms(key: PRNGKeyArray, count: int) -> Weights:
    """A longer sample begins with the same draws, so its length may be padded."""
    return alone(_uniforms, key, padded_length(count))[:count]


def bootstrap_weights(key: PRNGKeyArray, weights: Weights, cluster: Clusters) -> Weights:
    """Exp(1) multipliers (Rubin, 1981); for a weight w, a draw of mean w and variance w."""
    exponential = alone(_exponentials, key, padded_length(weights.size))[: weights.size].astype(
        weights.dtype
    )
    if cluster is not None:
        return weights * exponential[cluster]
    many = weights + xp.sqrt(weights) * (exponential - 1)
    # Below 1 that could be negative. A row that is only sometimes present has the same moments.
    present = xp.where(weights > 0, 2 * weights / (1 + weights), 1)
    few = (1 + weights) / 2 * xp.maximum(exponential + xp.log(present), 0)
    return xp.where(weights >= 1, many, xp.where(weights > 0, few, 0))


def jackknife_blocks(
    key: PRNGKeyArray, weights: Weights, cluster: Clusters, blocks: int
) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """Deal the units into blocks at random. Returns each row's block, and how many are in use."""
    units = weights if cluster is None else jax.ops.segment_sum(weights, cluster, weights.size)
    order = jax.random.permutation(key, weights.size)
    dealt = (xp.cumsum(units[order] > 0) - 1) % blocks
    block = xp.zeros_like(dealt).at[order].set(dealt)
    return (block if cluster is None else block[cluster]), xp.minimum(xp.sum(units > 0), blocks)


def jackknife_weights(
    weights: Weights, in_block: Array, blocks: Array, cluster: Clusters
) -> tuple[Weights, Float[Array, ""]]:
    """The weights with one block deleted, and the share of a full deletion that this is.

    A row of weight 1 leaves with its block. A heavier row loses some weight to every block, as
    its copies would. With weights below 1 a full deletion would go negative, so a part is made.
    """
    if cluster is not None:
        return weights * ~in_block, xp.ones((), weights.dtype)
    spread = xp.sqrt(weights)
    share = xp.clip(xp.min(xp.where(weights > 0, spread, 1)), 0.05, 1)
    own = xp.minimum(share * spread, weights)
    return (weights - own) * (1 - 1 / blocks) + own * ~in_block, share
