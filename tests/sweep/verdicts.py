"""Fit the cells of one model, and judge them."""

import re
import time
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxsurv as js
from jaxsurv._compile import direct
from jaxsurv._fit import fitting
from tests.sweep.cells import arguments, exists, is_law
from tests.sweep.tables import EFFECT, TIMES, draw

SUGGESTION = re.compile(
    r"\b(use|try|takes?|such as)\b.*'(cox|probit|spline|piecewise|information|bootstrap|jackknife)'"
    r"|\b(leave|take) .*out\b|\buse a gamma frailty",
    re.IGNORECASE,
)
# A few refits usually show that all is well. If they leave any doubt, more of them decide.
LOOKS = {
    "default": ["auto"],
    "sandwich": ["sandwich"],
    "profile": ["profile"],
    "bootstrap": [js.Bootstrap(4), js.Bootstrap(30)],
    "jackknife": [js.Jackknife(4), js.Jackknife(20)],
}
FEW_REFITS, AGREEMENT = (1 / 3, 2), (1 / 2, 2)  # bounds on a standard error, over the default one

MISFIT = "reject the shape|from going negative has moved|the coefficients rest on"
NO_REFITS = "refits failed"
FAR_APART = f"{NO_REFITS}|times that of the information"


class Fault(NamedTuple):
    text: str
    warning: str | None = None  # the pattern of one that accounts for it


class Outcome(NamedTuple):
    verdict: str
    reason: str


def _estimate_faults(cell, fit, reference, bounds):
    estimates = {name: (fit.coef[name], fit.se[name]) for name in fit.coef.index}
    estimates |= {row.Index: (row.estimate, row.se) for row in fit.parameters.itertuples()}
    for name, (value, se) in estimates.items():
        text = f"{name} is {value:.3f}, with a standard error of {se:.3f}"
        if np.isnan(se):
            yield Fault(text, f"could not be computed|{NO_REFITS}")
        elif np.isinf(se):
            index = "|index's curve" * name.startswith("index[")
            yield Fault(text, f"'{re.escape(name)}'.* not identified{index}")
        elif not np.isfinite(value) or se < 0 or (se == 0 and name in fit.coef):
            yield Fault(text)
        elif name in ("x", "one~x"):
            if not bounds[0] < se / reference[name] < bounds[1]:
                yield Fault(f"{text}, but {reference[name]:.3f} by default", FAR_APART)
            if max(se, reference[name]) > 1 / 3:
                yield Fault(text, "identif")
            if abs(value - EFFECT) > 4.5 * (se if bounds == AGREEMENT else reference[name]):
                yield Fault(text, MISFIT)
    if cell.term != "none" and not {"x", "one~x"} & set(estimates):
        yield Fault("x has no coefficient")


def _curve_faults(cell, fit, drawn):
    curve = fit.survival(TIMES, drawn.table.head(1))
    lower, estimate, upper = curve[["lower", "estimate", "upper"]].to_numpy().T
    text = f"survival is {estimate.round(3)}, between {lower.round(3)} and {upper.round(3)}"
    if not (np.diff([0 * lower, lower, estimate, upper, 0 * upper + 1], axis=0) >= -1e-9).all():
        yield Fault(text, NO_REFITS if np.isnan(lower).any() else None)
    if (np.diff(estimate) > 1e-9).any():
        yield Fault(f"{text}, and so rises")
    # About 4.5 standard errors, and a margin for a baseline that cannot take the true shape.
    if cell.se == "default" and (abs(estimate - drawn.survival) > upper - lower + 0.07).any():
        yield Fault(f"{text}, but truly {drawn.survival.round(3)}", MISFIT)


def _faults(cell, fit, drawn, reference, bounds):
    if not fit.converged:
        unbounded = "|no finite maximum" * (fit.status == js.Status.DIVERGES)
        yield Fault(fit.status.name, f"did not converge{unbounded}")
        return
    if not np.isfinite(fit.loglik):
        yield Fault(f"the log-likelihood is {fit.loglik}")
    if "nan" in str(fit.summary()).lower().split():
        yield Fault("NaN in the summary", f"could not be computed|{NO_REFITS}")
    spread = fit._record.uncertainty
    if spread.draws is not None and spread.failed > (bounds == AGREEMENT):
        yield Fault(f"{spread.failed} refits failed", NO_REFITS)
    yield from _estimate_faults(cell, fit, reference, bounds)
    yield from _curve_faults(cell, fit, drawn)


def judge(faults, cautions):
    """A sound fit may still warn, and then that is its reason."""
    reason = "; ".join([*(fault.text for fault in faults), *cautions])
    if not faults:
        return Outcome("sound", reason)
    told = (
        f.warning and any(re.search(f.warning, caution) for caution in cautions) for f in faults
    )
    return Outcome("flagged" if all(told) else "broken", reason)


def _once(function):
    results = []

    def call(*args):
        if not results:
            results.append(function(*args))
        return results[0]

    return call


class Attempts:
    """The cells of one model, which differ in their standard errors and share one solution."""

    def __init__(self):
        fits = "_solve", "rejections", "unaccelerated"
        self.shared = {name: _once(getattr(fitting, name)) for name in fits}
        self.traces = {}  # of a user's classes, which do not change between these calls
        self.reference = None

    def _look(self, cell, se, bounds):
        drawn = draw(*cell[:2], *cell[3:5], cell.extra == "cutoff" and not is_law(cell))
        with (
            warnings.catch_warnings(record=True) as caught,
            mock.patch.multiple(fitting, **self.shared),
            mock.patch.object(direct._call, "traces", self.traces),
            # A table without nodes would fill only a quarter of the usual block.
            mock.patch.object(direct, "BLOCK", 512 if cell.extra == "plain" else direct.BLOCK),
        ):
            warnings.simplefilter("always", js.FitWarning)
            fit = js.fit(table=drawn.table, se=se, **arguments(cell))
            cautions = [str(w.message) for w in caught if w.category is js.FitWarning]
            if cell.se == "default":
                self.reference = fit.se
            elif self.reference is None:
                self.reference = js.fit(table=drawn.table, **arguments(cell)).se
            return judge(list(_faults(cell, fit, drawn, self.reference, bounds)), cautions)

    def __call__(self, cell):
        *first, last = LOOKS[cell.se]
        try:
            looks = (self._look(cell, se, FEW_REFITS) for se in first)
            outcome = next((each for each in looks if each.verdict == "sound"), None)
            outcome = outcome or self._look(cell, last, AGREEMENT)
        except Exception as error:
            helpful = type(error) in (ValueError, js.DataError) and SUGGESTION.search(str(error))
            verdict = "refused" if helpful and not exists(cell) else "broken"
            return Outcome(verdict, f"{type(error).__name__}: {error}")
        return outcome if exists(cell) else Outcome("broken", "it should have been refused")


def attempt(cells):
    """How each cell ends, and why."""
    outcomes, models = {}, {}
    for cell in cells:
        outcomes[cell] = models.setdefault(cell[:-1], Attempts())(cell)
    return outcomes


def timed_attempt(cells):
    # Each call is short and is awaited at once, so handing it to another thread only costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    start = time.process_time()
    return attempt(cells), time.process_time() - start
