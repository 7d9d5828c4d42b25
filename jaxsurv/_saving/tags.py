"""The names under which the parts of a model are stored.

A tag and its fields are part of the format, and never change. When a class or an attribute is
renamed or moved, change the right-hand side only. `stored=attribute` marks names that differ.
"""

import functools
import importlib
from typing import NamedTuple

_PARTS = {
    "smooth-curves": ("curves:Curves", "family axis baseline predictor strata dof"),
    "additive": ("families:Additive", ""),
    "transformation": ("families:Transformation", "link"),
    "time-axis": ("families:TimeAxis", "reference logarithmic"),
    "odds-rate": ("links:OddsRate", "g"),
    "probit": ("links:Probit", ""),
    "cauchy": ("links:Cauchy", ""),
    "exponential-power": ("links:ExponentialPower", "g"),
    "monotone-spline": ("baselines:MonotoneSpline", "knots slope degree"),
    "predictor": ("predictor:Predictor", "terms unit"),
    "moments": ("terms:Standardizer", "mean=centre sd=spread correlation"),
    "linear-term": ("terms:CentredLinear", "names moments"),
    "strata": ("terms:Strata", "name levels"),
    "centred-spline": ("smooth:Curve", "knots transform mean strength edf tuned"),
    "smooth-term": ("smooth:SmoothCurve", "name moments curve"),
    "index-term": (
        "index:IndexCurve",
        "name names moments curve first_direction sign direction mean ends",
    ),
    "network-term": ("network:_Standardized", "network moments unit"),
    "step-curves": (
        "step.curves:StepCurves",
        "scale predictor strata jumps point offset centre loglik needs_rows dof",
    ),
    "jumps": (
        "step.curves:Jumps",
        "stratum opens closes levels wall fatal candidate diagonal below follow",
    ),
    "transformed-scale": ("step.scales:Transformed", "link"),
    "proportional-scale": ("step.scales:Proportional", "link"),
    "cumulative-scale": ("step.scales:Cumulative", "link"),
    "regression-curves": (
        "linear.fitted:LinearCurves",
        "predictor dof law bandwidth time_range log_time",
    ),
    "error-law": (
        "linear.law:ErrorLaw",
        "locations masses first bandwidth grid counts centres tails mean_variance distinct total",
    ),
    # How a baseline was asked for: stored with the rows, so that the model can be fitted again.
    "spline-request": ("baselines:Spline", "df"),
    "piecewise-request": ("baselines:PiecewiseLinear", "pieces knots"),
    "step-request": ("step.estimator:Step", "jumps"),
}


class Part(NamedTuple):
    tag: str
    kind: type
    fields: dict[str, str]  # from the stored name to the attribute


@functools.cache
def by_tag(tag: str) -> Part:
    place, fields = _PARTS[tag]
    module, name = place.split(":")
    kind = getattr(importlib.import_module(f"jaxsurv._models.{module}"), name)
    pairs = (field.split("=") for field in fields.split())
    return Part(tag, kind, {pair[0]: pair[-1] for pair in pairs})


def by_class(kind: type) -> Part | None:
    place = f"{kind.__module__.removeprefix('jaxsurv._models.')}:{kind.__qualname__}"
    tag = next((tag for tag, (own, _) in _PARTS.items() if own == place), None)
    return by_tag(tag) if tag and by_tag(tag).kind is kind else None


def everything() -> list[Part]:
    return [by_tag(tag) for tag in _PARTS]
