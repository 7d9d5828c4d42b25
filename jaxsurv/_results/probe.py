"""A few values of a user's code, by which to tell later that it still is the code of the fit."""

from dataclasses import dataclass

import numpy as np

from jaxsurv._compile.direct import directly
from jaxsurv._compile.tracing import is_fixed, split
from jaxsurv._formulas.rows import Rows
from jaxsurv._likelihood.probing import Sensitivities
from jaxsurv._models.model import Model
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.evaluation import Evaluator
from jaxsurv._results.subjects import Subjects

_CHANGED = (
    "Your own {} no longer gives the {} of this fit: a value that it reads, such as a global "
    "variable, has changed since. Put that back, or fit again. As a field of the class, such as "
    "`k: float`, the value would stay with each fit."
)


@dataclass(frozen=True, eq=False)
class CodeProbe:
    fit: Estimates
    rows: Rows | None
    model: Model | None
    curves: np.ndarray
    response: np.ndarray | None

    @classmethod
    def of(cls, fit: Estimates, rows: Rows | None, model: Model | None) -> "CodeProbe | None":
        if not has_own_code((fit.fitted, model)):
            return None
        return cls(fit, rows, model, of_curves(fit), of_response(rows, model))

    def check_curves(self) -> None:
        if not agree(of_curves(self.fit), self.curves):
            raise ValueError(_CHANGED.format("family, link, baseline or term", "curves"))

    def check_likelihood(self) -> None:
        self.check_curves()
        if not agree(of_response(self.rows, self.model), self.response):
            raise ValueError(_CHANGED.format("response", "likelihood"))


def has_own_code(tree: object) -> bool:
    return not is_fixed(split(tree)[1])


def of_curves(fit: Estimates) -> np.ndarray:
    """Curves for made-up subjects."""
    design, shares = fit.design, np.array([0.0, 0.3, 0.5, 1.0])
    covariates = {name: low + shares * (high - low) for name, (low, high) in design.ranges.items()}
    subjects = Subjects.made_up(covariates | ({"strata": 0 * shares} if fit.encoder.strata else {}))
    times = design.first + shares * (design.last - design.first)
    return np.vstack([Evaluator(x, None).log_survival(subjects, times).value for x in fit.apart])


def of_response(rows: Rows | None, model: Model | None) -> np.ndarray | None:
    """The means of an own response's times, and of its log-likelihood for a made-up curve."""
    if (found := sensitivities(rows, model)) is None:
        return None
    values = np.vstack([found.times, found.loglik])
    return np.where(np.isfinite(values), values, 0).mean(axis=1)


def sensitivities(rows: Rows | None, model: Model | None) -> Sensitivities | None:
    if rows is None or rows.observed is None or model is None or model.response is None:
        return None
    with directly():
        return Sensitivities.of(model.response, rows.observed.columns)  # type: ignore[arg-type]


def agree(now: np.ndarray | None, then: np.ndarray | None) -> bool:
    if now is None or then is None:
        return True
    return now.shape == then.shape and np.allclose(now, then, 1e-6, 1e-9, equal_nan=True)
