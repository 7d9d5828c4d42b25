"""What a model is made of, and what fits it."""

import abc

import equinox as eqx

from jaxsurv._engine.solution import Solution
from jaxsurv._models.baselines.base import Baseline
from jaxsurv._models.causes import Causes
from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Description, Family, wording_of
from jaxsurv._models.families.links import Link
from jaxsurv._models.frailty import Frailty
from jaxsurv._models.responses.base import Response
from jaxsurv._models.responses.declarations import curves_of
from jaxsurv._models.terms.base import Term, of_kind
from jaxsurv._models.terms.strata import Strata
from jaxsurv._numerics.pytrees import Module


class Specification(eqx.Module):
    """The parts of a model. A family or a baseline may be an estimator, and bring its own fit.

    If the response names its curves, the family and the baseline are dicts by those names.
    """

    family: "Family | Estimator | dict[str, Family]"
    baseline: "Baseline | Estimator | dict[str, Baseline | None] | None"
    terms: tuple[Term | Strata | Frailty | Causes, ...]
    response: Response | None
    parts: dict[str, tuple[Term, ...]]

    def __hash__(self) -> int:
        return hash((*self._curves.items(), self.terms, self.response, *self.parts.items()))

    @property
    def _curve_names(self) -> tuple[str, ...]:
        """Empty if it has one curve, which has no name."""
        return self._causes or curves_of(self.response)

    @property
    def _curves(self) -> dict[str | None, tuple]:
        """The family and the baseline of each curve; under None, if all have the same."""
        if not isinstance(self.family, dict) or not isinstance(self.baseline, dict):
            return {None: (self.family, self.baseline)}
        return {name: (self.family[name], self.baseline[name]) for name in curves_of(self.response)}

    @property
    def _law(self) -> Family | None:
        """Its one family; None if each curve has its own, or if it is a regression."""
        return self.family if isinstance(self.family, Family) else None

    @property
    def _link(self) -> Link | None:
        """F, if it is `F(H(t) + eta)`."""
        return None if self._law is None else self._law._link

    @property
    def _estimator(self) -> "Estimator | None":
        return next((x for x in (self.family, self.baseline) if isinstance(x, Estimator)), None)

    @property
    def _is_regression(self) -> bool:
        """Whether an estimator stands in the place of the family."""
        return isinstance(self.family, Estimator)

    def _of_curve(self, name: str | None) -> tuple:
        return self._curves.get(None) or self._curves[name]

    def _terms_of(self, name: str | None) -> tuple:
        return self.terms if name is None else self.parts.get(name, self.terms)

    @property
    def _predictors(self) -> dict[str | None, tuple]:
        """The terms of eta, under None, and those of each part."""
        return dict([(None, self.terms), *self.parts.items()])

    @property
    def _strata(self) -> Strata | None:
        return next(iter(of_kind(self.terms, Strata)), None)

    @property
    def _frailty(self) -> Frailty | None:
        return next(iter(of_kind(self.terms, Frailty)), None)

    @property
    def _causes(self) -> tuple[str, ...]:
        return next((term.names for term in of_kind(self.terms, Causes)), ())


class Estimator(Module):
    @property
    def _description(self) -> Description:
        """How it is reported, if it takes the place of the family."""
        return Description("own", type(self).__name__, wording_of(None))

    @abc.abstractmethod
    def _check(self, model: Specification) -> None:
        """Raise a ValueError, naming a model that works, if this one has no meaning."""

    @abc.abstractmethod
    def _fit(self, model: Specification, data: Data) -> Solution:
        """Fit standardised data."""

    def _baseline_for(self, model: Specification, data: Data) -> "Baseline | Estimator | None":
        """The model's baseline, with its default sizes settled for these data."""
        return model._of_curve(None)[1]
