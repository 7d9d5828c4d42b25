"""Whether the parts of a model go together. Each refusal gives its reason."""

from contextlib import nullcontext

import numpy as np

from jaxsurv._compile.compiling import is_tracing
from jaxsurv._errors import DataError
from jaxsurv._models.baselines.splines import PiecewiseLinear
from jaxsurv._models.causes import Causes
from jaxsurv._models.data import Data
from jaxsurv._models.estimator import Estimator, Specification
from jaxsurv._models.families.base import Family, accelerates
from jaxsurv._models.frailty import VARIANCE, Frailty
from jaxsurv._models.further import declared
from jaxsurv._models.responses.base import Response
from jaxsurv._models.responses.declarations import check_order
from jaxsurv._models.terms.base import of_kind
from jaxsurv._models.terms.index import Index
from jaxsurv._models.terms.linear import Linear
from jaxsurv._models.terms.smooth import Smooth
from jaxsurv._models.terms.strata import Strata
from jaxsurv._models.terms.varying import Varying
from jaxsurv._numerics.arrays import using
from jaxsurv._text import listing

_KINDS_OF_BASELINE = ("transformation", "cumulative_hazard", None)


def check_model(model: Specification) -> None:
    if len(of_kind(model.terms, Strata)) > 1:
        raise ValueError("A model takes one Strata. Code the combinations as one covariate.")
    if len(of_kind(model.terms, Frailty)) > 1:
        raise ValueError("A model takes one Frailty. Allow for larger groups with cluster=.")
    for name, (family, baseline) in model._curves.items():
        is_smooth = isinstance(family, Family) and not isinstance(baseline, Estimator)
        if name is not None and not is_smooth:
            raise ValueError(
                f"The curve {name!r} needs a likelihood family with a smooth baseline, or a "
                "parametric law. Use, for instance, model='cox' with baseline='spline'."
            )
        if isinstance(family, Family):
            _check_baseline(family, baseline, model)
        if model._frailty is not None:
            model._frailty._check(family if is_smooth else None)
    if model.response is not None:
        check_order(model.response)
    if model._causes:
        _check_causes(model)
    if model._estimator is not None:
        model._estimator._check(model)
    _check_names(model)


def further_names(family: Family, response: Response | None) -> list[str]:
    with using(np) if not is_tracing() else nullcontext():
        return [each.name for each in declared(family, response)]


def check_one_value_each(response: Response, data: Data) -> None:
    for name in response.columns:
        if len(shape := np.shape(data.covariates.get(name, ()))) > 1:
            raise DataError(
                f"{name!r} has shape {shape}, but a response reads one number of each column for "
                f"each row. Give each visit a column of its own, as '{name}1', '{name}2' and so "
                f"on, and list those in {type(response).__name__}.columns. If these are several "
                "data sets, fit them with jax.vmap(model.fit)."
            )


def _check_names(model: Specification) -> None:
    """That every part is of a further parameter, and no two things share a key of `params`."""
    further: list[str] = []
    for curve in model._curve_names or [None]:
        if isinstance(family := model._of_curve(curve)[0], Family):
            own = further_names(family, None)
            shared = [name for name in further_names(family, model.response) if name not in own]
            further += [*(name if curve is None else f"{curve}~{name}" for name in own), *shared]
    further, curves = list(dict.fromkeys(further)), model._curve_names
    if taken := set(further) & set(curves):
        raise ValueError(f"{listing(taken)} is the name of a curve and of a parameter. Rename one.")
    for name, terms in model.parts.items():
        if name not in (*further, *curves):
            raise DataError(
                f"There is a part for {name!r}, but the model has no such parameter. The further "
                f"parameters of its family and response are {further or 'none'}"
                + (f", and its curves are {list(curves)}." if curves else ".")
            )
        if of_kind(terms, Strata):
            raise ValueError(f"Strata belong to the baseline, not to {name!r}. Use a category.")
        if of_kind(terms, Frailty):
            raise ValueError(f"A Frailty belongs to the main terms, not to those of {name!r}.")
    keys = ["coef", "baseline", "intercept", VARIANCE.name, *further]
    for part, terms in model._predictors.items():
        for term in terms:
            if isinstance(term, Linear | Strata | Frailty | Causes):
                continue
            is_prefixed = part in curves or (part and isinstance(term, Smooth | Index | Varying))
            key = f"{part}~{term.name.removeprefix(f'{part}~')}" if is_prefixed else term.name
            if key in keys:
                raise ValueError(f"The name {term.name!r} is taken in params. Rename the term.")
            keys.append(key)


def _check_causes(model: Specification) -> None:
    causes, *more = of_kind(model.terms, Causes)
    causes._check(model._law)
    if more or model.response is not None:
        raise ValueError(
            "A model takes one Causes, with the built-in response. In a response of your own, name "
            "the causes as its curves."
        )


def _check_baseline(family: Family, baseline: object, model: Specification) -> None:
    name = type(family).__name__
    if family.baseline not in _KINDS_OF_BASELINE:
        raise ValueError(
            f"{name}.baseline is one of {_KINDS_OF_BASELINE}, not {family.baseline!r}."
        )
    if family.baseline is None and baseline is not None:
        raise ValueError(
            f"{family._description.title} has no baseline. Leave baseline= out, or use model='cox'."
        )
    if model._strata is not None and all(x.baseline is None for x, _ in model._curves.values()):
        raise ValueError(
            f"{family._description.title} has no baseline for strata to differ in. Make the group "
            "a category, in the formula and in a part for each further parameter that should "
            "differ; or use model='cox'."
        )
    if accelerates(family) and isinstance(baseline, PiecewiseLinear | Estimator):
        raise ValueError(
            f"{family._description.title} moves times across the baseline's knots, so the "
            "likelihood of steps or straight pieces would have corners. Use baseline='spline', or "
            "model='cox'."
        )
