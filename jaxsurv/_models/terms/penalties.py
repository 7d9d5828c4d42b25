"""The terms' penalties, in the coordinates of a chart."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.direct import alone
from jaxsurv._engine.functions import second_order
from jaxsurv._engine.likelihood import Expansion
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.smooth import Curved
from jaxsurv._numerics.arrays import is_direct, stop_gradient, xp
from jaxsurv._numerics.pytrees import Module

Strengths = Float[Array, " curves"]


class Roughness(Module):
    """For each penalised curve, its strength times half the sum of the squares of its contrasts.

    Attributes:
        members: Which contrasts belong to each curve.
        names: The curves' keys in the parameters.
        tuned: Whether the data choose each one's strength.
    """

    contrasts: Float[Array, "contrasts p"]
    members: Float[Array, "curves contrasts"]
    strengths: Strengths
    names: tuple[str, ...] = eqx.field(static=True)
    tuned: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, chart: Chart, predictor: Predictor) -> "Roughness":
        curves = [term for term in predictor.curves if term.curve.strength is not None]
        blocks = [np.flatnonzero(chart.select([term.path]))[1:] for term in curves]
        owner = np.repeat(np.arange(len(curves)), [len(block) for block in blocks])
        picks = np.concatenate([np.zeros(0, int), *blocks])[:, None] == np.arange(len(chart.lower))
        strengths = [term.curve.strength * _units(predictor, term) for term in curves]
        arrays = picks, owner == np.arange(len(curves))[:, None], strengths
        names, tuned = tuple(t.name for t in curves), tuple(t.curve.tuned for t in curves)
        return cls(*(xp.asarray(x, predictor.unit.dtype) for x in arrays), names, tuned)  # type: ignore[call-arg]

    def expansion(self, point: Point) -> Expansion:
        matrix = (self.contrasts.T * (self.strengths @ self.members)) @ self.contrasts
        gradient = matrix @ point
        return Expansion(point @ gradient / 2, gradient, matrix)

    def lost(self, root: Float[Array, "r p"]) -> Strengths:
        """The degrees of freedom that each penalty takes, given a root of the covariance."""
        return self.strengths * (self.members @ xp.sum((root @ self.contrasts.T) ** 2, axis=0))

    def recorded(self, predictor: Predictor, lost: Strengths) -> Predictor:
        """With each curve's strength and effective degrees of freedom."""
        for name, strength, taken in zip(self.names, self.strengths, lost, strict=True):
            term = predictor[name]
            assert isinstance(term, Curved)
            strength, edf = strength / _units(predictor, term), term.curve.size - taken
            predictor = predictor.with_terms(term.with_curve(strength=strength, edf=edf))
        return predictor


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
        own = Chart(term.start(), term._scale(predictor.unit_of(term)))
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
    def of(cls, chart: Chart, predictor: Predictor) -> "Penalty":
        others = [t for t in predictor.terms if type(t).penalty is not Term.penalty]
        others = [t for t in others if not isinstance(t, Curved)]
        return cls(
            Roughness.of(chart, predictor), tuple(Placed.of(chart, predictor, t) for t in others)
        )

    @property
    def is_zero(self) -> bool:
        return not self.roughness.names and not self.others

    def with_strengths(self, strengths: Strengths) -> "Penalty":
        return replace(self, roughness=replace(self.roughness, strengths=strengths))

    def value(self, point: Point) -> Float[Array, ""]:
        if self.is_zero:
            return xp.zeros((), point.dtype)
        if is_direct():
            return self.expansion(point).value
        others = (x.term.penalty(x.chart(x.own(point))) for x in self.others)
        return self.roughness.expansion(point).value + sum(others)

    def expansion(self, point: Point) -> Expansion:
        value, gradient, hessian = self.roughness.expansion(point)
        for placed in self.others:
            own = alone(_expand, placed.term, placed.chart, placed.own(point))
            value, gradient = value + own[0], gradient + placed.embedded(own[1])
            hessian = hessian + placed.embedded(own[2])
        return Expansion(value, gradient, hessian)


def _expand(term: Term, chart: Chart, point: Point) -> tuple[Array, Array, Array]:
    return second_order(lambda x: xp.asarray(term.penalty(chart(x)), point.dtype), point)
