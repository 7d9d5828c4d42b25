"""Logarithms of probabilities that stay finite, with their derivatives, far in the tails."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Values = Float[Array, "..."]


@jax.custom_jvp
def _inverse_expm1(x: Values) -> Values:
    # In this form it shares both exponentials with the value. It is finite where x underflows.
    return jnp.exp(-x) / jnp.maximum(-jnp.expm1(-x), jnp.finfo(x.dtype).tiny)


@_inverse_expm1.defjvp
def _inverse_expm1_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    # The quotient rule would give inf / inf once exp(x) overflows. The tangent of a tiny x is
    # tiny too, and goes in first, since the square of the value may overflow.
    value = _inverse_expm1(*primals)
    return value, -(value * tangents[0]) * (1 + value)


@jax.custom_jvp
def _log1mexp(x: Values) -> Values:
    # The first term rounds to 0 for large x; the second is what that rounding lost.
    probability = -jnp.expm1(-x)
    lost = jnp.where(x > math.log(2), ((1 - probability) - jnp.exp(-x)) / probability, 0)
    return jnp.log(probability) + lost


@_log1mexp.defjvp
def _log1mexp_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    return _log1mexp(*primals), _inverse_expm1(*primals) * tangents[0]


def log1mexp(x: ArrayLike) -> Values:
    """log(1 - exp(-x)) for x > 0, accurate at both ends (Maechler, 2012).

    Its derivatives of every order are finite for large and for infinite x.

    Example:
        >>> import jaxsurv as js
        >>> round(float(js.log1mexp(1.0)), 4)
        -0.4587
    """
    return _log1mexp(jnp.asarray(x, dtype=jnp.result_type(x, float)))


def interval_log_probability(log_s_left: ArrayLike, log_s_right: ArrayLike) -> Values:
    """log{S(left) - S(right)} from the two log survival probabilities.

    Pass 0 for a left-censored row's `log_s_left`, and -inf for a right-censored row's
    `log_s_right`.

    Example:
        >>> import jaxsurv as js
        >>> round(float(js.interval_log_probability(-800.0, -801.0)), 3)
        -800.459
    """
    # Factored so that neither survival probability is ever formed: both may underflow.
    return log1mexp(jnp.subtract(log_s_left, log_s_right)) + log_s_left


def log_or_impossible(x: Values) -> Values:
    """log(x), and minus infinity with a derivative of zero where x is not positive."""
    # Or so small that the second derivative would overflow, and spoil even an unused branch.
    none = x <= float(jnp.finfo(jnp.result_type(x, float)).tiny) ** 0.5
    return jnp.where(none, -jnp.inf, jnp.log(jnp.where(none, 1, x)))


@jax.custom_jvp
def _normal_hazard(x: Values) -> Values:
    # Beyond the switch, Laplace's continued fraction for the Mills ratio is exact to rounding.
    switch = 8.0
    near, far = jnp.minimum(x, switch), jnp.maximum(x, switch)
    fraction = far
    for k in range(16, 0, -1):
        fraction = far + k / fraction
    ratio = math.sqrt(2 / math.pi) * jnp.exp(-(near**2) / 2) / jax.lax.erfc(near / math.sqrt(2))
    return jnp.where(x < switch, ratio, fraction)


@_normal_hazard.defjvp
def _normal_hazard_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    hazard = _normal_hazard(*primals)
    return hazard, hazard * (hazard - primals[0]) * tangents[0]


@jax.custom_jvp
def normal_log_survival(x: Values) -> Values:
    """log{1 - Phi(x)}."""
    lower = jnp.log1p(-jax.lax.erfc(-jnp.minimum(x, 0) / math.sqrt(2)) / 2)
    upper = -(x**2) / 2 - jnp.log(math.sqrt(2 * math.pi) * _normal_hazard(x))
    return jnp.where(x < 0, lower, upper)


@normal_log_survival.defjvp
def _normal_log_survival_jvp(
    primals: tuple[Values], tangents: tuple[Values]
) -> tuple[Values, Values]:
    return normal_log_survival(*primals), -_normal_hazard(*primals) * tangents[0]
