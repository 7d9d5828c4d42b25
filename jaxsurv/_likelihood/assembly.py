"""Which of the two assemblers gives a model's likelihood."""

from collections.abc import Sequence

from jaxsurv._engine.chart import Chart
from jaxsurv._likelihood.base import ModelLikelihood
from jaxsurv._likelihood.constraints import Stretches
from jaxsurv._likelihood.curves import SmoothFit
from jaxsurv._likelihood.design import Observations
from jaxsurv._likelihood.matrices import Bounds, Limit, Matrices
from jaxsurv._likelihood.row_likelihood import RowLikelihood
from jaxsurv._likelihood.sample import Sample
from jaxsurv._likelihood.surfaces import design_of
from jaxsurv._likelihood.unit_likelihood import UnitLikelihood
from jaxsurv._models.families.base import is_bounded
from jaxsurv._models.terms.penalties import Penalty
from jaxsurv._numerics.arrays import xp


def is_plain(fitted: SmoothFit, sample: Sample) -> bool:
    """Whether each row reads one curve, with fixed predictors, at a few fixed times."""
    curve, *rest = fitted.each
    return sample.is_plain and not rest and not curve.place.name and not curve.predictor.grid


def constrained(fitted: SmoothFit, sample: Sample) -> list[Stretches]:
    """What the families' bounds are asked of. For plain rows, that is their own design."""
    if not is_plain(fitted, sample):
        return [Stretches.of(curve, sample) for curve in fitted.each if is_bounded(curve.family)]
    rows = Observations(sample.seen, sample.times(None), sample.covariates)
    design = design_of(fitted.each[0], rows, len(rows.times), sample.response, sample.reads.hazards)
    return [Stretches(design, xp.zeros(0, int))]


def assembled(
    fitted: SmoothFit,
    sample: Sample,
    chart: Chart,
    limits: Sequence[Limit] = (),
    stretches: list[Stretches] | None = None,
) -> ModelLikelihood:
    bounds = Bounds.of(chart, limits)
    stretches = constrained(fitted, sample) if stretches is None else stretches
    if not is_plain(fitted, sample):
        return UnitLikelihood.of(fitted, sample, chart, bounds, stretches)
    penalty = Penalty.of(chart, fitted.predictor, fitted.baselines)
    matrices = Matrices.of(stretches[0].design, chart, bounds)
    return RowLikelihood(chart, sample, fitted.predictor, penalty, matrices)
