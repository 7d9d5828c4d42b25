"""Models that a fitted one is held against."""

from collections.abc import Callable

from jaxsurv._compile.direct import start_of
from jaxsurv._likelihood.form import Place
from jaxsurv._models.baselines.splines import Spline
from jaxsurv._models.families.base import Family
from jaxsurv._models.families.cure import Cure, as_cure
from jaxsurv._models.families.names import FAMILIES
from jaxsurv._models.model import Model


def self_tuned_rival(model: Model, free: Callable[[Family, object], Family | None]) -> Model | None:
    """Each curve takes any family that `free` gives for its own and its baseline, self-tuned."""
    if model._estimator is not None:
        return None
    freed = {name: free(*own) for name, own in model._curves.items()}
    if not any(freed.values()):
        return None
    families, baselines, lost = {}, {}, set()
    for name, (family, baseline) in model._curves.items():
        families[name] = freed[name] or family
        baselines[name] = Spline(penalty="auto") if freed[name] else baseline
        gone = start_of(family).keys() - start_of(families[name]).keys()
        lost |= {Place(own).part(x) for own in model._causes or [name] for x in gone}
    parts = {name: terms for name, terms in model.parts.items() if name not in lost}
    try:
        family, baseline = (each.get(None, each) for each in (families, baselines))
        return Model(family, baseline, model.terms, response=model.response, parts=parts)
    except ValueError:  # the freer family does not take one of the terms
        return None


def proportional(family: Family) -> Family:
    """The Cox model, with a cured share if the family has one."""
    return FAMILIES["cox"] if as_cure(family) is None else Cure("cox")
