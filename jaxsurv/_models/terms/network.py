"""An Equinox network as a term."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._models.data import Covariates, Weights
from jaxsurv._models.terms.base import Recipe, Term, check_names, stack
from jaxsurv._numerics.moments import Standardizer


class Network(Recipe):
    """A neural effect: an Equinox module that takes a vector of covariates to one number.

    The module sees the covariates standardised, and its output counts from its value at their
    means. Fit it with `solver=Descent(...)`.

    Args:
        module: The network, with its starting weights. They are fitted as `params[name]`.
        *names: The covariates, in the order of the network's input.
        name: The term's key in `params`.
        decay: `decay / 2` times the sum of the squared weights is taken from the log-likelihood.

    Example:
        >>> import equinox as eqx, jax
        >>> import jaxsurv as js
        >>> mlp = eqx.nn.MLP(2, "scalar", width_size=8, depth=1, key=jax.random.key(0))
        >>> model = js.Model("cox", terms=[js.Network(mlp, "bmi", "waist")])
    """

    weights: PyTree
    layout: PyTree = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    decay: ArrayLike

    def __init__(
        self, module: Callable, *names: str, name: str = "network", decay: ArrayLike = 1.0
    ) -> None:
        check_names("Network", names)
        if not names:
            raise ValueError("Network needs the names of its inputs: Network(module, 'age').")
        self.weights, self.layout = eqx.partition(module, eqx.is_inexact_array)
        self.names, self.name, self.decay = names, name, decay

    def _prepare(self, covariates: Covariates, weights: Weights, unit: Array) -> Term:
        return _Standardized(self, Standardizer.of(stack(covariates, self.names), weights), unit)

    def _columns(self) -> tuple[str, ...]:
        return self.names


class _Standardized(Term):
    network: Network
    moments: Standardizer
    unit: Float[Array, ""]

    @property
    def name(self) -> str:
        return self.network.name

    def start(self) -> PyTree:
        return self.network.weights

    def __call__(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        module = eqx.combine(params, self.network.layout)
        inputs = (
            stack(covariates, self.network.names).T - self.moments.centre
        ) / self.moments.spread
        outputs = jax.vmap(module)(inputs) - module(jnp.zeros_like(self.moments.centre))
        return self.unit * outputs.reshape(len(inputs))

    def penalty(self, params: PyTree) -> ArrayLike:
        return self.network.decay / 2 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))

    def _nuisance(self) -> tuple[str, ...]:
        return (self.name,)
