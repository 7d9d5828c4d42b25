"""Standard errors that allow for the bias of a penalised baseline.

The Bayesian covariance (Wahba, 1983) allows for it at a known smoothness, but collapses when the
data cannot tell a bend from a straight line. So the errors are those of a rougher baseline.
"""

from dataclasses import fields, replace

import equinox as eqx
from jaxtyping import Array, Float

from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.solution import Covariance, Pin, Solution
from jaxsurv._models.sieve.tuning import roughness_of, with_strengths
from jaxsurv._models.terms.penalties import Strengths
from jaxsurv._numerics.arrays import fori_loop, stop_gradient, xp

# Both were set by benchmarks/calibration.py. Each bend's prior variance is multiplied by the first,
# and gains what would give a straight baseline as many degrees of freedom as a spline of df=6.
_WIDER, _SPARE_EDF = 2.0, 4.0
_WEAKEST = 0.1  # a strength at which a bend may be three times the whole slope


class Undersmoothed(Optimum):
    """Covariances and resampled fits use the `lighter` strengths; profiles use the fit's own."""

    lighter: Strengths = eqx.field(kw_only=True)

    def covariance(self, solution: Solution, *, held: bool = False) -> Covariance:
        if not held:
            roughness = roughness_of(self)
            change = replace(roughness, strengths=self.lighter - roughness.strengths).matrix
            hessian = (self.information(solution) + change) / xp.sum(self.weights)
            solution = replace(solution, _state=solution._state._replace(hessian=hessian))
        return super().covariance(solution, held=held)

    def refit(self, solution: Solution, weights: Array, pin: Pin | None = None) -> Solution:
        problem = with_strengths(self, self.lighter) if pin is None else self
        return Optimum.refit(problem, solution, weights, pin)


def undersmoothed(solution: Solution, root: Float[Array, "r p"]) -> Solution:
    """`root` is that of the fit's own covariance."""
    problem = solution._problem
    assert isinstance(problem, Optimum)
    roughness = roughness_of(problem)
    strengths = stop_gradient(roughness.by_stratum(roughness.strengths))
    spare = _spare_strength(stop_gradient(roughness.covariance_of_bends(root)), strengths)
    lighter = 1 / (_WIDER / strengths + 1 / spare)
    lighter = xp.concatenate([roughness.strengths[: len(roughness.names)], lighter.ravel()])
    parts = {field.name: getattr(problem, field.name) for field in fields(problem)}
    return replace(solution, _problem=Undersmoothed(**parts, lighter=lighter))


def _spare_strength(
    covariance: Float[Array, "strata k k"], strengths: Float[Array, "strata k"]
) -> Float[Array, "strata 1"]:
    """For each stratum, the one strength that would leave its bends a few degrees of freedom."""
    scale = xp.sqrt(strengths)[..., None]
    shares, vectors = xp.linalg.eigh(xp.nan_to_num(scale * covariance * scale.mT))
    # What the data add to the prior's precision. A bend that is held on its bound has no share.
    gains = xp.where(shares > 1e-6, xp.maximum(1 / shares - 1, 0), 0)[:, None]
    precisions = xp.maximum(xp.linalg.eigvalsh(scale * vectors * gains @ (scale * vectors).mT), 0)
    wanted = min(_SPARE_EDF, 0.9 * strengths.shape[1])

    def closer(_: Array, spare: Array) -> Array:
        edf = xp.sum(precisions / (precisions + spare), axis=1, keepdims=True)
        return xp.maximum(spare * (edf / wanted) ** 1.5, _WEAKEST)

    return fori_loop(0, 20, closer, xp.ones_like(strengths[:, :1]))
