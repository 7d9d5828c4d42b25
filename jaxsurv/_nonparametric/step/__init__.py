"""The nonparametric maximum likelihood baseline."""

from jaxsurv._nonparametric.step.bands import survival_band
from jaxsurv._nonparametric.step.curves import StepCurves
from jaxsurv._nonparametric.step.estimator import Step

__all__ = ["Step", "StepCurves", "survival_band"]
