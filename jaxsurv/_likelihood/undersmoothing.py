"""Standard errors that allow for the bias of a penalised baseline.

The Bayesian covariance (Wahba, 1983) allows for it at a known smoothness, but collapses when the
data cannot tell a bend from a straight line. So the errors are those of a rougher baseline.
"""

from dataclasses import fields, replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.boundary import within_constraints
from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.solution import Covariance, Pin, Solution, Status
from jaxsurv._likelihood.tuning import roughness_of, with_strengths
from jaxsurv._models.terms.penalties import Strengths
from jaxsurv._numerics.arrays import fori_loop, stop_gradient, xp

Blocks = Float[Array, "strata k k"]

# Both were set by benchmarks/calibration.py. Each bend's prior variance is multiplied by the first,
# and gains what would give a straight baseline as many degrees of freedom as a spline of df=7.
_WIDER, _SPARE_EDF = 4.0, 5.0
_WEAKEST = 0.1  # a strength at which a bend may be three times the whole slope


class Undersmoothed(Optimum):
    """Covariances and resampled fits use the `lighter` strengths; profiles use the fit's own."""

    lighter: Strengths = eqx.field(kw_only=True)
    change: Float[Array, "p p"] = eqx.field(kw_only=True)  # that they make to the information
    tilt: Float[Array, " p"] = eqx.field(kw_only=True)  # and to the slope of the loss
    keys: tuple[str, ...] = eqx.field(static=True, kw_only=True)  # of baselines and intercepts

    def covariance(self, solution: Solution, *, held: bool = False) -> Covariance:
        if held:
            return super().covariance(solution, held=True)
        information, total = self.information(solution) + self.change, xp.sum(self.weights)
        state = solution._state._replace(hessian=information / total)
        root, flat = super().covariance(replace(solution, _state=state))
        known = self.likelihood.knowing(solution._state.hessian)
        at = known.local(solution._point, state.multipliers, self.weights)
        own = np.flatnonzero(self.likelihood.chart.select(self.keys))
        truncated = within_constraints(root, information, at.gradient * total + self.tilt, at, own)
        # Far along a ridge, or in a failed fit, the quadratic expansion says nothing of the
        # constraints.
        return Covariance(xp.where(solution.status == Status.CONVERGED, truncated, root), flat)

    def refit(self, solution: Solution, weights: Array, pin: Pin | None = None) -> Solution:
        problem = with_strengths(self, self.lighter) if pin is None else self
        return Optimum.refit(problem, solution, weights, pin)


def undersmoothed(solution: Solution, root: Float[Array, "r p"], keys: tuple[str, ...]) -> Solution:
    """For the baselines among `keys`. `root` is that of the fit's own covariance."""
    problem = solution._problem
    assert isinstance(problem, Optimum)
    roughness, point, root = stop_gradient((roughness_of(problem), solution._point, root))
    values, roughness = roughness.values(point), roughness.near(point)
    lighter, lightened = [roughness.strengths[: len(roughness.names)]], []
    for bends in roughness.baselines:
        strengths = weaker = roughness.by_stratum(bends, roughness.strengths)
        if bends.key in keys:
            gained = _from_data(roughness.covariance(bends, root), strengths)[0]
            weaker = 1 / (_WIDER / strengths + 1 / _spare_strength(gained))
            own = (roughness.by_stratum(bends, x) for x in (roughness.contrasts, values))
            lightened.append([x.reshape(-1, *x.shape[2:]) for x in (*own, strengths, weaker)])
        lighter.append(weaker.ravel())
    contrasts, values, strengths, weaker = map(xp.concatenate, zip(*lightened, strict=True))
    # Where the likelihood curves the wrong way, the penalty that makes up for it must stay. That
    # may be along several curves at once.
    spread = contrasts @ root.T
    lacking = _from_data((spread @ spread.T)[None], strengths[None])[1][0]
    change = contrasts.T @ (lacking + xp.diag(weaker - strengths)) @ contrasts
    tilt = ((weaker - strengths) * values) @ contrasts
    parts = {field.name: getattr(problem, field.name) for field in fields(problem)}
    parts |= {"lighter": xp.concatenate(lighter), "change": change, "tilt": tilt}
    return replace(solution, _problem=Undersmoothed(**parts, keys=keys))


def _from_data(covariance: Blocks, strengths: Float[Array, "strata k"]) -> tuple[Blocks, Blocks]:
    """What the data add to the precision of the bends, and what they take from it."""
    scale = xp.sqrt(strengths)[..., None]
    shares, vectors = xp.linalg.eigh(xp.nan_to_num(scale * covariance * scale.mT))
    # A bend that is held on its bound has no share of the covariance at all.
    gains, vectors = xp.where(shares > 1e-6, 1 / shares - 1, 0)[:, None], scale * vectors
    return vectors * xp.maximum(gains, 0) @ vectors.mT, vectors * xp.maximum(-gains, 0) @ vectors.mT


def _spare_strength(precision: Blocks) -> Float[Array, "strata 1"]:
    """For each stratum, the one strength that would leave its bends a few degrees of freedom."""
    values = xp.maximum(xp.linalg.eigvalsh(precision), 0)
    wanted = min(_SPARE_EDF, 0.9 * values.shape[1])

    def closer(_: Array, spare: Array) -> Array:
        edf = xp.sum(values / (values + spare), axis=1, keepdims=True)
        return xp.maximum(spare * (edf / wanted) ** 1.5, _WEAKEST)

    return fori_loop(0, 20, closer, xp.ones_like(values[:, :1]))
