"""What one curve is made of, and where its parameters are."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array

from jaxsurv._models.baselines.base import Baseline, TimeAxis
from jaxsurv._models.data import Covariates
from jaxsurv._models.families.base import Family, has_intercept
from jaxsurv._models.further import Further
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module


class Place(NamedTuple):
    """A curve's name, if the model has several.

    A user's curves have keys of their own, as in "ill~baseline". Competing causes share their
    knots and their keys, and are stacked on a leading axis.

    Attributes:
        position, among: Of a curve that is stacked with others, and their number.
    """

    name: str | None = None
    position: int = 0
    among: int = 0

    def key(self, what: str) -> str:
        """Of the "baseline" or the "intercept"."""
        return what if self.among else self.part(what)

    def part(self, further: str) -> str:
        return further if self.name is None else f"{self.name}~{further}"

    def stacked(self, strata: Strata | None) -> int:
        """The length of the leading axis under those keys; 0 if there is none."""
        return self.among if strata is None else max(self.among, 1) * strata.levels

    def code(self, strata: Strata | None, covariates: Covariates) -> Array | None:
        """Each row's place on that axis."""
        if strata is None:
            return xp.asarray(self.position, xp.int32) if self.among else None
        return self.position * strata.levels + strata._codes(covariates)


class Form(Module):
    """A family with its baseline and its terms, their knots and centring frozen."""

    family: Family
    axis: TimeAxis
    baseline: Baseline | None
    predictor: Predictor
    strata: Strata | None
    further: tuple[Further, ...] = eqx.field(static=True, default=(), kw_only=True)
    place: Place = eqx.field(static=True, default=Place(), kw_only=True)

    @property
    def keys(self) -> tuple[str, ...]:
        """Of the baseline and of the intercept, if it has them."""
        has = {"baseline": self.baseline is not None, "intercept": has_intercept(self.family)}
        return tuple(self.place.key(what) for what in has if has[what])

    @property
    def all_keys(self) -> tuple[str, ...]:
        return *self.keys, *(term.name for term in self.predictor.terms)

    def is_linked(self, further: Further) -> bool:
        """Whether a further parameter has a predictor, and is not a constant."""
        return self.predictor.of(further.name)[0].name.rpartition("~")[2] != further.name

    @property
    def outer_parts(self) -> list[str | None]:
        """The predictors that are worked out for each period, before the likelihood is called."""
        return [None, *(each.name for each in self.further if self.is_linked(each))]

    def outer_terms(self, part: str | None) -> list[Term]:
        return [term for term in self.predictor.of(part) if term._grid() is None]

    @property
    def inner(self) -> "Form":
        """With only the terms that a likelihood works out itself: constants, and those of time.

        So nothing that is compiled depends on the rest of a formula.
        """
        parts: dict[str | None, str | None] = {None: None}
        parts |= {each.name: each.name for each in self.further}
        outer = {term.name for part in self.outer_parts for term in self.outer_terms(part)}
        predictor = self.predictor.only(parts, lambda term: term.name not in outer)
        parts_of = (
            self.family,
            self.axis,
            self.baseline and self.baseline._tabulated(),
            predictor,
            self.strata,
        )
        return Form(*parts_of, further=self.further, place=self.place)
