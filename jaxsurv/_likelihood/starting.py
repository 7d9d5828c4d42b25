"""A crude fit with no terms, which gives the time axis, the starting values and the units."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.chart import Chart
from jaxsurv._engine.ridge import Ridge
from jaxsurv._likelihood.curves import Curves
from jaxsurv._likelihood.form import Place
from jaxsurv._likelihood.row import Arguments, Reading, RowFunction
from jaxsurv._likelihood.surfaces import AtTime
from jaxsurv._models.baselines.base import Line, TimeAxis
from jaxsurv._models.families.base import Family, Scalar, accelerates, has_intercept
from jaxsurv._models.further import Further
from jaxsurv._models.responses.base import Evidence
from jaxsurv._numerics.arrays import stop_gradient, sum_by, xp
from jaxsurv._numerics.splines import greville

Grid = Float[Array, " grid"]

# The intercepts that are tried. With no baseline, they must span any unit of time.
_LEVELS, _WIDE_LEVELS = np.linspace(-8, 8, 65), np.linspace(-40, 40, 321)
_LOWEST = -12.0
_RIDGE_KNOTS = np.linspace(-30, 30, 121)
_SPARE = 32  # for a Hessian's squares, a product of curves, and rows whose hazard is above most


class Probe(NamedTuple):
    """A family at one time, with its further parameters at their starting values."""

    family: Family
    axis: TimeAxis
    further: dict[Further, Scalar]
    time: Scalar

    def __call__(self, baseline: Grid, eta: Grid) -> tuple[Grid, dict[object, Grid]]:
        """The cumulative hazard, and its derivative in each input."""
        further = {x: value for x, value in self.further.items() if x.of_family}
        linked = xp.zeros(len(further), bool)
        function = RowFunction(self.family, AtTime(), self.axis, linked, tuple(further), 1, ())
        given: dict[object, Array] = {Reading(0, 0): baseline, None: eta}
        given |= {x.name: value for x, value in further.items()}
        zeros, names = xp.zeros_like(baseline + eta), [*function.readings, *function.predictors]
        inputs = [zeros + given.get(name, 0) for name in names]
        anchors = [zeros] * accelerates(self.family)
        value, slopes = function.first_order(
            Arguments(inputs, {"time": zeros + self.time}, anchors)
        )
        return -value, {name: -slope for name, slope in zip(names, slopes, strict=True)}


class Guess(NamedTuple):
    line: Line
    intercept: Scalar
    unit: Scalar  # the typical size of the predictor eta
    probe: Probe


def guess(family: Family, further: dict[Further, Scalar], evidence: Evidence) -> Guess:
    weights = evidence.weights / xp.sum(evidence.weights)
    log_time = xp.log(xp.where(weights > 0, evidence.times, 1))
    centre = weights @ log_time
    middle, one = xp.exp(centre), xp.ones_like(centre)
    if family.baseline == "cumulative_hazard":
        axis, rate = TimeAxis(evidence.last, logarithmic=False), evidence.rate
        probe, unit = Probe(family, axis, further, middle), rate
        if not family._eta_joins_baseline:
            hazard, slopes = probe((rate * middle)[None], 0 * one[None])
            unit = stop_gradient(xp.abs(hazard / slopes[None])[0])
            unit = xp.where((unit > 0) & (unit < xp.inf), unit, 1)
        intercept = rate / 2 * has_intercept(family)
        return Guess(Line(axis, (rate - intercept) * evidence.last), intercept, unit, probe)

    reach = xp.max(xp.where(weights > 0, log_time - centre, 0))
    spread = xp.sqrt(xp.maximum(weights @ (log_time - centre) ** 2, (reach / 3) ** 2) + 1e-30)
    slope = xp.where(spread > 100 * xp.finfo(spread.dtype).eps ** 0.75, 1 / spread, 1)
    axis, share = TimeAxis(middle, logarithmic=True), xp.clip(evidence.share, 1e-4, 1 - 1e-4)
    probe, level = Probe(family, axis, further, middle), family._level(share, middle)
    return Guess(Line(axis, slope), _search(probe, share) if level is None else level, one, probe)


def relative_rates(evidence: Evidence, entry: Array | None, strata: Array, count: int) -> Array:
    """The mean follow-up over each stratum's own, which is about the ratio of their hazards."""
    weights = evidence.weights.reshape(-1, strata.size)
    spans = xp.nan_to_num(evidence.times).reshape(weights.shape) - (0 if entry is None else entry)
    seen, followed = (sum_by(strata, xp.sum(x, axis=0), count) for x in (weights, weights * spans))
    rates = seen / xp.where(followed > 0, followed, 1) * xp.sum(followed) / xp.sum(seen)
    return stop_gradient(xp.where(followed > 0, rates, 1))


def _search(probe: Probe, share: Scalar) -> Scalar:
    """The intercept at which this share has had the event, or most of those who ever can."""
    in_eta = probe.family.baseline is None
    levels = xp.asarray(_WIDE_LEVELS if in_eta else _LEVELS, share.dtype)
    hazard = probe(0 * levels, levels)[0] if in_eta else probe(levels, 0 * levels)[0]
    chances = xp.where(hazard >= 0, -xp.expm1(-hazard), xp.nan)
    share = xp.minimum(share, 0.9 * xp.max(xp.nan_to_num(chances)))
    # The middle of the grid settles a tie, as when the family ignores the intercept.
    miss = xp.abs(xp.log(chances / share)) + 1e-9 * xp.abs(levels)
    return levels[xp.argmin(xp.where(xp.isnan(miss), xp.inf, miss))]


def lowest_level(curves: Curves) -> Scalar | None:
    """Cutoffs hide the level of H: it can fall for ever, as ever fewer events come by the last.

    Below this level the likelihood has all but settled, and soon rounding swamps its curvature.
    """
    if curves.last_cutoff is None or not curves.axis.logarithmic:
        return None
    return xp.where(xp.all(curves.last_cutoff < xp.inf), _LOWEST, 1e3 * _LOWEST)


def ridge_of(probe: Probe, chart: Chart, places: Iterable[Place], *, in_logs: bool) -> Ridge:
    """Late entry hides the level of H: it can rise for ever, as the increments shrink.

    A likelihood that is not known to work `in_logs` is stopped before its survival underflows.
    """
    dtype, pairs = probe.time.dtype, []
    for intercept, baseline in dict.fromkeys(
        (x.key("intercept"), x.key("baseline")) for x in places
    ):
        own = np.eye(len(chart.lower), dtype=dtype)[chart.select([intercept])]
        strata = np.arange(len(own))[:, None]
        rising = chart.select([baseline]) & (chart.lower == 0) & np.isinf(chart.upper)
        pairs.append(
            (own, rising & (chart.leading_index() == strata) if len(own) > 1 else [rising])
        )
    leaders, followers = map(np.concatenate, zip(*pairs, strict=True))
    knots = xp.asarray(_RIDGE_KNOTS, dtype)
    levels = greville(knots, 3)
    hazard, slopes = stop_gradient(probe)(levels, 0 * levels)
    log_rate = xp.clip(xp.nan_to_num(xp.log(slopes[Reading(0, 0)]), nan=-40), -40, 40)
    # Past a cumulative hazard of about 3,000, rounding swamps the little that is left to gain.
    highest = xp.finfo(dtype).eps ** -0.225 if in_logs else -np.log(xp.finfo(dtype).tiny) / _SPARE
    limit = xp.max(xp.where(hazard < highest, levels, 0))
    return Ridge(xp.asarray(leaders), xp.asarray(followers, dtype), knots, log_rate, limit)
