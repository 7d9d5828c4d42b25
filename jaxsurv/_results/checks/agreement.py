"""Whether two methods agree on the standard errors, as they do if the model is about right."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from jaxtyping import Array, Float

from jaxsurv._engine.solution import Solution
from jaxsurv._engine.uncertainty import Method, Uncertainty, name_of, uncertainty
from jaxsurv._formulas.rows import Rows
from jaxsurv._linear.fitted import LinearCurves
from jaxsurv._numerics.arrays import sum_by
from jaxsurv._text import listing

_CONCORDANT = 0.5, 1.5  # a standard error over the information's, for independent rows
_TOO_NARROW = 1.15  # with errors too small by this factor, a test at 5% rejects in 9%
_BY_CHANCE = 1e-4
_FALSE_ALARM = 1e-3  # nominal; a sum of squares over its own error is seldom so high
_CRITICAL, _SAFE = 1.96, 8.0  # values of z: significant at 5%, and beyond the reach of a few rows
_LEFT_OUT, _LEVERAGE = 3, 0.1  # the most rows to refit without, and the least squared score of one


def discordant_errors(
    rows: Rows, solution: Solution, spread: Uncertainty, method: Method | None
) -> Iterator[str]:
    """The chosen errors are set against the information's, and those against the sandwich."""
    has_information = solution._problem.default_method == "information"
    if rows.cluster is not None or not has_information or not rows.encoder.linear_names:
        return
    if isinstance(solution.fitted, LinearCurves):
        return
    if method != "information":
        yield from _against_information(rows, solution, spread, method)
    if method in ("information", "profile"):
        found = list(_against_sandwich(rows, solution, spread))
        yield from found or _overturned(rows, solution, spread)


def _against_information(
    rows: Rows, solution: Solution, spread: Uncertainty, method: Method | None
) -> Iterator[str]:
    from scipy.special import chdtri

    own, usual = (rows.encoder.linear(x.se) for x in (spread, uncertainty(solution, "information")))
    ratios = np.where(np.isfinite(own + usual), own / usual, 1)
    least, most = _CONCORDANT
    if spread.draws is not None:  # a few refits give a noisy error
        df = max(min(float(spread.df), len(spread.draws["coef"]) - int(spread.failed) - 1), 1)
        low, high = np.sqrt(chdtri(df, [1 - _BY_CHANCE, _BY_CHANCE]) / df)
        least, most = min(least, low), max(most, high)
    if (apart := (ratios < least) | (ratios > most)).any():
        names = list(compress(rows.encoder.linear_names, apart))
        other = "sandwich" if name_of(method) == "bootstrap" else "bootstrap"
        yield (
            f"The standard error of {listing(names)} is "
            f"{max(ratios[apart], key=lambda x: abs(np.log(x))):.2g} times that of the "
            "information. Either the model is far wrong, or the likelihood is far from quadratic, "
            f"as when a baseline is barely identified. Compare se={other!r}."
        )


def _against_sandwich(rows: Rows, solution: Solution, spread: Uncertainty) -> Iterator[str]:
    """The information matrix test (White, 1982), for each coefficient and on one side.

    It holds a parameter on its bound, since no row moves it. Left free, it gives false alarms.
    """
    from scipy.special import ndtri

    claimed = _claimed(rows, spread) ** 2
    expected, robust, noise = _variances(rows, solution, held=True)
    expected = expected * np.asarray(solution._problem.dispersion(solution))
    expected = np.minimum(np.where(expected > 0, expected, np.inf), claimed)
    # An excess that comes from a few rows swells its own noise, so a large one needs no test.
    is_beyond_chance = robust - expected > -ndtri(_FALSE_ALARM) * noise
    narrow = np.sqrt(robust / expected) > np.where(is_beyond_chance, _TOO_NARROW, _CONCORDANT[1])
    if not narrow.any():
        return
    ratios = np.sqrt(_variances(rows, solution, held=False)[1] / claimed)
    if (narrow := narrow & (ratios > _TOO_NARROW)).any():
        names = list(compress(rows.encoder.linear_names, narrow))
        yield (
            f"The standard error of {listing(names)} may be too small: the sandwich gives up "
            f"to {ratios[narrow].max():.2f} times as much. The model may be wrong, if only for a "
            "few rows with extreme values. Transform a skewed covariate, try another model, or "
            "use se='sandwich'."
        )


def _overturned(rows: Rows, solution: Solution, spread: Uncertainty) -> Iterator[str]:
    """Tests that are significant only if a law's tail is right, which few rows cannot show.

    A coefficient can absorb an extreme time, so that neither the sandwich nor the check of the
    law's shape sees it. The jackknife does.
    """
    if not solution.fitted.each or solution.fitted.baselines or rows.is_seen_once:
        return
    se = _claimed(rows, spread)
    z = np.abs(rows.encoder.linear(solution.params)) / se
    if not (is_open := (z > _CRITICAL) & (z < _SAFE)).any():
        return
    ratios = _jackknife_errors(rows, solution) / se
    if (weak := is_open & (ratios > _TOO_NARROW) & (z < _CRITICAL * ratios)).any():
        names = list(compress(rows.encoder.linear_names, weak))
        yield (
            f"The standard error of {listing(names)} may be too small: leaving out rows gives "
            f"about {ratios[weak].max():.2f} times as much, and the effect is then not significant "
            "at 5%. A few extreme times can mislead a law. Use se='jackknife', or a model with a "
            "spline baseline."
        )


def _claimed(rows: Rows, spread: Uncertainty) -> Float[np.ndarray, " k"]:
    se = rows.encoder.linear(spread.se)
    return np.where(se > 0, se, np.inf)


def _jackknife_errors(rows: Rows, solution: Solution) -> Float[np.ndarray, " k"]:
    """From refits without each of the most influential rows, and to first order for the rest."""
    problem, linear = solution._problem, rows.encoder.linear
    root = problem.covariance(solution, held=True).root
    scores, counts = _scores_by_unit(solution, root)
    changes = scores @ linear(problem.push(solution._point, root))
    leverages = np.sum(scores**2, axis=1) * (counts >= 1)
    weights, units = problem.weights, problem.units
    for unit in np.argsort(-leverages)[: min(_LEFT_OUT, np.sum(leverages > _LEVERAGE))]:
        left_out = np.arange(weights.size) == unit if units is None else weights * (units == unit)
        if (refit := problem.refit(solution, weights - left_out)).converged:
            changes[unit] = linear(solution.params) - linear(refit.params)
    return np.sqrt(counts @ changes**2)


def _variances(
    rows: Rows, solution: Solution, *, held: bool
) -> tuple[Float[np.ndarray, " k"], ...]:
    """The information's; the sandwich, a sum of squared influences; and that sum's error."""
    problem = solution._problem
    root = problem.covariance(solution, held=held).root
    own = rows.encoder.linear(problem.push(solution._point, root))
    influences, counts = _scores_by_unit(solution, own.T @ root)
    squares = influences**2
    total = counts @ squares
    return np.sum(own**2, axis=0), total, np.sqrt(counts @ (squares - total / counts.sum()) ** 2)


def _scores_by_unit(
    solution: Solution, moves: Float[Array, "k p"]
) -> tuple[Float[np.ndarray, "units k"], Float[np.ndarray, " units"]]:
    """The scores of each independent row or cluster, and how many times each counts."""
    weights, units = solution._problem.weights, solution._problem.units
    scores = np.where(weights[:, None] > 0, solution._problem.scores_along(solution, moves), 0)
    if units is None:
        return scores, np.asarray(weights)
    sums = sum_by(units, weights[:, None] * scores, units.size)
    return np.asarray(sums), np.asarray(sum_by(units, weights, units.size) > 0)
