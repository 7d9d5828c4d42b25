"""The law F in the transformation model P(T <= t | x) = F(H(t) + eta(x))."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv._numerics.logs import log_or_impossible
from jaxsurv._numerics.pytrees import Module

Values = Float[Array, "..."]


class Link(Module):
    """The law F of a transformation model, `P(T <= t | x) = F(H(t) + eta(x))`.

    To add one, define `log_survival`; autodiff does the rest. Pass an instance as the family.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> class Gumbel(js.Link):
        ...     def log_survival(self, z):
        ...         return js.log1mexp(jnp.exp(-z))
        >>> round(float(Gumbel().log_survival(0.0)), 4)
        -0.4587
    """

    @abc.abstractmethod
    def log_survival(self, z: Values) -> Values:
        """log{1 - F(z)}, entry by entry. It should be accurate in both tails."""

    def log_hazard(self, z: Values) -> Values:
        """log{F'(z) / (1 - F(z))}, which exact times need."""
        return log_or_impossible(-jax.jvp(self.log_survival, (z,), (jnp.ones_like(z),))[1])

    @property
    def _name(self) -> str:
        """As in `model=`; "link" if it has none."""
        return "link"

    @property
    def _title(self) -> str:
        return type(self).__name__

    def _quantile(self, share: Values) -> Values | None:
        """Roughly, for starting values; None to search."""
        return None
