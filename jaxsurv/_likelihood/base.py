"""What the two assemblers of a model's likelihood share."""

import abc
from typing import ClassVar, Self

from jaxtyping import Array, Bool

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.jacobians import PerRow
from jaxsurv._engine.likelihood import Expansion, Likelihood
from jaxsurv._engine.newton import Result, Scalar
from jaxsurv._engine.optimum import Optimum
from jaxsurv._likelihood.sample import Sample
from jaxsurv._models.terms.penalties import Penalty
from jaxsurv._models.terms.predictor import Predictor


class ModelLikelihood(Likelihood):
    """The likelihood of a sample, with the penalties of its model's terms and baselines."""

    sample: Sample
    predictor: Predictor
    penalty: Penalty
    runs_directly: ClassVar[bool] = True

    @abc.abstractmethod
    def with_terms(self, predictor: Predictor, chart: Chart) -> Self:
        """With other forms of the terms that do not act linearly, in the same coordinates."""

    @abc.abstractmethod
    def predictor_scores(self, point: Point, curve: str | None, part: str | None) -> PerRow:
        """How the log-likelihood changes with a predictor in each period, for a weight of 1."""

    @abc.abstractmethod
    def on_bound(self, result: Result) -> Bool[Array, " n"]:
        """Whether a family's bound holds each row back."""

    @abc.abstractmethod
    def is_smooth(self, point: Point) -> Bool[Array, " n"]:
        """Whether the derivatives of each row's log-likelihood are finite."""

    def searching(self) -> Self:
        """For one search, with one set of weights, in which the Hessian may be approximate."""
        return self

    def drop_hessian(self, point: Point) -> bool:
        """Whether the search's Hessian at this point was approximate. The next will be exact."""
        return False

    def penalty_at(self, point: Point) -> Scalar:
        return self.penalty.value(point)

    def _penalised(self, loss: Expansion, point: Point, total: Scalar) -> Expansion:
        if self.penalty.is_zero:
            return loss
        penalty = self.penalty.expansion(point)
        return Expansion(*(a + b / total for a, b in zip(loss, penalty, strict=True)))


ModelOptimum = Optimum[ModelLikelihood]


def with_exact_hessian(problem: ModelOptimum, result: Result) -> Result:
    """An approximate one may guide steps, but no standard error and no choice of smoothness."""
    if not problem.likelihood.drop_hessian(result.point):
        return result
    local = problem._local(result.point, result.multipliers, problem.weights)
    return result._replace(hessian=local.hessian)
