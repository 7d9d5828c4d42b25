"""Draw event times, inspect them and truncate them, under `jit` and `vmap`.

A key gives the same draws in float32 and float64, up to rounding.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxsurv._engine.functions import close_over
from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Family
from jaxsurv._models.families.cure import Cure
from jaxsurv._models.families.links import Link
from jaxsurv._models.families.names import FAMILIES, as_family

__all__ = [
    "competing_events",
    "event_times",
    "exponential",
    "frailties",
    "from_family",
    "inspect_at_visits",
    "inspect_by_test",
    "inspect_once",
    "left_truncate",
    "right_truncate",
    "uniform",
]

_ROOT_STEPS = 200
_ON_CURVE = 1e-4  # a cumulative hazard that misses its target by more has jumped over it


def uniform(
    key: PRNGKeyArray, shape: int | tuple[int, ...], low: ArrayLike = 0.0, high: ArrayLike = 1.0
) -> Float[Array, "..."]:
    """Uniform draws on `(low, high)`, which unlike JAX's do not change with the precision.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> treated = js.simulate.uniform(jax.random.key(0), 100) < 0.5
        >>> treated.shape
        (100,)
    """
    bits = jax.random.bits(key, shape if isinstance(shape, tuple | list) else (shape,), jnp.uint32)
    share = (bits.astype(float) + 0.5) / 2.0**32
    # float32 rounds the highest draws to 1.
    share = jnp.minimum(share, 1 - jnp.finfo(share.dtype).epsneg)
    return (jnp.asarray(high) - low) * share + low


def exponential(
    key: PRNGKeyArray,
    shape: int | tuple[int, ...],
    rate: ArrayLike = 1.0,
    *,
    low: ArrayLike = 0.0,
    high: ArrayLike = jnp.inf,
) -> Float[Array, "..."]:
    """Exponential draws, conditional on lying in `[low, high]`: not clipped to it.

    The inverse distribution function is `low - log{1 - u (1 - exp(-rate (high - low)))} / rate`.
    A negative rate gives NaN.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> time = js.simulate.exponential(jax.random.key(0), 100, 4.0, low=0.1, high=1.2)
        >>> bool(0.1 < time.min() and time.max() < 1.2)
        True
    """
    share, rate, span = uniform(key, shape), jnp.asarray(rate), jnp.asarray(high) - low
    safe = jnp.where(rate == 0, 1.0, rate)
    # An infinite span stays out of the products, whose derivatives it would make NaN.
    endless = span == jnp.inf
    finite = jnp.where(endless, 0, span)
    mass = jnp.where(endless, 1, -jnp.expm1(-safe * finite))
    even = jnp.where(endless, jnp.inf, share * finite)
    wait = jnp.where(rate == 0, even, -jnp.log1p(-share * mass) / safe)
    return jnp.where((rate >= 0) & (span >= 0), low + wait, jnp.nan)


def frailties(
    key: PRNGKeyArray, clusters: int, variance: ArrayLike, law: str = "gamma"
) -> Float[Array, " clusters"]:
    """A frailty for each cluster: a gamma factor of mean 1 on the hazard, or a normal intercept.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> litter = jnp.arange(300) // 3
        >>> factor = js.simulate.frailties(jax.random.key(0), 100, 0.5)[litter]
        >>> js.simulate.event_times(jax.random.key(1), lambda t: factor * t**2, 300).shape
        (300,)
    """
    if law not in ("gamma", "normal"):
        raise ValueError(f"A frailty's law is 'gamma' or 'normal', not {law!r}.")
    variance = jnp.asarray(variance, float)
    if law == "normal":
        return jnp.sqrt(variance) * jax.scipy.special.ndtri(uniform(key, clusters))
    # Drawn in float32, so that both precisions draw alike.
    shape = 1 / jnp.where(variance == 0, 1, variance).astype(jnp.float32)
    logs = jax.random.loggamma(key, shape, (clusters,), jnp.float32).astype(float)
    return jnp.where(variance == 0, 1, jnp.exp(logs) * variance)


def event_times(
    key: PRNGKeyArray,
    cumulative_hazard: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    n: int,
    *,
    entry: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """Draw event times by solving `cumulative_hazard(T) = E`, with `E` standard exponential.

    This is the inversion method of Bender, Augustin and Blettner (2005), with the root found by
    safeguarded Newton steps on the log-log scale: one step for a Weibull hazard, and about five
    for other smooth ones. Kinks, jumps and flat stretches are allowed. `jax.grad` goes through the
    times by the implicit function theorem; one that is infinite, or falls on a jump, stays put.

    Args:
        key: A random key.
        cumulative_hazard: Maps `n` times to `n` values, subject by subject; it must never fall.
        n: The number of subjects.
        entry: If given, the times are drawn conditionally on survival to `entry`.

    Returns:
        The times: `inf` if the cumulative hazard never reaches `E`, as in a cure model, and NaN
        where it is NaN.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> x = jnp.linspace(0, 1, 100)
        >>> time = js.simulate.event_times(jax.random.key(0), lambda t: t**2 + 0.5 * x * t, 100)
        >>> time.shape
        (100,)
    """
    target = exponential(key, n)
    shape = jax.eval_shape(cumulative_hazard, target).shape
    if shape != (n,):
        raise ValueError(
            f"cumulative_hazard must return one value for each of its {n} times, not the shape "
            f"{shape}. Subject i's value is taken at the i-th time."
        )
    if entry is None:
        return _invert(cumulative_hazard, target)
    entry = jnp.broadcast_to(jnp.asarray(entry, target.dtype), (n,))
    start = cumulative_hazard(entry)
    return entry + _invert(lambda wait: cumulative_hazard(entry + wait) - start, target)


def from_family(
    key: PRNGKeyArray,
    family: str | Family | Link,
    eta: ArrayLike,
    *,
    baseline: Callable[[Array], Array] | None = None,
    entry: ArrayLike | None = None,
    **further: ArrayLike,
) -> Float[Array, " n"]:
    """Draw event times from a family of `model=`, one for each value of the predictor `eta`.

    Args:
        key: A random key.
        family: A name, a `Link` or a `Family`.
        eta: The `n` values of the predictor; in a parametric law, with its intercept.
        baseline: If the family has one, a function of time: the cumulative hazard for "additive",
            and else `H`, which for "cox" and "aft" is the logarithm of the cumulative hazard.
        entry: If given, the times are drawn conditionally on survival to `entry`.
        **further: The family's further parameters, on their own scale: numbers, or `n` of each.
            `cured=` implies `Cure`, and the cured get the time `inf`.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> eta = 1 + 0.5 * jnp.linspace(0, 1, 100)
        >>> time = js.simulate.from_family(jax.random.key(0), "weibull", eta, scale=0.5, cured=0.3)
        >>> bool(jnp.isinf(time).any())
        True
    """
    if (law := as_family(family)) is None:
        raise ValueError(f"family is one of {tuple(FAMILIES)}, a Link or a Family; not {family!r}.")
    law = Cure(law) if "cured" in further and "cured" not in law.start() else law
    if set(further) != set(law.start()):
        raise TypeError(
            f"{law._description.title} takes the parameters {list(law.start()) or 'none'}, by "
            f"name; not {list(further) or 'none'}."
        )
    if (baseline is None) != (law.baseline is None):
        need = "has no baseline" if baseline else "needs baseline=, such as baseline=jnp.log"
        raise TypeError(f"{law._description.title} {need}.")
    eta = jnp.asarray(eta, float)
    if eta.ndim != 1:
        raise ValueError(f"eta holds one value for each subject, but its shape is {eta.shape}.")
    values = {
        name: jnp.broadcast_to(jnp.asarray(x, float), eta.shape) for name, x in further.items()
    }

    def cumulative_hazard(time: Array) -> Array:
        usable = jnp.where(time > 0, time, 1)
        read = jax.vmap(law.baseline_time)(usable, eta)
        level = jnp.zeros_like(time) if baseline is None else baseline(read)
        return jnp.where(time > 0, -jax.vmap(law.log_survival)(usable, level, eta, **values), 0)

    return event_times(key, cumulative_hazard, eta.size, entry=entry)


def competing_events(
    key: PRNGKeyArray,
    cumulative_hazards: Sequence[Callable[[Float[Array, " n"]], Float[Array, " n"]]],
    n: int,
    *,
    entry: ArrayLike | None = None,
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The time of the first event and its cause, from 1, given each cause's cumulative hazard.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> hazards = [lambda t: t, lambda t: t**2]
        >>> time, cause = js.simulate.competing_events(jax.random.key(0), hazards, 100)
        >>> js.simulate.inspect_at_visits(time, [0.5, 1.0], cause=cause).cause.shape
        (100,)
    """
    pairs = zip(jax.random.split(key, len(cumulative_hazards)), cumulative_hazards, strict=True)
    times = jnp.stack([event_times(own, hazard, n, entry=entry) for own, hazard in pairs])
    return times.min(axis=0), times.argmin(axis=0) + 1.0


def inspect_once(
    event_time: ArrayLike,
    time: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
) -> Data:
    """Current-status data: all that is seen is whether `event_time <= time`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> js.simulate.inspect_once(jnp.array([0.5, 3.0]), jnp.array([1.0, 2.0])).right.tolist()
        [1.0, inf]
    """
    event_time = jnp.asarray(event_time, float)
    time = jnp.broadcast_to(jnp.asarray(time, float), event_time.shape)
    if entry is not None:
        return inspect_at_visits(event_time, time[:, None], entry=entry, covariates=covariates)
    time = jnp.where(jnp.isnan(event_time), jnp.nan, time)
    return Data.current_status(time, event_time <= time, covariates=dict(covariates or {}))


def inspect_by_test(
    key: PRNGKeyArray,
    event_time: ArrayLike,
    time: ArrayLike,
    *,
    sensitivity: ArrayLike = 1.0,
    specificity: ArrayLike = 1.0,
    covariates: Mapping[str, ArrayLike] | None = None,
) -> Data:
    """Current-status data from a test that can be wrong. They carry its accuracy to the fit.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> event_time = js.simulate.exponential(jax.random.key(0), 100)
        >>> data = js.simulate.inspect_by_test(jax.random.key(1), event_time, 1.0, sensitivity=0.9)
        >>> data.event.shape
        (100,)
    """
    truth = inspect_once(event_time, time)
    chance = jnp.where(truth.event, sensitivity, 1 - jnp.asarray(specificity))
    return Data.current_status(
        truth.time,
        uniform(key, chance.shape) < chance,
        covariates=covariates,
        sensitivity=sensitivity,
        specificity=specificity,
    )


def inspect_at_visits(
    event_time: ArrayLike,
    visits: ArrayLike,
    *,
    attended: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    cutoff: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    origin: tuple[ArrayLike, ArrayLike] | None = None,
    cause: ArrayLike | None = None,
) -> Data:
    """Interval-censored data: each event lies between the last visit before it and the next.

    Args:
        event_time: The `n` true times. A NaN makes a row that fails the fit.
        visits: Times in any order: `(m,)` for a common schedule, or `(n, m)`.
        attended: True where a visit takes place, `(n, m)`. By default all do.
        entry: Left-truncation times. Visits before entry are not made.
        cutoff: Right-truncation times, as from `right_truncate`.
        covariates: Passed on to `Data`.
        origin: So is this window, in which case `event_time` is the origin plus the delay.
        cause: And so is this.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> data = js.simulate.inspect_at_visits(jnp.array([1.5, 9.0]), jnp.array([1.0, 2.0, 3.0]))
        >>> data.left.tolist(), data.right.tolist()
        ([1.0, 3.0], [2.0, inf])
    """
    event_time, visits = jnp.asarray(event_time, float), jnp.asarray(visits, float)
    if event_time.ndim != 1 or visits.ndim == 0 or visits.shape[:-1] not in ((), event_time.shape):
        raise ValueError(
            f"event_time must have the shape (n,), and visits (m,) or (n, m); they have "
            f"{event_time.shape} and {visits.shape}."
        )
    start = jnp.broadcast_to(jnp.asarray(0.0 if entry is None else entry, float), event_time.shape)
    made = (visits > start[:, None]) & jnp.asarray(True if attended is None else attended, bool)
    happened = event_time[:, None] <= visits
    left = jnp.where(made & ~happened, visits, start[:, None]).max(axis=1)
    right = jnp.where(made & happened, visits, jnp.inf).min(axis=1)
    left, right = (jnp.where(jnp.isnan(event_time), jnp.nan, end) for end in (left, right))
    entry, columns = None if entry is None else start, dict(covariates or {})
    return Data(left, right, entry, covariates=columns, origin=origin, cause=cause, cutoff=cutoff)


def left_truncate(
    key: PRNGKeyArray, draw: Callable[[PRNGKeyArray, int], tuple], n: int, *, max_rounds: int = 1000
) -> tuple:
    """Sample from a population until `n` subjects have been seen, that is, have `T > entry`.

    The sample size is fixed, and covariates and entry times have their law given selection.

    Args:
        key: A random key.
        draw: `draw(key, n)` gives `n` independent subjects as a tuple
            `(event_time, entry, ...)`. Further items are arrays or pytrees with `n` rows.
        n: The number of subjects to keep.
        max_rounds: The most times that `draw` is called. Rows still unfilled then hold NaN, which
            fails the fit.

    Returns:
        A tuple like that of `draw`.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> def draw(key, n):
        ...     event_time, entry = js.simulate.exponential(key, (2, n))
        ...     return event_time, entry
        >>> event_time, entry = js.simulate.left_truncate(jax.random.key(0), draw, 100)
        >>> int((event_time > entry).sum())
        100
    """
    return _recruit(key, draw, n, max_rounds, jnp.less_equal, "entry")


def right_truncate(
    key: PRNGKeyArray, draw: Callable[[PRNGKeyArray, int], tuple], n: int, *, max_rounds: int = 1000
) -> tuple:
    """Sample until `n` subjects have been seen, that is, have `T <= cutoff`.

    As `left_truncate`, but `draw` gives `(event_time, cutoff, ...)`. For both kinds of truncation,
    let `draw` call `left_truncate`.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> def draw(key, n):
        ...     return tuple(js.simulate.exponential(key, (2, n)))
        >>> event_time, cutoff = js.simulate.right_truncate(jax.random.key(0), draw, 100)
        >>> data = js.Data(event_time, event_time, cutoff=cutoff)
        >>> int((event_time <= cutoff).sum())
        100
    """
    return _recruit(key, draw, n, max_rounds, jnp.greater, "cutoff")


def _recruit(
    key: PRNGKeyArray,
    draw: Callable[[PRNGKeyArray, int], tuple],
    n: int,
    max_rounds: int,
    missed: Callable[[Array, Array], Array],
    limit: str,
) -> tuple:
    def blank(leaf: Array) -> Array:
        if leaf.shape[:1] != (n,):
            raise ValueError(f"Every array from draw must have {n} rows; one is {leaf.shape}.")
        fill = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
        return jnp.full(leaf.shape, fill, leaf.dtype)

    def recruit(batch_of: Callable, state: tuple) -> tuple:
        sample, filled, rounds = state
        batch = batch_of(rounds)
        # A NaN is kept, so that a faulty draw shows.
        seen = ~missed(batch[0], batch[1])
        rows = jnp.where(seen, filled + jnp.cumsum(seen) - 1, n)
        sample = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), sample, batch)
        return sample, filled + seen.sum(), rounds + 1

    def start() -> tuple:
        return jax.tree.map(blank, shapes), jnp.zeros((), int), jnp.zeros((), int)

    @eqx.filter_custom_jvp
    def until_full(batch_of: Callable) -> tuple:
        advance = partial(recruit, batch_of)
        return jax.lax.while_loop(lambda s: (s[1] < n) & (s[2] < max_rounds), advance, start())[0]

    @until_full.def_jvp
    def by_counted_rounds(primals: tuple, tangents: tuple) -> tuple:
        """JAX can go backwards only through a loop of known length."""

        def counted(batch_of: Callable) -> tuple:
            @jax.checkpoint
            def advance(_: Array, state: tuple) -> tuple:
                return jax.lax.cond(state[1] < n, partial(recruit, batch_of), lambda s: s, state)

            return jax.lax.fori_loop(0, max_rounds, advance, start())[0]

        return eqx.filter_jvp(counted, primals, tangents)

    batch_of = close_over(lambda k: draw(jax.random.fold_in(key, k), n), jnp.zeros((), int))
    shapes = jax.eval_shape(lambda: batch_of(jnp.zeros((), int)))
    if not isinstance(shapes, tuple) or len(shapes) < 2:
        raise TypeError(f"draw must return a tuple that starts with the event and {limit} times.")
    return until_full(batch_of)


class _Search(NamedTuple):
    """A search for roots in log time. `low` and `high` bracket them."""

    point: Float[Array, " n"]
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    last_move: Float[Array, " n"]
    undefined: Bool[Array, " n"]
    done: Bool[Array, " n"]
    steps: int


def _invert(function: Callable[[Array], Array], target: Array) -> Array:
    """The least `t > 0` at which a function that never falls reaches `target`, differentiably."""
    root = _search(jax.lax.stop_gradient(close_over(function, target)), target)
    inner = (root > 0) & (root < jnp.inf)
    start = jnp.where(inner, root, 1)
    crosses = inner & (jnp.abs(function(start) - target) < _ON_CURVE * (1 + target))

    def miss(time: Array) -> Array:
        return jnp.where(crosses, function(time) - target, time - start).astype(time.dtype)

    def divide(slope: Callable[[Array], Array], change: Array) -> Array:
        rate = slope(jnp.ones_like(change))
        return change / jnp.where(rate > 0, rate, jnp.inf)

    return jnp.where(crosses, jax.lax.custom_root(miss, start, lambda _, t: t, divide), root)


def _search(function: Callable[[Array], Array], target: Array) -> Array:
    info = jnp.finfo(target.dtype)
    tolerance, edge = float(info.eps) ** 0.6, 0.3 * info.maxexp

    def step(search: _Search) -> _Search:
        point, time = search.point, jnp.exp(search.point)
        value, slope = jax.jvp(function, (time,), (time,))
        value, slope = value.astype(target.dtype), slope.astype(target.dtype)
        # NaN counts as above, since a hazard may overflow or be undefined beyond its root.
        below = value < target
        low, high = jnp.where(below, point, search.low), jnp.where(below, search.high, point)
        newton = jnp.log(target / value) * value / slope
        sound = (slope > 0) & jnp.isfinite(slope) & (point + newton >= low)
        sound &= point + newton <= high
        reach = jnp.maximum(jnp.abs(point), 4.0)
        bracketed = jnp.isfinite(high - low)
        move = jnp.where(
            sound & (jnp.abs(newton) < jnp.where(bracketed, search.last_move / 2, reach)),
            newton,
            jnp.where(bracketed, (low + high) / 2 - point, jnp.where(below, reach, -reach)),
        )
        solved = sound & (move == newton) & (jnp.abs(move) < tolerance)
        closed = high - low < 4 * info.eps * reach
        escaped = ~bracketed & (jnp.abs(point) >= edge)
        following = jnp.where(escaped, point * jnp.inf, jnp.clip(point + move, -edge, edge))
        undefined = jnp.where(below, search.undefined, jnp.isnan(value)) & ~solved
        return _Search(
            jnp.where(search.done, point, following),
            low,
            high,
            jnp.where(bracketed, jnp.abs(move), jnp.inf),
            jnp.where(search.done, search.undefined, undefined),
            search.done | solved | closed | escaped,
            search.steps + 1,
        )

    far, no = jnp.full_like(target, jnp.inf), jnp.zeros(target.shape, bool)
    start = _Search(jnp.zeros_like(target), -far, far, far, no, no, 0)
    end = jax.lax.while_loop(lambda s: ~s.done.all() & (s.steps < _ROOT_STEPS), step, start)
    return jnp.where(end.done & ~end.undefined & ~jnp.isnan(target), jnp.exp(end.point), jnp.nan)
