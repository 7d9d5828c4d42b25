"""The names under which the parts of a model are stored.

A tag and its fields are part of the format, and never change. When a class or an attribute is
renamed or moved, change the right-hand side only. `stored=attribute` marks names that differ, and
`field?` one that is left out when it has its default, which older files therefore lack. A
module lies in `_models`, unless its path starts with another layer.
"""

import functools
import importlib
from typing import NamedTuple

_PARTS = {
    "smooth-curves": (
        "_likelihood.curves:Curves",
        "family axis baseline predictor strata dof further? frailty? horizon=last_cutoff? place?",
    ),
    "named-curves": (
        "_likelihood.named_curves:NamedCurves",
        "forms predictor dof frailty? chosen?",
    ),
    "curve-form": ("_likelihood.form:Form", "family axis baseline predictor strata further place"),
    "curve-place": ("_likelihood.form:Place", "name position among"),
    "renamed-term": ("terms.base:Renamed", "term name"),
    "gamma-frailty": ("frailty:GammaLaw", "held?"),
    "normal-frailty": ("frailty:NormalLaw", "held?"),
    "additive": ("families.additive:Additive", "valid?"),
    "transformation": ("families.transformation:Transformation", "link"),
    "location-scale": ("families.parametric:LocationScale", "law"),
    "gamma": ("families.gamma:Gamma", ""),
    "generalized-gamma": ("families.gamma:GeneralizedGamma", ""),
    "gompertz": ("families.gompertz:Gompertz", ""),
    "proportional": ("families.proportional:Proportional", ""),
    "accelerated": ("families.accelerated:Accelerated", ""),
    "cure": ("families.cure:Cure", "latency horizon"),
    "time-axis": ("baselines.base:TimeAxis", "reference logarithmic"),
    "odds-rate": ("families.odds_rate:OddsRate", "g"),
    "probit": ("families.probit:Probit", ""),
    "cauchy": ("families.cauchy:Cauchy", ""),
    "exponential-power": ("families.exponential_power:ExponentialPower", "g"),
    "monotone-spline": ("baselines.monotone:MonotoneSpline", "knots slope degree"),
    "penalised-spline": (
        "baselines.penalised:PenalisedSpline",
        "knots slope degree strengths edf tuned relative paces=rates? least? since?",
    ),
    "predictor": ("terms.predictor:Predictor", "terms unit parts? units?"),
    "moments": ("_numerics.moments:Standardizer", "mean=centre sd=spread correlation"),
    "linear-term": ("terms.linear:CentredLinear", "names moments name?"),
    "level-term": ("terms.linear:Level", "name first link unit?"),
    "further-parameter": ("further:Further", "name link of_family"),
    "changes": ("changes:Changes", "owner time values"),
    "strata": ("terms.strata:Strata", "name levels"),
    "centred-spline": ("terms.smooth:CentredSpline", "knots transform mean strength edf tuned"),
    "smooth-term": ("terms.smooth:SmoothCurve", "name moments curve column? by?"),
    "varying-term": ("terms.varying:VaryingCurve", "name column moments origin curve"),
    "shifts-term": ("terms.varying:Shifts", "knots name?"),
    "time-spline": (
        "terms.varying:Course",
        "knots transform mean strength edf tuned degree covariance",
    ),
    "index-term": (
        "terms.index:IndexCurve",
        "name names moments curve first_direction sign direction mean ends",
    ),
    "network-term": ("terms.network:_Standardized", "network moments unit"),
    "step-curves": (
        "_nonparametric.step.curves:StepCurves",
        "scale predictor strata jumps point offset centre loglik needs_rows dof",
    ),
    "path-curves": (
        "_nonparametric.step.paths:PathCurves",
        "predictor strata stratum opens closes sizes point follow places information dof",
    ),
    "mass-curves": (
        "_nonparametric.masses.curves:MassCurves",
        "predictor strata jumps dof horizon=last_cutoff name",
    ),
    "mass-places": ("_nonparametric.masses.curves:Places", "stratum cause opens closes used"),
    "jumps": (
        "_nonparametric.step.curves:Jumps",
        "stratum opens closes levels wall=restart fatal candidate diagonal below follow",
    ),
    "transformed-scale": ("_nonparametric.step.scales:Transformed", "link"),
    "proportional-scale": ("_nonparametric.step.scales:CoxScale", "link"),
    "cumulative-scale": ("_nonparametric.step.scales:Cumulative", "link"),
    "regression-curves": (
        "_linear.fitted:LinearCurves",
        "predictor dof law bandwidth time_range log_time",
    ),
    "error-law": (
        "_linear.crossings.law:ErrorLaw",
        "locations masses first bandwidth grid counts centres tails mean_variance distinct total",
    ),
    # How a baseline was asked for: stored with the rows, so that the model can be fitted again.
    "spline-request": ("baselines.splines:Spline", "df penalty?"),
    "piecewise-request": ("baselines.splines:PiecewiseLinear", "pieces knots"),
    "constant-request": ("baselines.constant:PiecewiseConstant", "pieces knots"),
    "step-request": ("_nonparametric.step.estimator:Step", "jumps"),
}


class Part(NamedTuple):
    tag: str
    kind: type
    fields: dict[str, str]  # from the stored name to the attribute
    defaults: dict[str, object]  # of the optional ones


@functools.cache
def by_tag(tag: str) -> Part:
    place, fields = _PARTS[tag]
    module, name = place.split(":")
    package = "jaxsurv" if module.startswith("_") else "jaxsurv._models"
    kind = getattr(importlib.import_module(f"{package}.{module}"), name)
    pairs = (field.removesuffix("?").split("=") for field in fields.split())
    attributes = {pair[0]: pair[-1] for pair in pairs}
    optional = (key for key, field in zip(attributes, fields.split(), strict=True) if "?" in field)
    defaults = {key: kind.__dataclass_fields__[attributes[key]].default for key in optional}
    return Part(tag, kind, attributes, defaults)


def by_class(kind: type) -> Part | None:
    module = kind.__module__.removeprefix("jaxsurv.").removeprefix("_models.")
    place = f"{module}:{kind.__qualname__}"
    tag = next((tag for tag, (own, _) in _PARTS.items() if own == place), None)
    return by_tag(tag) if tag and by_tag(tag).kind is kind else None


def everything() -> list[Part]:
    return [by_tag(tag) for tag in _PARTS]
