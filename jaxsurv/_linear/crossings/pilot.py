"""A logistic regression on the threshold and the covariates, which sets the fit's coordinates.

In them a residual is a pilot log-odds, and a slope is measured from the pilot's in its standard
errors. A change of units, origin or reference level only rotates them, so every tolerance, step
and bandwidth that follows is free of units.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxsurv._linear.crossings.sample import ThresholdSample, Vector
from jaxsurv._numerics.arrays import fori_loop, map_over, while_loop, xp
from jaxsurv._numerics.linalg import cholesky, invert_lower
from jaxsurv._numerics.moments import Standardizer

_FAR = 5.5  # standard deviations
_NARROW = 4  # columns, up to which the products of all their pairs are worth storing


class LogisticPilot(NamedTuple):
    """A point is the slopes followed by the mean residual."""

    origin: Float[Array, " d+1"]  # the coefficients and the intercept at the point zero
    basis: Float[Array, "d+1 d+1"]
    unit: Float[Array, ""]  # of a residual, in the threshold's units
    spread: Float[Array, ""]  # of the residuals whose outcome is in doubt
    informative: Float[Array, ""]  # the number of such rows
    boost: Float[Array, ""]  # lifts weights that are all below 1, which would coarsen the search
    grain: Float[Array, ""]  # how much rougher than single subjects' the weights make a score
    rises: Bool[Array, ""]
    collinear: Bool[Array, ""]
    separated: Bool[Array, " d"]

    def bandwidth(self, constant: float, rate: float) -> Float[Array, ""]:
        return constant * self.spread * self.informative**-rate


def standard_sample(
    time: Vector, columns: Float[Array, "d n"], event: Vector, weights: Vector
) -> tuple[ThresholdSample, LogisticPilot]:
    boost = 1 / xp.minimum(xp.max(weights), 1)
    both = xp.concatenate([time[None], columns])
    counts = _without_outliers(both, weights * boost)
    moments = Standardizer.of(both, counts)
    both = (both - moments.centre[:, None]) / moments.spread[:, None]
    design = xp.concatenate([xp.ones_like(time)[None], both])
    fits, last_steps = map_over(
        lambda is_pilot: _logistic(design, event, counts, is_pilot), xp.array([True, False])
    )
    level, rise, pulls = fits[0, 0], fits[0, 1], fits[0, 2:]
    offset = fits[0] @ design
    yes, no = _chances(offset)
    variances = counts * yes * no

    # The covariates' variation that the residual leaves is the information about the slopes.
    rows = xp.concatenate([design[:1], offset[None], design[2:]])
    factor = cholesky((rows * variances) @ rows.T)
    whiten = invert_lower(factor)[2:, 2:]

    unit = moments.spread[0] / rise
    to_coef = unit / moments.spread[1:]
    coef, basis, centre = -pulls * to_coef, whiten * to_coef, moments.centre[1:]
    pilot = LogisticPilot(
        origin=xp.append(coef, moments.centre[0] - unit * level - coef @ centre),
        basis=xp.block([[basis, -(basis @ centre)[:, None]], [0 * coef[None], unit[None, None]]]),
        unit=unit,
        spread=factor[1, 1] / factor[0, 0],
        informative=4 * xp.sum(variances),
        boost=boost,
        grain=xp.sqrt(xp.maximum(counts @ variances / xp.sum(variances), 1)),
        rises=rise > xp.finfo(time.dtype).eps ** 0.5,
        collinear=moments.collinear,
        separated=~(xp.abs(last_steps[1, 2:]) < 0.01),
    )
    return ThresholdSample(offset, whiten @ design[2:], event, weights), pilot


def _without_outliers(columns: Float[Array, "p n"], weights: Vector) -> Vector:
    """The weights, but zero for rows far out in some column. Only the pilot leaves them out.

    The estimators use a threshold's rank, but one wild value would flatten a logistic fit.
    """

    def trim(_: Array, weights: Vector) -> Vector:
        share = weights / xp.sum(weights)
        squares = (columns - (columns @ share)[:, None]) ** 2
        far = squares > _FAR**2 * (squares @ share)[:, None]
        # A rare category is far out too, but without it its column would be constant.
        kept = ~far & (weights > 0)
        least = xp.min(xp.where(kept, columns, xp.inf), axis=1, keepdims=True)
        varies = xp.any(kept & (columns > least), axis=1, keepdims=True)
        return xp.where(xp.any(far & varies, axis=0), 0, weights)

    trimmed = fori_loop(0, 3, trim, weights)
    return xp.where(Standardizer.of(columns, trimmed).collinear, weights, trimmed)


def _chances(log_odds: Vector) -> tuple[Vector, Vector]:
    """Of an event and of none, each to full precision, from one exponential."""
    odds = xp.exp(-xp.abs(log_odds))
    likelier, rises = 1 / (1 + odds), log_odds > 0
    return xp.where(rises, 1, odds) * likelier, xp.where(rises, odds, 1) * likelier


def _products(design: Float[Array, "p n"]) -> tuple[Callable[[Array], Array], ...]:
    """Functions that give `X'WX` from the weights, and each row's `|root x|^2` from a root."""
    size = len(design)
    if size > _NARROW:
        return lambda w: (design * w) @ design.T, lambda root: xp.sum((root @ design) ** 2, axis=0)
    pairs = (design[:, None] * design).reshape(size**2, -1)
    return lambda w: (pairs @ w).reshape(size, size), lambda root: (root.T @ root).ravel() @ pairs


def _logistic(
    design: Float[Array, "p n"], event: Vector, weights: Vector, is_pilot: Array
) -> tuple[Array, Array]:
    """The coefficients and the last Newton step.

    The pilot has the penalty of Firth (1993), and so is finite even when a small sample separates.
    The other fit has neither penalty nor threshold: it runs away just when the covariates alone
    separate the events, and then the slopes have no bound.
    """
    size = len(design)
    eps = float(xp.finfo(design.dtype).eps)
    unused = (xp.arange(size) == 1) & ~is_pilot
    design = xp.where(unused[:, None], 0, design)
    identity = xp.eye(size, dtype=design.dtype)
    gram, lengths = _products(design)

    def newton(state: tuple) -> tuple:
        coef, _, steps = state
        log_odds = coef @ design
        yes, no = _chances(log_odds)
        variances = weights * yes * no
        information = gram(variances) + identity * unused
        root = invert_lower(cholesky(information))
        leverage = is_pilot * variances * lengths(root)
        force = weights * (event * no - (1 - event) * yes) + leverage * (no - yes) / 2
        step = (root @ (design @ force)) @ root
        # The penalty adds curvature of its own, which matters only where a few rows decide the fit.
        step /= 1 + leverage @ (yes * no) / information[0, 0]
        return coef + step, step, steps + 1

    def unsettled(state: tuple) -> Array:
        coef, step, steps = state
        limit = xp.where(is_pilot, 60, -0.7 * xp.log(eps))
        return (steps < limit) & xp.any(xp.abs(step) > 1e-4 * (1 + xp.abs(coef)))

    return while_loop(unsettled, newton, (0 * identity[0], identity[0], 0))[:2]
