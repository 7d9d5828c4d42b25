"""An unseen effect that the rows of a cluster share, and its two laws.

Either law is a function of `z`, which is standard normal or nearly so whatever the variance. The
likelihood is then smooth in the variance down to 0, where there is no frailty.
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import polynomial

from jaxsurv._models.families.base import Family, Scalar
from jaxsurv._models.further import Further
from jaxsurv._models.options import check_size
from jaxsurv._models.terms.base import check_names
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module

VARIANCE = Further("frailty_variance", "log", of_family=True)
FIRST_VARIANCE = 0.5

_SERIES = 0.1  # below this, a series replaces a form that would cancel
_GRID = np.linspace(-9, 9, 145)  # a curve averaged on it is right to 1e-6 up to an SD of 5


class Law(Module):
    """How a frailty changes a family.

    Attributes:
        held: A value of the frailty that predictions are to take, in place of averaging over it.
    """

    held: Scalar | None = None
    name: ClassVar[str]
    typical: ClassVar[float]  # the mean, at which a frailty does nothing

    def at_node(self, family: Family, z: Scalar, variance: Scalar) -> Family:
        return self._given(family, self.effect(z, variance))

    def predicted(self, family: Family, variance: Scalar) -> Family:
        if self.held is None:
            return self._averaged(family, _floored(variance))
        return self._given(family, self._effect_of(self.held))

    def log_weight(self, z: Scalar, variance: Scalar) -> Scalar:
        """The logarithm of the density of `z`, over the standard normal's."""
        return jnp.zeros_like(z)

    def effect(self, z: Array, variance: Array) -> Array:
        """The frailty, on the scale on which it adds."""
        return xp.sqrt(_floored(variance)) * z

    def value(self, effect: Array) -> Array:
        """The frailty on its own scale."""
        return effect

    def _effect_of(self, value: Scalar) -> Scalar:
        return value

    @abc.abstractmethod
    def _given(self, family: Family, effect: Scalar) -> Family: ...

    @abc.abstractmethod
    def _averaged(self, family: Family, variance: Scalar) -> Family: ...


class NormalLaw(Law):
    """A normal intercept in eta."""

    name, typical = "normal", 0.0

    def _given(self, family: Family, effect: Scalar) -> Family:
        return _Shifted(family, effect)

    def _averaged(self, family: Family, variance: Scalar) -> Family:
        return _NormalMixture(family, variance)


class GammaLaw(Law):
    """A gamma factor of mean 1 on the hazard.

    Its logarithm has a long left tail. So that is `(x + 1 - exp(-x)) / 2`, where `x` is `z` times
    the SD, and both tails in `z` are short (Takahasi and Mori, 1974).
    """

    name, typical = "gamma", 1.0

    def effect(self, z: Array, variance: Array) -> Array:
        x = xp.clip(super().effect(z, variance), -20, 100)
        return (x - xp.expm1(-x)) / 2

    def value(self, effect: Array) -> Array:
        return xp.exp(effect)

    def log_weight(self, z: Scalar, variance: Scalar) -> Scalar:
        x, effect = super().effect(z, variance), self.effect(z, variance)
        near = jnp.abs(x) < _SERIES
        series = z**2 * jnp.polyval(jnp.asarray(_EXCESS, z.dtype), jnp.where(near, x, 0))
        excess = jnp.where(near, series, (jnp.expm1(effect) - effect) / _floored(variance))
        stretch = jnp.log1p(jnp.expm1(-jnp.maximum(x, -20)) / 2)
        return z**2 / 2 - excess + stretch - _stirling_error(_floored(variance))

    def _effect_of(self, value: Scalar) -> Scalar:
        return jnp.log(value)

    def _given(self, family: Family, effect: Scalar) -> Family:
        return family._on_hazard(lambda inner: _Scaled(inner, effect))

    def _averaged(self, family: Family, variance: Scalar) -> Family:
        return family._on_hazard(lambda inner: _GammaMixture(inner, variance))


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

    def _check(self, family: object, is_smooth: bool) -> None:
        if not isinstance(family, Family) or not is_smooth:
            raise ValueError(
                "A frailty needs a likelihood family with a smooth baseline, or a parametric law. "
                "Use baseline='spline', or allow for the clusters with cluster=."
            )
        if self.law == "normal" and family._is_bounded:
            raise ValueError(
                f"In {family._title}, a normal intercept would break the bound in some clusters. "
                "Use a gamma frailty, which multiplies the whole hazard."
            )
        if self.law == "normal" and family._accelerates:
            raise ValueError(
                f"{family._title} reads its baseline at a time that moves with eta, and takes no "
                "normal frailty. Use a gamma frailty, or a parametric law such as 'lognormal'."
            )


class _Changed(Family):
    """A family with one number of a frailty in it: an effect, or a variance."""

    family: Family
    number: Scalar


class _Shifted(_Changed):
    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar, **rest: Scalar) -> Scalar:
        return self.family.log_survival(time, baseline, eta + self.number, **rest)

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **rest: Scalar
    ) -> Scalar:
        return self.family.log_hazard(time, baseline, slope, eta + self.number, **rest)


class _Scaled(_Changed):
    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar, **rest: Scalar) -> Scalar:
        return jnp.exp(self.number) * self.family.log_survival(time, baseline, eta, **rest)

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **rest: Scalar
    ) -> Scalar:
        return self.number + self.family.log_hazard(time, baseline, slope, eta, **rest)


class _GammaMixture(_Changed):
    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar, **rest: Scalar) -> Scalar:
        cumulative = -self.family.log_survival(time, baseline, eta, **rest)
        return -jnp.log1p(self.number * cumulative) / self.number


class _NormalMixture(_Changed):
    def log_survival(self, time: Scalar, baseline: Scalar, eta: Scalar, **rest: Scalar) -> Scalar:
        z = jnp.asarray(_GRID, eta.dtype)
        etas, weights = eta + jnp.sqrt(self.number) * z, jax.nn.softmax(-(z**2) / 2)
        each = jax.vmap(lambda eta: self.family.log_survival(time, baseline, eta, **rest))(etas)
        events = weights @ -jnp.expm1(each)
        early = jnp.log1p(-jnp.minimum(events, 0.5))
        return jnp.where(events < 0.5, early, jax.nn.logsumexp(each, b=weights))


def _floored(variance: Array) -> Array:
    """The SD has no derivative at 0. This moves no estimate by more than the solver's tolerance."""
    return variance + float(xp.finfo(variance.dtype).eps) ** 0.5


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
