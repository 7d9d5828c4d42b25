"""The standardised logarithm of a gamma variable (Prentice, 1974), with derivatives in its shape.

`W = log(q**2 G) / q`, where G is gamma with shape `1 / q**2`. Its density is proportional to
`exp(-(exp(q w) - 1 - q w) / q**2)`, which is smooth in q through the normal law at 0. So the
incomplete gamma function is found as an integral of that, and one formula serves every q.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._numerics.fusion import computed_once
from jaxsurv._numerics.logs import Values, log1mexp

_DEPTH = 36.0  # the fall in the log density at which a tail is cut off
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# Crowded at the start: a long tail begins with a short bend.
_NODES, _SHARES = ((_POINTS + 1) / 2) ** 2, _WEIGHTS * (_POINTS + 1) / 2
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SHIFT = 8  # the least shape at which that series is exact to rounding
_SERIES = tuple((k + 1) * (k + 2) / math.factorial(k + 4) for k in range(12, -1, -1))
_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # of derivatives, in w and in q


def log_survival_and_hazard(w: Values, q: Values) -> tuple[Values, Values]:
    """Of W at w. The tail on w's side of the mode is the one integrated."""
    w, q = jnp.broadcast_arrays(w, q)
    far = math.log(jnp.finfo(w.dtype).max) / 4
    w = jnp.where(q * w > far, far / jnp.where(q * w > far, q, 1), w)
    side = jnp.where(w < 0, -1.0, 1.0)
    point = side * w, side * q
    log_density, ratio = _derivative((0, 0), *point, _table(*jax.lax.stop_gradient(point)))
    tail = log_density + ratio
    rest = log1mexp(-tail)
    return jnp.where(w < 0, rest, tail), jnp.where(w < 0, log_density - rest, -ratio)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: tuple[int, int], w: Values, q: Values, table: Values) -> Values:
    """Looked up, so that a Hessian costs one quadrature. Higher orders come from autodiff."""
    if order in _ORDERS:
        return table[_ORDERS.index(order)]
    in_w = int(order[0] > 0)
    lower = order[0] - in_w, order[1] - 1 + in_w

    def afresh(w: Values, q: Values) -> Values:
        return _derivative.fun(lower, w, q, _table(w, q))

    return jax.jvp(afresh, (w, q), (jnp.full_like(w, in_w), jnp.full_like(q, 1 - in_w)))[1]


@_derivative.defjvp
def _derivative_jvp(
    order: tuple[int, int], primals: tuple[Values, ...], tangents: tuple[Values, ...]
) -> tuple[Values, Values]:
    in_w = _derivative((order[0] + 1, order[1]), *primals)
    in_q = _derivative((order[0], order[1] + 1), *primals)
    return _derivative(order, *primals), in_w * tangents[0] + in_q * tangents[1]


@jax.jit
def _table(w: Values, q: Values) -> Values:
    """For each of `_ORDERS`, the log density and log{S(w) / f(w)}, where w >= 0."""
    x, (bend, bend1, bend2) = q * w, _bends(q * w)
    # How fast the log density falls at w, with its derivatives in q; and its curvature.
    slope, slope1 = w * (1 + x * bend), w**2 * (bend + x * bend1)
    slope2, curvature = w**3 * (2 * bend1 + x * bend2), jnp.exp(x)
    reach = jax.lax.stop_gradient(_reach(q, slope, curvature))

    def add(sums: list[Values], node: Values) -> tuple[list[Values], None]:
        s = reach * node[0]
        (b, b1, b2), scale = _bends(q * s), curvature * s**2
        fall1 = s * slope1 + scale * (w * b + s * b1)
        fall2 = s * slope2 + scale * (w**2 * b + 2 * w * s * b1 + s**2 * b2)
        mass = node[1] * jnp.exp(-s * slope - scale * b)
        return [sums[0] + mass, sums[1] - mass * fall1, sums[2] + mass * (fall1**2 - fall2)], None

    rule = jnp.asarray(np.column_stack([_NODES, _SHARES]), w.dtype)
    mass, first, second = jax.lax.scan(add, [jnp.zeros_like(w)] * 3, rule)[0]
    hazard, in_q = 1 / (reach * mass), first / mass
    ratio = [-jnp.log(hazard), slope - hazard, in_q, curvature + hazard * (slope - hazard)]
    ratio += [slope1 + hazard * in_q, second / mass - in_q**2]

    def with_slope(q: Values) -> tuple[Values, Values]:
        return jax.jvp(_stirling_error, (q,), (jnp.ones_like(q),))

    (error, error1), (_, error2) = jax.jvp(with_slope, (q,), (jnp.ones_like(q),))
    fall = [w**2 * bend + error + math.log(2 * math.pi) / 2, slope, w**3 * bend1 + error1]
    fall += [curvature, slope1, w**4 * bend2 + error2]
    return computed_once(jnp.stack([-jnp.stack(fall), jnp.stack(ratio)], axis=1))


def _polynomial(coefficients: tuple[float, ...], x: Values) -> Values:
    return functools.reduce(
        lambda total, term: total * x + term, coefficients[1:], coefficients[0] + 0 * x
    )


def _bends(x: Values) -> tuple[Values, Values, Values]:
    """(exp(x) - 1 - x) / x**2 and two derivatives. Near 0, their recurrence is run backwards."""
    small = jnp.abs(x) < 0.5
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    second = _polynomial(_SERIES, near)
    first = (1 + (near - 2) * near * second) / ((near - 2) ** 2 + 2)
    bend = jnp.where(small, near * second - (near - 3) * first, (jnp.exp(far) - 1 - far) / far**2)
    first = jnp.where(small, first, (1 + (far - 2) * bend) / far)
    return bend, first, jnp.where(small, second, (bend + (far - 3) * first) / far)


def _stirling_error(q: Values) -> Values:
    """log Gamma(a) less Stirling's formula, at `a = 1 / q**2`."""
    large = q**2 < 1 / _SHIFT
    a = 1 / jnp.where(large, 1, q**2)
    inverse = jnp.where(large, q**2, 1 / (a + _SHIFT))
    steps = (a + _SHIFT - 0.5) * jnp.log(a + _SHIFT) - (a - 0.5) * jnp.log(a) - _SHIFT
    steps -= jnp.log(math.prod(a + k for k in range(_SHIFT)))
    return inverse * _polynomial(_STIRLING, inverse**2) + jnp.where(large, 0, steps)


def _reach(q: Values, slope: Values, curvature: Values) -> Values:
    """How far on the log density has fallen by `_DEPTH`, or a little more."""
    size = jnp.maximum(jnp.abs(q), 1e-3)
    normal = 2 * _DEPTH / (slope + jnp.sqrt(slope**2 + 2 * _DEPTH * curvature))
    cliff = jnp.log1p(size * (_DEPTH * size + normal) / curvature) / size
    # In the long tail, one Newton step on a convex function overshoots, but not by much.
    gain = -jnp.expm1(-size * normal) / size
    fall = normal * slope + curvature * (normal - gain) / size
    long = normal + (_DEPTH - fall) / (slope + curvature * gain)
    return jnp.where(q > 0, jnp.minimum(normal, cliff), long)
