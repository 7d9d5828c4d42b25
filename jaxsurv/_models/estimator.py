"""What a model is made of, and what fits it."""

import abc

import equinox as eqx

from jaxsurv._engine.solution import Solution
from jaxsurv._models.baselines.base import Baseline
from jaxsurv._models.causes import Causes
from jaxsurv._models.data import Data
from jaxsurv._models.families.base import Family
from jaxsurv._models.frailty import Frailty
from jaxsurv._models.responses.base import Response
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.strata import Strata
from jaxsurv._numerics.pytrees import Module


class Specification(eqx.Module):
    """The parts of a model. A family or a baseline may be an estimator, and bring its own fit."""

    family: "Family | Estimator"
    baseline: "Baseline | Estimator | None"
    terms: tuple[Term | Strata | Frailty | Causes, ...]
    response: Response | None
    parts: dict[str, tuple[Term, ...]]

    def __hash__(self) -> int:
        return hash((self.family, self.baseline, self.terms, self.response, *self.parts.items()))

    @property
    def _predictors(self) -> dict[str | None, tuple]:
        """The terms of eta, under None, and those of each part."""
        return dict([(None, self.terms), *self.parts.items()])

    @property
    def _strata(self) -> Strata | None:
        return next((term for term in self.terms if isinstance(term, Strata)), None)

    @property
    def _frailty(self) -> Frailty | None:
        return next((term for term in self.terms if isinstance(term, Frailty)), None)

    @property
    def _causes(self) -> tuple[str, ...]:
        return next((term.names for term in self.terms if isinstance(term, Causes)), ())


class Estimator(Module):
    @property
    def _name(self) -> str:
        """As in `model=` or `baseline=`."""
        return type(self).__name__.lower()

    @property
    def _title(self) -> str:
        return type(self).__name__

    @abc.abstractmethod
    def _check(self, model: Specification) -> None:
        """Raise a ValueError, naming a model that works, if this one has no meaning."""

    @abc.abstractmethod
    def _fit(self, model: Specification, data: Data) -> Solution:
        """Fit standardised data."""

    def _baseline_for(self, model: Specification, data: Data) -> "Baseline | Estimator | None":
        """The model's baseline, with its default sizes settled for these data."""
        return model.baseline
