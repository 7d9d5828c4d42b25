"""Families that are close to a given one: to write it another way, or to check it against."""

from dataclasses import replace

from jaxsurv._models.families.base import Family
from jaxsurv._models.families.cure import Cure, as_cure
from jaxsurv._models.families.names import FAMILIES
from jaxsurv._models.families.proportional import Proportional

_BY_RATIO: dict[str | None, str] = {"time_ratio": "aft", "hazard_ratio": "cox"}


def on_cumulative_hazard(family: Family) -> Family | None:
    """The same model with a cumulative hazard as its baseline, if it can be written so."""
    if family.baseline == "cumulative_hazard":
        return family
    is_cox = family._core._description.name == "cox"
    return family._on_core(lambda _: Proportional()) if is_cox else None


def with_any_baseline(family: Family) -> Family | None:
    """For a parametric law, the family that keeps its kind of effect and frees its shape."""
    if family.baseline is not None:
        return family
    if (name := _BY_RATIO.get(family.ratio)) is None:
        return None
    return Cure(name) if as_cure(family) else FAMILIES[name]


def with_weaker_bound(family: Family) -> Family | None:
    """The additive model under its looser rule, to tell how far its own has moved a fit."""
    if family._core._description.name != "additive" or family._needs_only_rising_rows:
        return None
    return family._on_core(lambda additive: replace(additive, valid="rows"))  # type: ignore[call-arg]
