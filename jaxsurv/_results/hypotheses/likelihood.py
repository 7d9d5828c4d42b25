"""Likelihood-ratio tests and intervals, from the profile log-likelihood."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxsurv._compile.direct import directly, routed
from jaxsurv._engine.profile import profile
from jaxsurv._engine.solution import Solution, Status
from jaxsurv._errors import DataError
from jaxsurv._models.frailty import VARIANCE
from jaxsurv._models.terms.penalties import penalised
from jaxsurv._numerics.arrays import xp
from jaxsurv._results import coefficients
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.hypotheses import wald
from jaxsurv._results.record import FitRecord
from jaxsurv._results.significance import boundary_test, critical_value, joint_test
from jaxsurv._results.subjects import warn
from jaxsurv._text import listing

_ROUNDS = 30
_NO_VARIANCE = 1e-10  # an interior-point method cannot start on the bound itself
_TOLERANCE = 1e-5  # in the root of the statistic
_HIGHER_PEAK = 0.5  # in the log-likelihood; a flat ridge or a corner gives less
_FARTHEST = 50  # times a coefficient's typical size: an end beyond that is infinite


def check_applies(fit: Estimates) -> None:
    if fit.is_regression:
        raise ValueError(
            "Linear regression is not fitted by a regular likelihood, so the likelihood ratio has "
            "no chi-squared law. Use wald_test and Wald intervals."
        )
    if fit.design.clusters is not None:
        raise ValueError(
            "The likelihood ratio takes rows to be independent, but this fit has clusters. Use "
            "wald_test and Wald intervals, which allow for them."
        )
    if fit.status > Status.DIVERGES:
        raise ValueError(f"The fit did not converge. {fit.status.advice}")


class Profile:
    """Twice the fall in the penalised log-likelihood when some coefficients are held."""

    def __init__(self, solution: Solution, coefficients: Callable[[PyTree], np.ndarray]) -> None:
        """`coefficients` picks some from a tree like the parameters."""
        self.solution, self.point, self.dispersion = solution, solution._point, dispersion(solution)
        with directly():
            jacobian, self.top = _linearise(solution)
        # A coefficient is one coordinate of the solver's, in other units.
        jacobian = coefficients(jacobian).T
        self.coordinates = np.abs(jacobian).argmax(axis=1) if len(jacobian) else np.zeros(0, int)
        self.units = jacobian[np.arange(len(jacobian)), self.coordinates]
        self.coef, self.rise = coefficients(solution.params), 0.0

    @classmethod
    def of_constant(cls, solution: Solution, name: str) -> "Profile":
        """For a further parameter.

        A frailty bends the hazard, and so can stand in for the bends of a self-tuned baseline,
        which is then too stiff to fit without it. Its profile takes the rougher one of a refit.
        """
        if name == VARIANCE.name and penalised(solution.fitted.baselines):
            with directly():
                rougher = solution._problem.refit(solution, solution._problem.weights)
            solution = rougher if rougher.converged else solution
        return cls(solution, lambda params: np.asarray(params[name])[..., None])

    def __call__(self, positions: list[int], values: np.ndarray) -> np.ndarray:
        """For each row of `values`; NaN where the refit fails."""
        held = self.coordinates[positions]
        points = np.tile(self.point, (len(values), 1))
        points[:, held] += (values - self.coef[positions]) / self.units[positions]
        with directly():
            where = np.isin(np.arange(self.point.size), held)
            fitted = np.asarray(profile(self.solution, where, points))  # type: ignore[arg-type]
        self.rise = np.fmax.reduce(fitted - self.top, initial=self.rise)
        return np.maximum(2 * (self.top - fitted), 0) / self.dispersion

    def warn_if_bettered(self) -> None:
        if self.rise > _HIGHER_PEAK:
            warn(
                f"A refit with a parameter held has a log-likelihood {self.rise:,.1f} above the "
                "fit's own. So the fit stopped at a lesser peak, and neither its estimates nor "
                "this result can be trusted. Try another model, or fewer terms."
            )


def dispersion(solution: Solution) -> float:
    """What a likelihood ratio is divided by, so that it has a chi-squared law."""
    with directly():
        return float(np.asarray(_dispersion(solution)))


@routed
def _dispersion(solution: Solution) -> Float[Array, ""]:
    return xp.asarray(solution._problem.dispersion(solution))


@routed
def _linearise(solution: Solution) -> tuple[PyTree, Float[Array, ""]]:
    problem, point = solution._problem, solution._point
    return problem.push(point, xp.eye(point.size)), solution.loglik - problem.penalty_at(solution)


def term_tests(fit: Estimates, record: FitRecord, names: tuple[str, ...]) -> pd.DataFrame:
    ratio, rows, known = Profile(record.solution, fit.layout.of), {}, fit.encoder.linear_names
    shared = [f"frailty({column})" for column in fit.encoder.parsed.grouping]
    linear = [term.name for term in fit.encoder.all_terms if term.kind == "linear"]
    for name in names or [*linear, *shared]:
        if shared and name not in known and name.partition("(")[0] in ("frailty", VARIANCE.name):
            variance = Profile.of_constant(record.solution, VARIANCE.name)
            rows[shared[0]] = boundary_test(variance([0], np.full((1, 1), _NO_VARIANCE))[0], 1)
            variance.warn_if_bettered()
            continue
        labels: tuple[str, ...] = (name,)
        if name not in known:
            term = wald.testable(fit, name)
            if term.kind in ("smooth", "varying"):
                raise ValueError(
                    f"Test {term.name} with wald_test. If it has a fixed df, you can also fit the "
                    "model without it, and pass that fit to likelihood_ratio_test."
                )
            name, labels = term.name, term.labels
        positions = [fit.names.index(label) for label in labels]
        statistic = ratio(positions, np.zeros((1, len(positions))))[0]
        if np.isnan(statistic):
            warn(f"The refit without {name!r} did not converge, so it has no test.")
        rows[name] = joint_test(float(statistic), len(positions))
    ratio.warn_if_bettered()
    return wald.test_frame(rows)


def intervals(fit: Estimates, record: FitRecord, names: list[str], level: float) -> pd.DataFrame:
    known = fit.encoder.linear_names
    if other := [name for name in names if name not in known]:
        raise DataError(f"Likelihood intervals are for linear terms, not for {listing(other)}.")
    ratio, target, ends = Profile(record.solution, fit.layout.of), critical_value(level), []
    for name in names:
        position = fit.names.index(name)
        unit, se = abs(ratio.units[position]), fit.se[fit.names.index(name)]
        first = target * se if 0 < se < 10 * unit else unit
        ends.append(search(ratio, position, target, first))
        if np.isnan(ends[-1]).any():
            warn(f"Refits with {name!r} held did not converge, so an end of its interval is NaN.")
    ratio.warn_if_bettered()
    values = np.reshape(ends, (-1, 2))
    return pd.DataFrame(values, coefficients.index(names), columns=["lower", "upper"])


def search(
    ratio: Profile, position: int, target: float, first: float, room: np.ndarray | float = math.inf
) -> np.ndarray:
    """Both ends at once. The statistic's root is nearly straight, so secants soon find them.

    An end that is not within `room` of the estimate, on its side, is infinite.
    """
    sides = np.array([-1.0, 1.0])
    estimate = ratio.coef[position]
    farthest = abs(estimate) + _FARTHEST * max(abs(ratio.units[position]), first)
    searches = [_Bracket(target, min(first, x), x) for x in np.minimum([farthest] * 2, room)]
    for _ in range(_ROUNDS):
        trials = estimate + sides * [search.trial for search in searches]
        roots = np.sqrt(ratio([position], trials[:, None]))
        over = [search.update(root) for search, root in zip(searches, roots, strict=True)]
        if all(over):
            break
    return estimate + sides * [search.found for search in searches]


class _Bracket:
    """Finds the distance from the estimate at which an increasing function reaches `target`."""

    def __init__(self, target: float, trial: float, farthest: float) -> None:
        self.target, self.trial, self.farthest = target, trial, farthest
        self.inside, self.outside, self.last = 0.0, math.inf, (0.0, 0.0)
        self.found = math.nan if farthest else math.inf

    def update(self, value: float) -> bool:
        """Takes the function's value at `trial`, and says whether the search is over."""
        if not math.isnan(self.found):
            return True
        here = self.trial
        if abs(value - self.target) < _TOLERANCE:
            self.found = here
        elif value < self.target:
            self.inside = here
            if here >= self.farthest:
                self.found = math.inf
        else:  # a refit that fails is taken to have gone too far
            self.outside = here
        rise = (value - self.last[1]) / (here - self.last[0]) if here != self.last[0] else 0.0
        guess = here + (self.target - value) / rise if rise > 0 else math.inf
        if self.outside == math.inf:
            guess = min(guess, 4 * here, self.farthest)
        elif not self.inside < guess < self.outside:
            guess = (self.inside + self.outside) / 2
        if math.isnan(self.found):
            self.trial, self.last = guess, self.last if math.isnan(value) else (here, value)
        return not math.isnan(self.found)
