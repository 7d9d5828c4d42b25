"""The penalties of the terms and of the baseline, in the coordinates of a chart."""

from collections.abc import Mapping
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._compile.direct import alone, start_of
from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.functions import second_order
from jaxsurv._engine.likelihood import Expansion
from jaxsurv._models.baselines.base import Baseline
from jaxsurv._models.baselines.penalised import PenalisedSpline
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.smooth import Curved
from jaxsurv._numerics.arrays import stop_gradient, xp
from jaxsurv._numerics.linalg import inverse_root
from jaxsurv._numerics.pytrees import Module

Strengths = Float[Array, " curves"]
Baselines = Mapping[str, Baseline] | None  # by the keys of their parameters


class Bends(Module):
    """The run of a `Roughness`'s curves that are the bends of one penalised baseline.

    Attributes:
        key: Of its parameters.
        first, count: Where the run begins among the bends of all baselines, and its length.
        neighbours: How much each bend of a stratum counts in choosing the strength of each other.
        least: The least strength that a bend may be given, if there is one.
    """

    key: str = eqx.field(static=True)
    first: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    neighbours: Float[Array, "bends bends"]
    least: Float[Array, ""] | None


class Roughness(Module):
    """For each penalised curve, its strength times half the sum of the squares of its contrasts.

    The terms' curves come first. Then each bend of a penalised baseline counts as a curve.

    Attributes:
        members: Which contrasts belong to each curve.
        names: The keys in the parameters of the terms' curves.
        tuned: Whether the data choose each one's strength.
        sizes: If given, a contrast is divided by the same row of these, unless that is all zeros.
        undivided: The share of each such contrast that is added as it is, if any has one.
    """

    contrasts: Float[Array, "contrasts p"]
    members: Float[Array, "curves contrasts"]
    strengths: Strengths
    names: tuple[str, ...] = eqx.field(static=True)
    tuned: tuple[bool, ...] = eqx.field(static=True)
    baselines: tuple[Bends, ...] = ()
    sizes: Float[Array, "contrasts p"] | None = None
    undivided: Float[Array, " contrasts"] | None = None

    @classmethod
    def of(cls, chart: Chart, predictor: Predictor, baselines: Baselines = None) -> "Roughness":
        curves = [term for term in predictor.curves if term.curve.strength is not None]
        blocks = [np.flatnonzero(chart.select([term.path]))[1:] for term in curves]
        owner = np.repeat(np.arange(len(curves)), [len(block) for block in blocks])
        picks = np.concatenate([np.zeros(0, int), *blocks])[:, None] == np.arange(len(chart.lower))
        strengths = [
            t.curve.strength * _units(predictor, t) for t in curves if t.curve.strength is not None
        ]
        arrays = picks, owner == np.arange(len(curves))[:, None], strengths
        names, tuned = tuple(t.name for t in curves), tuple(t.curve.tuned for t in curves)
        contrasts, members, first = (xp.asarray(x, predictor.unit.dtype) for x in arrays)
        roughness = cls(contrasts, members, first, names, tuned)
        for key, baseline in penalised(baselines or {}).items():
            roughness = roughness._with_bends(chart, key, baseline)
        return roughness

    def _with_bends(self, chart: Chart, key: str, baseline: PenalisedSpline) -> "Roughness":
        own, bends = np.flatnonzero(chart.select([key])), baseline.bends
        strata, dtype = own.size // bends.shape[1], bends.dtype
        around = (0, 0), (own[0], len(chart.lower) - own[-1] - 1)
        rates = xp.ones(strata, dtype) if baseline.rates is None else baseline.rates
        contrasts, rises = (
            xp.pad(xp.kron(xp.diag(1 / rates), block), around) for block in (bends, baseline.sizes)
        )
        count, before = len(contrasts), len(self.contrasts)
        members = xp.eye(count, before + count, before, dtype=dtype)
        strengths = xp.broadcast_to(baseline.strengths, (strata, len(bends))).ravel()
        neighbours = xp.asarray(baseline.neighbours, dtype)
        run = Bends(key, len(self.tuned) - len(self.names), count, neighbours, baseline.least)

        def appended(old: Array | None, new: Array, is_needed: bool) -> Array | None:
            if old is None and not is_needed:
                return None
            old = xp.zeros((before, *new.shape[1:]), dtype) if old is None else old
            return xp.concatenate([old, new if is_needed else 0 * new])

        return Roughness(
            xp.concatenate([self.contrasts, contrasts]),
            xp.concatenate([xp.pad(self.members, ((0, 0), (0, count))), members]),
            xp.concatenate([self.strengths, strengths]),
            self.names,
            self.tuned + (baseline.tuned,) * count,
            (*self.baselines, run),
            appended(self.sizes, rises, baseline.relative),
            appended(self.undivided, baseline.undivided + 0 * strengths, baseline.undivided > 0),
        )

    def by_stratum(self, bends: Bends, values: Array) -> Float[Array, "strata bends ..."]:
        """One baseline's share of the values, which are one for each curve or for each contrast."""
        first = len(values) - (len(self.tuned) - len(self.names)) + bends.first
        own = values[first : first + bends.count]
        return own.reshape(-1, len(bends.neighbours), *values.shape[1:])

    def covariance(
        self, bends: Bends, root: Float[Array, "r p"]
    ) -> Float[Array, "strata bends bends"]:
        spread = self.by_stratum(bends, self.contrasts) @ root.T
        return spread @ spread.mT

    @property
    def matrix(self) -> Float[Array, "p p"]:
        return (self.contrasts.T * (self.strengths @ self.members)) @ self.contrasts

    def values(self, point: Point) -> Float[Array, " contrasts"]:
        return self._ratios(point) + (0 if self.undivided is None else self._plain @ point)

    def near(self, point: Point) -> "Roughness":
        """With the contrasts replaced by their derivatives at a point."""
        if self.sizes is None:
            return self
        slopes = self.contrasts - self._ratios(point)[:, None] * self.sizes
        contrasts = slopes / self._divisors(point)[:, None] + self._plain
        return replace(self, contrasts=contrasts, sizes=None, undivided=None)

    @property
    def _plain(self) -> Float[Array, "contrasts p"] | float:
        return 0.0 if self.undivided is None else self.undivided[:, None] * self.contrasts

    def _ratios(self, point: Point) -> Float[Array, " contrasts"]:
        return self.contrasts @ point / self._divisors(point)

    def _divisors(self, point: Point) -> Float[Array, " contrasts"]:
        if self.sizes is None:
            return xp.ones(len(self.contrasts), point.dtype)
        return xp.where(xp.any(self.sizes != 0, axis=1), self.sizes @ point, 1)

    def expansion(self, point: Point) -> Expansion:
        # By way of the contrasts, which rounding leaves near zero however great their strength.
        values, near = self.values(point), self.near(point)
        pulls, hessian = (self.strengths @ self.members) * values, near.matrix
        if self.sizes is not None:
            slopes = near.contrasts - self._plain
            across = (slopes.T * (pulls / self._divisors(point))) @ self.sizes
            hessian = hessian - across - across.T
        return Expansion(pulls @ values / 2, pulls @ near.contrasts, hessian)

    def lost(self, root: Float[Array, "r p"]) -> Strengths:
        """The degrees of freedom that each penalty takes, given a root of the covariance."""
        return self.strengths * (self.members @ xp.sum((root @ self.contrasts.T) ** 2, axis=0))

    def recorded(self, predictor: Predictor, lost: Strengths) -> Predictor:
        """With each curve's strength and effective degrees of freedom."""
        for name, strength, taken in zip(self.names, self.strengths, lost, strict=False):
            term = predictor[name]
            assert isinstance(term, Curved)
            strength, edf = strength / _units(predictor, term), term.curve.size - taken
            predictor = predictor.with_terms(term.with_curve(strength=strength, edf=edf))
        return predictor

    def recorded_baselines(self, baselines: Baselines, lost: Strengths) -> dict[str, Baseline]:
        """The penalised ones, with their strengths and effective degrees of freedom."""
        found: dict[str, Baseline] = {}
        for bends, baseline in zip(
            self.baselines, penalised(baselines or {}).values(), strict=True
        ):
            strengths = self.by_stratum(bends, self.strengths)
            edf = strengths.size + 2 * len(strengths) - xp.sum(self.by_stratum(bends, lost))
            found[bends.key] = replace(baseline, strengths=strengths, edf=edf)
        return found


def penalised(baselines: Mapping[str, Baseline]) -> dict[str, PenalisedSpline]:
    return {key: each for key, each in baselines.items() if isinstance(each, PenalisedSpline)}


def _units(predictor: Predictor, term: Term) -> Float[Array, ""]:
    return stop_gradient(predictor.unit_of(term)) ** 2


class Placed(Module):
    """A term with a chart of its own, whose coordinates are a run of a larger chart's."""

    term: Term
    chart: Chart
    first: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # of the larger chart

    @classmethod
    def of(cls, chart: Chart, predictor: Predictor, term: Term) -> "Placed":
        own = Chart(start_of(term), term._scale(predictor.unit_of(term)))
        return cls(term, own, int(np.argmax(chart.select([term.name]))), len(chart.lower))

    def own(self, point: Point) -> Point:
        return point[self.first : self.first + len(self.chart.lower)]

    def embedded(self, array: Array) -> Array:
        """A gradient or a Hessian in the term's coordinates, as one in all."""
        return xp.pad(array, (self.first, self.size - self.first - len(self.chart.lower)))


class Penalty(Module):
    """The curves' roughness, and the penalties that other terms define."""

    roughness: Roughness
    others: tuple[Placed, ...]

    @classmethod
    def of(cls, chart: Chart, predictor: Predictor, baselines: Baselines = None) -> "Penalty":
        others = [t for t in predictor.terms if type(t).penalty is not Term.penalty]
        others = [t for t in others if not isinstance(t, Curved)]
        return cls(
            Roughness.of(chart, predictor, baselines),
            tuple(Placed.of(chart, predictor, t) for t in others),
        )

    @property
    def is_zero(self) -> bool:
        return not self.roughness.tuned and not self.others

    def with_strengths(self, strengths: Strengths) -> "Penalty":
        return replace(self, roughness=replace(self.roughness, strengths=strengths))

    def value(self, point: Point) -> Float[Array, ""]:
        return xp.zeros((), point.dtype) if self.is_zero else self.expansion(point).value

    def expansion(self, point: Point) -> Expansion:
        value, gradient, hessian = self.roughness.expansion(point)
        for placed in self.others:
            own = alone(_expand, placed.term, placed.chart, placed.own(point))
            value, gradient = value + own[0], gradient + placed.embedded(own[1])
            hessian = hessian + placed.embedded(own[2])
        return Expansion(value, gradient, hessian)

    def lost_to_others(self, point: Point, root: Float[Array, "r p"]) -> Float[Array, ""]:
        """The degrees of freedom that the other terms' penalties take, given a covariance's root.

        A coordinate that one holds on a bound, as a lasso does, loses its whole degree. The rest
        lose `trace(V S)`, for the penalty's Hessian `S` and their covariance `V` given those.
        """
        lost = xp.zeros((), point.dtype)
        for placed in self.others:
            own, spread = placed.own(point), placed.own(root.T)
            _, slope, curvature = alone(_expand, placed.term, placed.chart, own)
            held, covariance = placed.chart.on_bound(own) & (slope != 0), spread @ spread.T
            explained = inverse_root(covariance * held * held[:, None])[0] @ covariance
            lost += xp.sum(held) + xp.sum((covariance - explained.T @ explained) * curvature)
        return lost


def _expand(term: Term, chart: Chart, point: Point) -> tuple[Array, Array, Array]:
    return second_order(lambda x: xp.asarray(term.penalty(chart(x)), point.dtype), point)
