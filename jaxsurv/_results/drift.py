"""A family whose predictor drifts with log time, for a score test that it does not."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp

from jaxsurv._engine.jacobians import Jacobian
from jaxsurv._models.families.base import Family, Scalar
from jaxsurv._models.further import Further
from jaxsurv._models.sieve.likelihood import Linearized, SieveLikelihood
from jaxsurv._numerics.arrays import xp

_TREND = Further("_trend", "identity", True)


class _Drifting(Family):
    steady: Family
    reference: Scalar

    baseline = property(lambda self: self.steady.baseline)  # type: ignore[assignment]

    def log_survival(
        self, time: Scalar, baseline: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        eta += further.pop(_TREND.name) * jnp.log(time / self.reference)
        return self.steady.log_survival(time, baseline, eta, **further)

    def _on_hazard(self, change: Callable[[Family], Family]) -> Family:
        return replace(self, steady=self.steady._on_hazard(change))


def with_trend(likelihood: SieveLikelihood, at: Linearized) -> tuple[SieveLikelihood, Linearized]:
    """The same likelihood at the same point, with one more input: eta's slope in log time, 0."""
    function, last = likelihood.design.function, at.jacobians[-1]
    function = replace(
        function,
        family=_Drifting(function.family, function.axis.reference),
        further=(*function.further, _TREND),
        linked=xp.append(function.linked, False),
    )
    inputs = [*at.arguments.inputs, xp.zeros(likelihood.design.rows.size)]
    jacobians = [*at.jacobians, Jacobian.of(0 * last.matrix, last.groups)]
    at = at._replace(arguments=at.arguments._replace(inputs=inputs), jacobians=jacobians)
    return replace(likelihood, design=replace(likelihood.design, function=function)), at
