"""What a fit needs if its terms move the times at which the baseline is read.

Knots and starting values come from a pilot fit with a straight baseline. Knots at the times as they
were seen would miss the accelerated ones, and a flexible baseline started with no effects can
settle on a lesser peak. Standard errors allow for the noise in the baseline's shape.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.parameters import constrain
from jaxsurv._engine.solution import Covariance, Solution, Status
from jaxsurv._likelihood.curves import Curves, SmoothFit
from jaxsurv._likelihood.row import accelerated
from jaxsurv._models.baselines.base import Line
from jaxsurv._models.data import Covariates
from jaxsurv._models.families.base import accelerates
from jaxsurv._models.terms.base import TIME, of_kind
from jaxsurv._models.terms.penalties import penalised
from jaxsurv._models.terms.smooth import Curved
from jaxsurv._numerics.arrays import scan, stop_gradient, xp

# Of the times' range. The final fit moves them a little, and at an outer knot the hazard has a
# corner.
_MARGIN = 0.05
# The noise counts once in the variance of the score, and about half as much again because the
# estimate settles where it happens to sharpen the peak.
_NOISE_COUNTS = 1.5
# A fixed spline keeps the plain information while that would add less than this share to it.
_NEGLIGIBLE = 0.1


class Pilot(NamedTuple):
    """Where the times lie on the axis, and where the baseline and the terms are to start."""

    u: Float[Array, " times"]
    line: Line
    start: dict[str, PyTree]

    @classmethod
    def of(
        cls,
        curves: Sequence[Curves],
        solution: Solution,
        start: PyTree,
        covariates: Covariates,
        times: Array,
        line: Line,
    ) -> "Pilot":
        """For curves with one baseline. A pilot that failed leaves the `start`.

        `times` has one or more for each row, and the covariates are those at its first.
        """
        sound, start = solution.status == Status.CONVERGED, constrain(start)
        terms = [[term for term in x.predictor.of(None) if term._is_linear] for x in curves]
        names, form = [term.name for own in terms for term in own], curves[0]
        params = {
            key: jax.tree.map(lambda a, b: xp.where(sound, a, b), solution.params[key], start[key])
            for key in (*form.keys, *names)
        }
        params, count = stop_gradient(params), solution._problem.weights.size
        seen, moved = list(xp.nan_to_num(times, nan=1.0).reshape(-1, count)), []
        for own in terms:
            columns = covariates | {TIME: seen[0]}
            eta = sum((t._value(params[t.name], columns) for t in own), xp.zeros(count))
            moved += accelerated(form.family, seen, eta)
        u = xp.where(xp.tile(xp.isnan(times), len(terms)), xp.nan, line.axis(xp.concatenate(moved)))
        ends = xp.stack([xp.nanmin(u), xp.nanmax(u)])
        ends += _MARGIN * (ends - ends[::-1])
        assert form.baseline is not None
        intercept, baseline = map(form.place.key, ("intercept", "baseline"))
        slope = xp.mean(params[baseline]) / xp.ptp(form.baseline._pieces()[0])
        level = xp.mean(params.get(intercept, xp.zeros_like(slope)))
        return cls(
            xp.append(u, ends),
            line._replace(slope=xp.maximum(slope, 0.1 * line.slope)),
            {name: params[name] for name in names} | {intercept: level},
        )


class NoisyShape(Optimum):
    """An accelerated effect is read from the slope of the log hazard, and so from its noise too.

    The information takes that noise for signal. Here it is added to the variance.
    """

    effects: tuple[str, ...] = eqx.field(static=True, kw_only=True)  # the keys of eta's terms
    smoothed: Float[Array, ""] = eqx.field(kw_only=True)  # the df that penalties take from them
    negligible: float = eqx.field(static=True, kw_only=True)
    baselines: tuple[str, ...] = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(cls, solution: Solution, fitted: SmoothFit) -> Solution:
        moved = [x for x in fitted.each if accelerates(x.family) and x.baseline is not None]
        terms = [term for curve in moved for term in curve.predictor.of(None)]
        curves = [term.curve for term in of_kind(terms, Curved)]
        baselines = {key: x for curve in moved for key, x in curve.baselines.items()}
        parts = {field.name: getattr(solution._problem, field.name) for field in fields(Optimum)}
        problem = cls(
            **parts,
            effects=tuple(term.name for term in terms),
            smoothed=sum((x.size - x.edf for x in curves), xp.zeros_like(fitted.predictor.unit)),
            negligible=0.0 if penalised(baselines) else _NEGLIGIBLE,
            baselines=tuple(baselines),
        )
        return replace(solution, _problem=problem)

    def covariance(self, solution: Solution, *, held: bool = False) -> Covariance:
        root, flat = super().covariance(solution, held=held)
        if held:
            return Covariance(root, flat)
        axes, dispersion = self._widening(solution, root)
        return Covariance(root + (xp.sqrt(dispersion) - 1) * axes @ (axes.T @ root), flat)

    def dispersion(self, solution: Solution) -> Float[Array, ""]:
        return self._widening(solution, super().covariance(solution).root)[1]

    def _widening(self, solution: Solution, root: Array) -> tuple[Float[Array, "r k"], Array]:
        """The combinations of the root's rows that move the effects, and their dispersion."""
        own = self.likelihood.chart.select(self.effects)
        if not own.any():
            return root[:, :0], xp.ones((), root.dtype)
        constant, point, known = stop_gradient((self, solution._point, xp.nan_to_num(root)))
        axes, sizes, directions = xp.linalg.svd(known[:, own], full_matrices=False)
        moves = sizes[:, None] * directions @ np.eye(own.size, dtype=root.dtype)[own]
        noise = constant._noise(point, known, moves) / xp.maximum(len(moves) - constant.smoothed, 1)
        excess = _NOISE_COUNTS * xp.nan_to_num(noise)
        return axes, 1 + xp.clip(2 * (excess - self.negligible), 0, excess)

    def _noise(self, point: Array, root: Array, moves: Float[Array, "r p"]) -> Float[Array, ""]:
        """The variance that errors in the baseline's bends give the scores along the `moves`."""
        own = self.likelihood.chart.select(self.baselines)
        line = self.likelihood.chart.origin[own]
        bends = root[:, own] @ xp.linalg.qr(line[:, None], mode="complete")[0][:, 1:]
        errors = root.T @ xp.linalg.qr(bends)[0]
        scores, step = self.likelihood.scores(point), float(xp.finfo(root.dtype).eps) ** 0.25

        def add(total: Array, move: Array) -> tuple[Array, Array]:
            slopes = (self.likelihood.scores(point + step * move) - scores) @ errors / step
            squares = xp.where(self.weights > 0, xp.sum(slopes**2, axis=1), 0)
            return total + self.weights @ squares, total

        return scan(add, xp.zeros((), root.dtype), moves)[0]
