"""An unseen effect that the rows of a cluster share, and its two laws.

Either law is a function of `z`, which is standard normal or nearly so whatever the variance. The
likelihood is then smooth in the variance down to 0, where there is no frailty.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import polynomial

from jaxsurv._models.families.base import Family, Scalar, is_bounded
from jaxsurv._models.further import Further
from jaxsurv._models.options import check_size
from jaxsurv._models.responses.curve import Curve
from jaxsurv._models.terms.base import check_names
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.quadrature import Integrand

VARIANCE = Further("frailty_variance", "log", of_family=True)
FIRST_VARIANCE = 0.5

_SERIES = 0.1  # below this, a series replaces a form that would cancel
_GRID = np.linspace(-9, 9, 145)  # a curve averaged on it is right to 1e-6 up to an SD of 5


class Law(Module):
    """The law of a frailty, and how it changes a curve.

    Attributes:
        held: A value of the frailty that predictions are to take, in place of averaging over it.
    """

    held: Scalar | None = None
    name: ClassVar[str]
    typical: ClassVar[float]  # the mean, at which a frailty does nothing

    @abc.abstractmethod
    def given(self, curve: Curve, value: Scalar) -> Curve:
        """The curve of a subject with this frailty."""

    @abc.abstractmethod
    def value(self, z: Array, variance: Array) -> Array:
        """The frailty that `z` stands for."""

    def log_weight(self, z: Array, variance: Scalar) -> Array:
        """The logarithm of the density of `z`, over the standard normal's."""
        return jnp.zeros_like(z)

    def in_z(self, loglik: Integrand, variance: Scalar) -> Integrand:
        """From a log-likelihood given the frailty to what `log_expectation` integrates."""
        return lambda z: loglik(self.value(z, variance)) + self.log_weight(z, variance)

    def population(
        self, at: Callable[[Scalar], tuple[Scalar, Scalar]], variance: Scalar, is_proportional: bool
    ) -> tuple[Scalar, Scalar]:
        """The log survival and a hazard of the population, from those `at` each frailty.

        The hazard is the mean among the survivors. A frailty `is_proportional` if it multiplies
        the whole cumulative hazard, as it does not where some are cured.
        """
        if self.held is not None:
            return at(self.held)
        z = jnp.asarray(_GRID, variance.dtype)
        log_weights = jax.nn.log_softmax(self.log_weight(z, variance) - z**2 / 2)
        log_s, hazards = jax.vmap(at)(self.value(z, variance))
        events, terms = jnp.exp(log_weights) @ -jnp.expm1(log_s), log_weights + log_s
        early, shares = jnp.log1p(-jnp.minimum(events, 0.5)), jax.nn.softmax(terms)
        hazard = shares @ jnp.where(shares > 0, hazards, 0)
        return jnp.where(events < 0.5, early, jax.nn.logsumexp(terms)), hazard


class NormalLaw(Law):
    """A normal intercept in eta."""

    name, typical = "normal", 0.0

    def given(self, curve: Curve, value: Scalar) -> Curve:
        return curve.shifted(value)

    def value(self, z: Array, variance: Array) -> Array:
        return _spread(z, variance)


class GammaLaw(Law):
    """A gamma factor of mean 1 on the hazard.

    Its logarithm has a long left tail. So that is `(x + 1 - exp(-x)) / 2`, where `x` is `z` times
    the SD, and both tails in `z` are short (Takahasi and Mori, 1974).
    """

    name, typical = "gamma", 1.0

    def given(self, curve: Curve, value: Scalar) -> Curve:
        return curve.scaled(value)

    def value(self, z: Array, variance: Array) -> Array:
        return jnp.exp(jnp.maximum(self._log_value(z, variance), jnp.finfo(z.dtype).minexp / 4))

    def log_weight(self, z: Array, variance: Scalar) -> Array:
        x, effect = _spread(z, variance), self._log_value(z, variance)
        near = jnp.abs(x) < _SERIES
        series = z**2 * jnp.polyval(jnp.asarray(_EXCESS, z.dtype), jnp.where(near, x, 0))
        excess = jnp.where(near, series, (jnp.expm1(effect) - effect) / _floored(variance))
        stretch = jnp.log1p(jnp.expm1(-jnp.maximum(x, -20)) / 2)
        return z**2 / 2 - excess + stretch - _stirling_error(_floored(variance))

    def population(
        self, at: Callable[[Scalar], tuple[Scalar, Scalar]], variance: Scalar, is_proportional: bool
    ) -> tuple[Scalar, Scalar]:
        if self.held is not None or not is_proportional:
            return super().population(at, variance, is_proportional)
        (log_s, hazard), variance = at(jnp.ones_like(variance)), _floored(variance)
        return -jnp.log1p(-variance * log_s) / variance, hazard / (1 - variance * log_s)

    def _log_value(self, z: Array, variance: Array) -> Array:
        x = jnp.clip(_spread(z, variance), -20, 100)
        return (x - jnp.expm1(-x)) / 2


LAWS: dict[str, type[Law]] = {"gamma": GammaLaw, "normal": NormalLaw}


class Frailty(Module):
    """An unseen effect that the rows of a cluster share (Clayton, 1978; Vaupel et al., 1979).

    The log-likelihood and the curves are marginal, and the variance is
    `params["frailty_variance"]`. Standard errors take the cluster as their unit.

    Args:
        name: A covariate that holds a number for each cluster.
        law: "gamma", for a factor of mean 1 on the hazard; "normal", for an intercept in eta.
        points: Of the quadrature under `jit`, where their number cannot adapt. If they are too
            few, the status is `INEXACT`.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("cox", terms=[js.Linear("treated"), js.Frailty("litter", "normal")])
    """

    name: str = eqx.field(static=True)
    law: str = eqx.field(static=True, default="gamma")
    points: int = eqx.field(static=True, default=48, kw_only=True)

    def __check_init__(self) -> None:
        check_names("Frailty", (self.name,))
        check_size("points", self.points, 8)
        if self.law not in LAWS:
            raise ValueError(f"A frailty's law is one of {tuple(LAWS)}, not {self.law!r}.")

    def _columns(self) -> tuple[str, ...]:
        return (self.name,)

    def _check(self, family: Family | None) -> None:
        """None stands for a model that has no smooth likelihood."""
        if family is None:
            raise ValueError(
                "A frailty needs a likelihood family with a smooth baseline, or a parametric law. "
                "Use baseline='spline', or allow for the clusters with cluster=."
            )
        if self.law == "normal" and is_bounded(family):
            raise ValueError(
                f"In {family._description.title}, a normal intercept would break the bound in "
                "some clusters. Use a gamma frailty, which multiplies the whole hazard."
            )


def _spread(z: Array, variance: Array) -> Array:
    return jnp.sqrt(_floored(variance)) * z


def _floored(variance: Array) -> Array:
    """The SD has no derivative at 0. This moves no estimate by more than the solver's tolerance."""
    return variance + float(jnp.finfo(variance.dtype).eps) ** 0.5


def _stirling_error(variance: Scalar) -> Scalar:
    """`log Gamma(a)` less Stirling's formula, at `a = 1 / variance`; cheaper than `gammaln`."""

    def series(x: Scalar) -> Scalar:
        return x * jnp.polyval(jnp.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), x**2)

    x = jnp.maximum(variance, _SERIES)
    rising = math.prod(1 + k * x for k in range(1, 8))
    far = series(x / (1 + 8 * x)) + (1 / x + 7.5) * jnp.log1p(8 * x) - 8 - jnp.log(rising)
    return jnp.where(variance > _SERIES, far, series(jnp.minimum(variance, _SERIES)))


def _excess_series(terms: int = 14) -> Float[np.ndarray, " terms"]:
    """Of `(exp(b) - 1 - b) / x^2` for a gamma's effect `b`, the highest power first."""
    effect = [0, 1, *(-((-1) ** k) / math.factorial(k) / 2 for k in range(2, terms))]
    powers = (polynomial.polypow(effect, k)[:terms] / math.factorial(k) for k in range(2, terms))
    return np.sum(list(powers), axis=0)[:1:-1]


_EXCESS = _excess_series()
