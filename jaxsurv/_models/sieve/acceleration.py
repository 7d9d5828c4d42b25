"""Knots and starting values for a family whose terms move the times at which the baseline is read.

Both come from a pilot fit with a straight baseline. Knots at the times as they were seen would miss
the accelerated ones, and a flexible baseline started with no effects can settle on a lesser peak.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.parameters import constrain
from jaxsurv._engine.solution import Solution, Status
from jaxsurv._models.baselines.base import Line
from jaxsurv._models.sieve.design import Design
from jaxsurv._numerics.arrays import stop_gradient, xp

# Of the times' range. The final fit moves them a little, and at an outer knot the hazard has a
# corner.
_MARGIN = 0.05


class Pilot(NamedTuple):
    """Where the times lie on the axis, and where the baseline and the terms are to start."""

    u: Float[Array, " times"]
    line: Line
    intercept: Float[Array, ""]
    terms: dict[str, PyTree]

    @classmethod
    def of(
        cls, design: Design, solution: Solution, start: PyTree, times: Array, line: Line
    ) -> "Pilot":
        """`times` has one or more for each row. A pilot that failed leaves the `start`."""
        sound, start = solution.status == Status.CONVERGED, constrain(start)
        eta = [term for term in design.predictor.of(None) if term._is_linear]
        keys = ["baseline", "intercept", *(term.name for term in eta)]
        params = {
            key: jax.tree.map(lambda a, b: xp.where(sound, a, b), solution.params[key], start[key])
            for key in keys
            if key in start
        }
        params = stop_gradient(params)
        # If the rows are cells, the first are one for each subject.
        count = design.rows.size if design.runs is None else design.runs.times.shape[1]
        values = (design.sums(params).predictors[None] + xp.zeros(design.rows.size))[:count]
        seen = list(xp.nan_to_num(times, nan=1.0).reshape(-1, count))
        u = line.axis(xp.concatenate(design.function.accelerated(seen, values)))
        u = xp.where(xp.isnan(times), xp.nan, u)
        ends = xp.stack([xp.nanmin(u), xp.nanmax(u)])
        ends += _MARGIN * (ends - ends[::-1])
        assert design.baseline is not None
        slope = xp.mean(params["baseline"]) / xp.ptp(design.baseline._pieces()[0])
        return cls(
            xp.append(u, ends),
            line._replace(slope=xp.maximum(slope, 0.1 * line.slope)),
            xp.mean(params.get("intercept", xp.zeros_like(slope))),
            {term.name: params[term.name] for term in eta},
        )
