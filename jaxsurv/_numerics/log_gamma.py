"""The standardised logarithm of a gamma variable (Prentice, 1974), with derivatives in its shape.

`W = log(q**2 G) / q`, where G is gamma with shape `1 / q**2`. Its density is proportional to
`exp(-(exp(q w) - 1 - q w) / q**2)`, which is smooth in q through the normal law at 0. So the
incomplete gamma function is found as an integral of that, and one formula serves every q.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._numerics.logs import Values, log1mexp

_DEPTH = 36.0  # the fall in the log density at which a tail is cut off
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# Crowded at the start: a long tail begins with a short bend.
_NODES, _SHARES = ((_POINTS + 1) / 2) ** 2, _WEIGHTS * (_POINTS + 1) / 2
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SHIFT = 8  # the least shape at which that series is exact to rounding


def log_survival_and_hazard(w: Values, q: Values) -> tuple[Values, Values]:
    """Of W at w. The tail on w's side of the mode is the one integrated."""
    w, q = jnp.broadcast_arrays(w, q)
    far = math.log(jnp.finfo(w.dtype).max) / 4
    w = jnp.where(q * w > far, far / jnp.where(q * w > far, q, 1), w)
    side = jnp.where(w < 0, -1.0, 1.0)
    ratio = _log_mills_ratio(0, side * w, side * q)
    log_density = -(w**2) * _bend(q * w) - _stirling_error(q) - math.log(2 * math.pi) / 2
    tail = log_density + ratio
    rest = log1mexp(-tail)
    return jnp.where(w < 0, rest, tail), jnp.where(w < 0, log_density - rest, -ratio)


def _polynomial(coefficients: tuple[float, ...], x: Values) -> Values:
    return functools.reduce(lambda total, term: total * x + term, coefficients, jnp.zeros_like(x))


def _bend(x: Values) -> Values:
    """(exp(x) - 1 - x) / x**2."""
    small = jnp.abs(x) < 0.05
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = _polynomial(tuple(1 / math.factorial(k) for k in range(9, 1, -1)), near)
    return jnp.where(small, series, (jnp.expm1(far) - far) / far**2)


def _slope(w: Values, q: Values) -> Values:
    """How fast the log density falls."""
    return w * (1 + q * w * _bend(q * w))


def _stirling_error(q: Values) -> Values:
    """log Gamma(a) less Stirling's formula, at `a = 1 / q**2`."""
    large = q**2 < 1 / _SHIFT
    a = 1 / jnp.where(large, 1, q**2)
    inverse = jnp.where(large, q**2, 1 / (a + _SHIFT))
    steps = (a + _SHIFT - 0.5) * jnp.log(a + _SHIFT) - (a - 0.5) * jnp.log(a) - _SHIFT
    steps -= jnp.log(math.prod(a + k for k in range(_SHIFT)))
    return inverse * _polynomial(_STIRLING, inverse**2) + jnp.where(large, 0, steps)


def _reach(w: Values, q: Values) -> Values:
    """How far past w the log density has fallen by `_DEPTH`, or a little more."""
    slope, curvature, size = _slope(w, q), jnp.exp(q * w), jnp.maximum(jnp.abs(q), 1e-3)
    normal = 2 * _DEPTH / (slope + jnp.sqrt(slope**2 + 2 * _DEPTH * curvature))
    cliff = jnp.log1p(size * (_DEPTH * size + normal) / curvature) / size
    # In the long tail, one Newton step on a convex function overshoots, but not by much.
    fall = normal * slope + curvature * normal**2 * _bend(q * normal)
    long = normal + (_DEPTH - fall) / _slope(w + normal, q)
    return jnp.where(q > 0, jnp.minimum(normal, cliff), long)


def _in_shape(function: Callable[[Values], Values], order: int, q: Values) -> Values:
    if order == 0:
        return function(q)
    return jax.jvp(functools.partial(_in_shape, function, order - 1), (q,), (jnp.ones_like(q),))[1]


@functools.partial(jax.jit, static_argnums=0)
def _quadrature(order: int, w: Values, q: Values) -> Values:
    reach = _reach(w, q)
    s = reach[..., None] * _NODES.astype(w.dtype)

    def log_ratio(q: Values) -> Values:
        slope, curvature = _slope(w, q)[..., None], jnp.exp(q * w)[..., None]
        fall = s * slope + curvature * s**2 * _bend(q[..., None] * s)
        return jnp.log(reach * jnp.sum(jnp.exp(-fall) * _SHARES.astype(w.dtype), axis=-1))

    return _in_shape(log_ratio, order, q)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_mills_ratio(order: int, w: Values, q: Values) -> Values:
    """log{S(w) / f(w)} for w >= 0, or a derivative of it in q."""
    return _quadrature(order, w, q)


@_log_mills_ratio.defjvp
def _log_mills_ratio_jvp(
    order: int, primals: tuple[Values, Values], tangents: tuple[Values, Values]
) -> tuple[Values, Values]:
    w, q = primals
    in_w = _in_shape(lambda q: _slope(w, q) - jnp.exp(-_log_mills_ratio(0, w, q)), order, q)
    change = in_w * tangents[0] + _log_mills_ratio(order + 1, w, q) * tangents[1]
    return _log_mills_ratio(order, w, q), change
