"""Rows whose likelihood is an integral over time: an uncertain origin, and competing causes.

A row's integral is a few panels, and each panel a Gauss-Legendre rule. Every node becomes rows of
an ordinary design, one for each cause.
"""

import abc
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._engine.nodes import ByNode, Segments
from jaxsurv._models.causes import CAUSE
from jaxsurv._models.data import Covariates, Data
from jaxsurv._models.families.base import Scalar
from jaxsurv._models.responses.base import Curve, Response, Row, Times
from jaxsurv._models.responses.choice import response_of
from jaxsurv._numerics.arrays import is_direct, xp
from jaxsurv._numerics.pytrees import Module

PerRow = Float[Array, " n"]
Knots = Float[Array, " knots"]
ByPanel = Float[Array, "units panels"]

_POINTS, _KNOTS = 4, 3  # in each piece of a panel: its nodes, and the most knots of a hazard
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(_POINTS)
_POWER = 3  # of the variable of integration, which smooths a hazard that is infinite at time 0
_WIDE = 8  # the ratio of a panel's ends, past which it starts with two pieces


class Panels(NamedTuple):
    """Each adds to its unit `mass` times the integrand's mean from `low` to `high`."""

    low: ByPanel
    high: ByPanel
    mass: ByPanel

    def rule(
        self, pieces: Int[Array, " units"] | int, knots: Knots
    ) -> tuple[Int[Array, " nodes"], Array, Array]:
        """Each node's panel, time and weight. On the direct route only those that count."""
        low, high, mass = (x.ravel() for x in self)
        graded, width = high > _WIDE * low, self.low.shape[1]
        if isinstance(pieces, int):
            counts = np.full(low.size, pieces * _POINTS)
        else:
            # With too few nodes, a flexible hazard would gain by peaking at them.
            crossed = np.searchsorted(knots, high) - np.searchsorted(knots, low)
            least = np.maximum(1 + graded, -(-crossed // _KNOTS)) * (1 + (graded & (crossed > 0)))
            counts = np.where(low == high, 1, np.repeat(pieces, width) * _POINTS * least)
            counts = np.where(mass == 0, 0, counts)
            counts[::width] += ~counts.reshape(-1, width).any(axis=1)
        panel = np.repeat(np.arange(low.size), counts)
        piece, point = np.divmod(
            np.arange(panel.size) - (np.cumsum(counts) - counts)[panel], _POINTS
        )
        count = counts[panel] / _POINTS
        u = xp.asarray(np.where(count < 1, 0.5, (piece + (_ABSCISSAE[point] + 1) / 2) / count))
        share = xp.asarray(np.where(count < 1, 1, _WEIGHTS[point] / 2 / count), low.dtype)
        # The nodes are spaced in a root of time. A point, which may be 0, has no root to take.
        spans = low < high
        first, last = (
            xp.where(x > 0, xp.where(x > 0, x, 1) ** (1 / _POWER), 0) for x in (low, high)
        )
        root = first[panel] + (last - first)[panel] * u
        mean = sum(first**k * last ** (_POWER - 1 - k) for k in range(_POWER)) / _POWER
        stretch = xp.where(spans[panel], root ** (_POWER - 1) / xp.where(spans, mean, 1)[panel], 1)
        time = xp.where(spans[panel], root**_POWER, low[panel])
        return xp.asarray(panel), time, mass[panel] * share * stretch


class Nodes(NamedTuple):
    """The rows of a design, in runs of one for each cause, and the sums that they are terms of.

    Attributes:
        units: The first are the data's rows. Any others are those rows' chances of being sampled.
    """

    response: Response
    seen: Row
    covariates: Covariates
    units: Segments
    log_weights: ByNode


class Integrals(Module):
    """The integrals of some data.

    Attributes:
        pieces: Of each row's panels. On the traced route all have one number, which is static.
        coarser: The error of the integrals that these replace.
    """

    data: Data
    pieces: Int[Array, " n"] | int
    coarser: float = eqx.field(default=np.inf, kw_only=True, static=True)

    @abc.abstractmethod
    def nodes(self, knots: Knots, jumps: bool) -> Nodes:
        """The baseline has its `knots` at these times, and at each the hazard `jumps` or bends."""

    def finer(self, rows: Bool[Array, " n"] | bool = True) -> "Integrals":
        return replace(self, pieces=self.pieces * (1 + rows))

    def _rule(self, panels: Panels, knots: Knots) -> tuple[Array, Array, Array, Segments]:
        """Each node's panel, its time, the logarithm of its weight, and its unit."""
        (size, width), pieces = panels.low.shape, self.pieces
        pieces = xp.resize(pieces, (size,)) if is_direct() else pieces
        panel, time, weight = panels.rule(pieces, knots)
        log_weight = xp.where(weight == 0, -xp.inf, xp.log(xp.where(weight == 0, 1, weight)))
        return panel, time, log_weight, Segments(panel // width, size)

    def _covariates(self, units: Array) -> Covariates:
        return {name: x[units % self.data.left.size] for name, x in self.data.covariates.items()}


class OverOrigin(Integrals):
    """The mean of `S(left - e) - S(right - e)` over a uniform origin `e` (Reich et al., 2009).

    Being sampled is an event in `(entry, cutoff]`, whose chance is a mean of the same form.
    """

    def nodes(self, knots: Knots, jumps: bool) -> Nodes:
        assert self.data.onset is not None
        width, left, entry = self.data.onset.T
        right, cutoff = self.data.right, self.data.details.get("cutoff")
        if self.data.entry is not None or cutoff is not None:
            cutoff = xp.full_like(right, xp.inf) if cutoff is None else cutoff
            right = xp.concatenate([xp.minimum(right, cutoff), cutoff])
            width, left = xp.tile(width, 2), xp.concatenate([left, entry])
        # Origins before `left` have a panel in the delay to it, and later ones in that to `right`.
        exact, known, after = left == right, width == 0, xp.maximum(left - width, 0)
        spread, span = xp.where(known, 1, width), xp.where(right < xp.inf, right, 0)
        before = xp.where(known, 1, xp.where(exact, 1, left - after) / spread)
        later = xp.where(exact, 0, xp.maximum(xp.minimum(width, right) - left, 0) / spread)
        first = after, xp.where(exact, after, left), before
        second = xp.maximum(span - width, 0), xp.maximum(span - left, 0), later
        panels = Panels(*(xp.stack(pair, axis=1) for pair in zip(first, second, strict=True)))
        panel, time, log_weight, units = self._rule(panels, knots[:0])
        unit, is_first = units.code, panel % 2 == 0
        # The density's mean is itself an interval's chance, over the window's width.
        gap = xp.where(exact, left - after, right - left)[unit]
        ends = xp.where(is_first, time + gap, xp.where(right[unit] < xp.inf, time, xp.inf))
        counted = log_weight > -xp.inf
        rows = Data(xp.where(is_first & counted, time, 0), xp.where(counted, ends, xp.inf))
        response = response_of(rows)
        return Nodes(response, response._read(rows), self._covariates(unit), units, log_weight)


class OfCause(Response):
    """One cause's part in the density at a time: its `log S` and, if it struck, its hazard."""

    columns = ()

    def times(self, row: Row) -> Times:
        return [row["time"]]

    def loglik(self, row: Row, curve: Curve, **further: Scalar) -> Scalar:
        return curve.log_survival[0] + jnp.where(row["struck"], curve.log_hazard[0], 0)

    def _times(self, rows: Row) -> Times:
        return self.times(rows)

    def _hazards(self) -> tuple[int, ...]:
        return (0,)


class OverInterval(Integrals):
    """The integral, from `left` to `right`, of the cause's hazard times the survival from all."""

    count: int = eqx.field(static=True)

    def nodes(self, knots: Knots, jumps: bool) -> Nodes:
        data = self.data
        assert data.cause is not None
        left = xp.maximum(xp.nan_to_num(data.left), 0 if data.entry is None else data.entry)
        event = xp.isfinite(data.right)
        right, cause = xp.where(event, data.right, left), xp.where(event, data.cause, 0)
        if data.entry is not None:
            left, right = (xp.concatenate([x, data.entry]) for x in (left, right))
            cause = xp.concatenate([cause, 0 * cause])
        # Even a smooth hazard has a corner at the first knot, below which it is extrapolated.
        corners = knots if jumps else knots[:1]
        edges = xp.pad(corners, 1, constant_values=(0, np.inf))
        edges = xp.clip(edges, left[:, None], right[:, None])
        mass = xp.diff(edges) + (left == right)[:, None] * (np.arange(corners.size + 1) == 0)
        _, time, log_weight, units = self._rule(Panels(edges[:, :-1], edges[:, 1:], mass), knots)
        unit, own = xp.repeat(units.code, self.count), xp.tile(xp.arange(self.count), time.size)
        seen = {"time": xp.repeat(time, self.count), "struck": cause[unit] == own + 1}
        covariates = self._covariates(unit) | {CAUSE: own.astype(time.dtype)}
        return Nodes(OfCause(), seen, covariates, units, log_weight)


def integrals_of(data: Data, causes: int) -> Integrals | None:
    if (data.cause is None) != (causes == 0):
        raise ValueError("Competing risks need both cause= in the Data and Causes in the terms.")
    if causes and data.onset is not None:
        raise ValueError(
            "Competing risks take no uncertain origin. Count from the middle of each window, or "
            "leave cause= out to model the first event of any cause."
        )
    if causes and data.details:
        raise ValueError("Competing risks take no cutoff. Model the first event of any cause.")
    pieces = xp.ones(data.left.size, int) if is_direct() else -(-data.points // _POINTS)
    if causes:
        return OverInterval(data, pieces, causes)
    return None if data.onset is None else OverOrigin(data, pieces)
