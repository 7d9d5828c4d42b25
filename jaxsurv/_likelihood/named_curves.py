"""The fitted curves of a model that has several: competing causes, or a response's own."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
from jaxtyping import Array, Float

from jaxsurv._errors import DataError
from jaxsurv._likelihood.curves import Curves, HazardOf, SmoothFit, for_each_row
from jaxsurv._likelihood.form import Form
from jaxsurv._likelihood.surfaces import PathPrediction, Prediction
from jaxsurv._models.baselines.base import Baseline, TimeAxis
from jaxsurv._models.changes import Covariates, History
from jaxsurv._models.families.base import Family, Wording
from jaxsurv._models.frailty import VARIANCE, Law
from jaxsurv._models.further import Further
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._text import listing


class NamedCurves(SmoothFit):
    """`fitted[name]` is one of them. Competing causes also predict survival from all together.

    Attributes:
        forms: The curves without their terms, which `predictor` holds under their names.
        chosen: The name of the one that predictions are to be of.
    """

    forms: tuple[Form, ...]
    predictor: Predictor
    dof: Float[Array, ""]
    frailty: Law | None = None
    chosen: str | None = eqx.field(static=True, default=None)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(form.place.name) for form in self.forms)

    @property
    def each(self) -> tuple[Curves, ...]:
        return tuple(map(self._with_terms, self.forms))

    def __getitem__(self, name: str) -> Curves:
        if name not in self.names:
            raise DataError(
                f"There is no curve {name!r}. The curves are {listing(self.names, 12)}."
            )
        return self._with_terms(self.forms[self.names.index(name)])

    @property
    def predicted(self) -> tuple[Curves, ...]:
        if self.chosen is not None:
            return (self[self.chosen],)
        if len(self.forms) > 1 and not self.forms[0].place.among:
            raise DataError(
                f"This model has the curves {listing(self.names, 12)}. Say which one is meant, as "
                f"in fit.survival(..., curve={self.names[0]!r}), fit.curve({self.names[0]!r}) or "
                f"solution.fitted[{self.names[0]!r}]."
            )
        return self.each

    @property
    def summands(self) -> tuple[SmoothFit, ...]:
        are_tied = len(each := self.predicted) > 1 and self.frailty and self.frailty.held is None
        return (self,) if are_tied else each

    def with_forms(self, change: Callable[[Form], Form]) -> "NamedCurves":
        return replace(self, forms=tuple(map(change, self.forms)))

    def prediction(
        self,
        times: Array,
        covariates: Covariates,
        changes: History,
        hazard: HazardOf = False,
    ) -> Prediction:
        hazard_of = tuple(range(len(self.forms))) if hazard is True else hazard or None
        rows = for_each_row(times, covariates, changes)
        return PathPrediction(self.each, self.frailty, *rows, hazard_of)

    # ---- Those of the chosen curve, or else of the first. Competing causes have the same.

    @property
    def family(self) -> Family:
        return self._form.family

    @property
    def axis(self) -> TimeAxis:
        return self._form.axis

    @property
    def baseline(self) -> Baseline | None:
        return self._form.baseline

    @property
    def strata(self) -> Strata | None:
        return next((form.strata for form in self.forms if form.strata is not None), None)

    @property
    def further(self) -> tuple[Further, ...]:
        """Under the names of their parts."""
        named = (x._replace(name=part_of(form, x)) for form in self.forms for x in form.further)
        return tuple(dict.fromkeys(named))

    @property
    def _wording(self) -> Wording:
        first, *rest = {form.family._description.wording for form in self.forms}
        return (
            self.family._description.wording
            if self.chosen
            else Wording(None, None, None)
            if rest
            else first
        )

    @property
    def last_cutoff(self) -> None:
        """Several curves are never right-truncated."""

    @property
    def _form(self) -> Form:
        return self.forms[self.names.index(self.chosen) if self.chosen else 0]

    def _with_terms(self, form: Form) -> Curves:
        parts: dict[str | None, str | None] = {form.place.name: None}
        parts |= {part_of(form, further): further.name for further in form.further}
        own = replace(form, predictor=self.predictor.only(parts))
        return Curves.of(own, self.dof, self.frailty)


def part_of(form: Form, further: Further) -> str:
    """Each curve has its own of a family's parameters. The others belong to the whole model."""
    is_own = further.of_family and further != VARIANCE
    return form.place.part(further.name) if is_own else further.name
