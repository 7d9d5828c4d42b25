"""Integrals over time and over a latent variable, by rules whose size a fit chooses and checks."""

import contextvars
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurv._numerics.fusion import computed_once
from jaxsurv._numerics.pytrees import Module

Integrand = Callable[[Array], Array]
AtNodes = Float[Array, "nodes *shape"]

_SCANNED, _SCANS = 17, 12  # nodes in a search for a posterior's range, and the most searches
_REACH = 8.0  # of the first search, in standard deviations
_DEPTH, _SHALLOW = 20.0, 16.0  # falls in the log posterior: where a range ends, and may end
_NEGLIGIBLE = 1.6  # a node whose share is below eps to this power is left out
_TAIL, _TAIL_FROM = 1e-4, 16  # a share of an interval from 0, and the nodes that give it a rule


class Rule(Module):
    """How finely to integrate.

    Attributes:
        points: The number of nodes in an interval of time.
        latent: The number of nodes of a latent variable.
        scale: A typical time, which sets the nodes of an interval that has no end.
        corners: Times at which a hazard may jump. An interval is cut at each.
    """

    points: int = eqx.field(static=True, default=64)
    latent: int = eqx.field(static=True, default=96)
    scale: Float[Array, ""] | float = 1.0
    corners: Float[Array, " corners"] | None = None

    def finer(self) -> "Rule":
        return replace(self, points=2 * self.points, latent=2 * self.latent)


class _InUse(NamedTuple):
    rule: Rule
    calls: list[str]
    is_over_time: bool = False


_in_use: contextvars.ContextVar[_InUse | None] = contextvars.ContextVar("rule", default=None)


@contextmanager
def integrating_by(rule: Rule) -> Iterator[list[str]]:
    """Sets the rule. The list that it gives gains an entry for each integral that is taken."""
    state = _InUse(rule, [])
    token = _in_use.set(state)
    try:
        yield state.calls
    finally:
        _in_use.reset(token)


def is_in_integral() -> bool:
    """Whether the caller is part of a function that a likelihood has given to `integrate`."""
    return (state := _in_use.get()) is not None and state.is_over_time


@contextmanager
def _over_time() -> Iterator[None]:
    token = _in_use.set(
        None if (state := _in_use.get()) is None else state._replace(is_over_time=True)
    )
    try:
        yield
    finally:
        _in_use.reset(token)


def _rule(caller: str) -> Rule:
    if (state := _in_use.get()) is None:
        return Rule()
    state.calls.append(caller)
    return state.rule


def integrate(f: Integrand, a: ArrayLike, b: ArrayLike) -> Array:
    """The integral of `f` from `a` to `b`, by Gauss-Legendre quadrature.

    In a likelihood, the fit adds nodes until more would move no estimate; elsewhere there are 64,
    and no check. They are spaced in the cube root of time, and more closely still next to time 0,
    where a hazard may be infinite.

    Args:
        f: A JAX function of one time. In a unit, the time has an entry for each row if the limits
            do.
        a: The lower limit.
        b: The upper limit, which may be infinite.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> round(float(js.integrate(lambda t: t * jnp.exp(-t), 0.0, jnp.inf)), 4)
        1.0
    """
    rule = _rule("integrate")
    a, b = jnp.broadcast_arrays(jnp.asarray(a, float), jnp.asarray(b, float))
    if _in_use.get() is None:
        rule = replace(rule, scale=_typical_delay(f, a))
    edges = _cut(a, b, rule.corners)
    times, weights = _nodes(edges[:-1], edges[1:], _in_a_piece(rule), rule.scale)
    times, weights = (x.reshape(-1, *a.shape) for x in (times, weights))
    # An empty interval gives 0, whatever `f` is there.
    counted = weights != 0
    spare = jnp.take_along_axis(times, jnp.argmax(counted, axis=0, keepdims=True), axis=0)
    spare = jnp.where(
        counted.any(axis=0), spare, jnp.where(jnp.isfinite(a) & (a != 0), a, rule.scale)
    )
    with _over_time():
        terms = jax.vmap(lambda t, w: w * f(t))(jnp.where(counted, times, spare), weights)
    return computed_once(jnp.sum(terms, axis=0))


def _typical_delay(f: Integrand, a: Array) -> Array:
    """The power of 2 after `a` at which `f` adds most to its integral. A fit has its own scale."""
    delays = jnp.asarray(2.0 ** np.arange(-40, 41), a.dtype)
    sizes = jax.vmap(lambda delay: jnp.abs(delay * f(a + delay)))(delays)
    sizes = jnp.where(jnp.isfinite(sizes), sizes, 0).reshape(len(delays), -1, *a.shape)
    return delays[jnp.argmax(sizes.max(axis=1), axis=0)]


def average(f: Integrand, a: Array, b: Array) -> Array:
    """The mean of a continuous `f` between two finite times, which may be equal."""
    shares, weights = _graded(a, b, _rule("average").points)
    return weights @ jax.vmap(f)(a + (b - a) * shares)


def steps(a: Array, b: Array) -> Float[Array, " edges"]:
    """The edges of short steps from `a` to a finite `b`, with one at each corner of a hazard.

    Every other edge is that of steps twice as long, so that a sum over them can be extrapolated.
    """
    rule = _rule("steps")
    count = max(rule.points // 6, 1)
    inner = a + (b - a) * _warp(jnp.asarray(np.arange(1, count) / count, a.dtype), a, b)[0]
    edges = _cut(a, b, inner if rule.corners is None else jnp.sort(jnp.append(inner, rule.corners)))
    begin, end = edges[:-1], edges[1:]
    middles = begin + (end - begin) * _warp(jnp.full_like(begin, 0.5), begin, end)[0]
    return jnp.append(jnp.stack([begin, middles], axis=1), b)


def _in_a_piece(rule: Rule) -> int:
    return rule.points if rule.corners is None else max(rule.points // 3, 2)


def _cut(a: Array, b: Array, corners: Array | None) -> AtNodes:
    if corners is None:
        return jnp.stack([a, b])
    corners = corners.reshape(-1, *[1] * a.ndim)
    inner = jnp.where(corners <= a, a, jnp.where(corners >= b, b, corners))
    # A corner that never comes must not end a piece at infinity.
    last = jnp.max(jnp.where(inner < jnp.inf, inner, a), axis=0, initial=-jnp.inf)
    inner = jnp.where(inner < jnp.inf, inner, last)
    return jnp.concatenate([a[None], inner, b[None]])


def _nodes(a: Array, b: Array, points: int, scale: ArrayLike) -> tuple[AtNodes, AtNodes]:
    is_open, is_empty = b == jnp.inf, a == jnp.inf
    a = jnp.where(is_empty, 0, a)
    b = jnp.where(is_open, a + scale, b)
    shares, weights = _graded(a, b, points)
    if points >= _TAIL_FROM:
        own = (x.reshape(-1, *[1] * a.ndim) for x in _from_zero(points, a.dtype))
        shares, weights = jnp.where(a == 0, jnp.stack(list(own)), jnp.stack([shares, weights]))
    stretch = jnp.where(is_open, 1 / (1 - shares), 1)
    return a + (b - a) * shares * stretch, jnp.where(is_empty, 0, (b - a) * weights * stretch**2)


def _from_zero(points: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights from 0 to 1, of which a quarter are in the tail, spaced in log(-log t).

    A cumulative hazard that starts as a small power of time gains much of its mass before the first
    node of any rule that is spaced in a root of time.
    """
    root, root_weights = _legendre(_TAIL ** (1 / 3), 1, points - points // 4)
    deepest = math.log(jnp.finfo(dtype).max) / 5  # so that second derivatives do not overflow
    logs, log_weights = _legendre(math.log(deepest), math.log(-math.log(_TAIL)), points // 4)
    tail = np.exp(-np.exp(logs))
    weights = np.append(-log_weights * np.exp(logs) * tail, 3 * root**2 * root_weights)
    return np.append(tail, root**3).astype(dtype), weights.astype(dtype)


def _graded(a: Array, b: Array, points: int) -> tuple[AtNodes, AtNodes]:
    """Each node's share of the way from `a` to `b`, and weights that add up to one."""
    shape = -1, *[1] * a.ndim
    u, weights = (jnp.asarray(x, a.dtype).reshape(shape) for x in _legendre(0, 1, points))
    shares, slopes = _warp(u, a, b)
    return shares, weights * slopes


def _legendre(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, masses = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * masses / 2


def _warp(u: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """From even shares of the way in the cube root of time to shares in time, and the slope."""
    a, b = jax.lax.stop_gradient((a, b))
    r = jnp.cbrt(jnp.where((a >= 0) & (a < b), a / jnp.where(b > 0, b, 1), 1))
    v, total = (1 - r) * u, 1 + r + r**2
    return u * (3 * r**2 + 3 * r * v + v**2) / total, 3 * (r + v) ** 2 / total


def log_expectation(f: Integrand, shape: tuple[int, ...] = ()) -> Array:
    """`log E exp(f(Z))` for a standard normal `Z`: a likelihood with a latent variable.

    The nodes are evenly spaced over the range that holds the posterior, which is searched for anew
    at each evaluation. For smooth integrands the error of that rule is squared as the spacing
    halves (Trefethen and Weideman, 2014). In a likelihood, the fit chooses the number of nodes.

    Args:
        f: A JAX function from a value of `Z` to a log-likelihood.
        shape: For several separate expectations at once, the shape that `f` takes and returns.

    Example:
        >>> import jaxsurv as js
        >>> round(float(js.log_expectation(lambda z: 3 * z)), 4)
        4.5
    """
    return jax.nn.logsumexp(posterior(f, shape)[1], axis=0)


def posterior(f: Integrand, shape: tuple[int, ...] = ()) -> tuple[AtNodes, AtNodes]:
    """The nodes of `log_expectation`, and the logarithm of each one's term in its sum."""
    points, zero = _rule("log_expectation").latent, jnp.zeros(shape)
    pure, captured = jax.closure_convert(lambda z: _shaped(f(z), shape), zero)
    constants = jax.lax.stop_gradient(captured)

    def terms(z: AtNodes, captured: list[Array]) -> AtNodes:
        return jax.vmap(lambda z: pure(z, *captured))(z) - z**2 / 2

    def sizes(z: AtNodes) -> AtNodes:
        found = jax.lax.stop_gradient(terms(z, constants))
        return jnp.where(jnp.isnan(found), -jnp.inf, found)  # as `inf - inf` is, far out

    z = _between(*_range(sizes, zero), points)
    # The derivatives at a node of no weight may overflow, so it is moved to the peak.
    size = sizes(z)
    is_kept = size >= size.max(axis=0) + _NEGLIGIBLE * math.log(jnp.finfo(z.dtype).eps)
    peak = jnp.take_along_axis(z, jnp.argmax(size, axis=0, keepdims=True), axis=0)
    kept = jnp.where(is_kept, terms(jnp.where(is_kept, z, peak), captured), -jnp.inf)
    return z, kept + jnp.log((z[1] - z[0]) / math.sqrt(2 * math.pi))


def _shaped(value: Array, shape: tuple[int, ...]) -> Array:
    if jnp.shape(value) != shape:
        raise TypeError(
            f"The function given to log_expectation must return the shape {shape}, not "
            f"{jnp.shape(value)}. If rows share the latent variable, sum over them inside it."
        )
    return jnp.asarray(value, float)


def _range(sizes: Integrand, zero: Array) -> tuple[Array, Array]:
    """Zooms in on each posterior, or out. It need have no single peak and no derivative."""

    def search(state: tuple) -> tuple:
        low, high, done, count = state
        size, width = sizes(_between(low, high, _SCANNED)), high - low
        fall, step = size.max(axis=0) - size, width / (_SCANNED - 1)
        before, after = (jnp.argmax(x < _DEPTH, axis=0) for x in (fall, fall[::-1]))
        below, above = fall[0] < _SHALLOW, fall[-1] < _SHALLOW
        lower = low + jnp.where(below, -width, step * jnp.maximum(before - 1, 0))
        upper = high - jnp.where(above, -width, step * jnp.maximum(after - 1, 0))
        settled = ~below & ~above & (upper - lower >= width / 2)
        return jnp.where(done, low, lower), jnp.where(done, high, upper), done | settled, count + 1

    first = zero - _REACH, zero + _REACH, zero > 0, jnp.int32(0)
    return jax.lax.while_loop(lambda x: ~x[2].all() & (x[3] < _SCANS), search, first)[:2]


def _between(low: Array, high: Array, points: int) -> AtNodes:
    # Exactly symmetric if the range is: at a variance near 0, the derivatives rest on that.
    offsets = jnp.asarray((np.arange(points) - (points - 1) / 2) / (points - 1), low.dtype)
    return (low + high) / 2 + (high - low) * offsets.reshape(-1, *[1] * low.ndim)
