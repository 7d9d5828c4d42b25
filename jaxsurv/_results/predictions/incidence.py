"""Cumulative incidence: each cause's share of the fall in survival."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._results.bands import Band, Uncertain
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.predictions import functionals, masses
from jaxsurv._results.predictions.forecast import Forecast
from jaxsurv._results.subjects import Subjects

# Shares of follow-up. The rule is exact where the hazards keep their ratios, and else second-order.
_GRID = np.union1d(np.geomspace(1e-7, 0.1, 50), np.linspace(0, 1, 161))
_GROWTH = 1.05  # of the steps beyond follow-up
_STEP = 1e-5  # in standard errors, of the differences that give the delta method's slopes


def check_causes(fit: Estimates) -> None:
    if not fit.encoder.causes:
        raise DataError(
            "This fit has no competing risks. Name the causes in the response, as in "
            "Surv(time, event, cause=kind); for one event, incidence is 1 less survival."
        )
    if getattr(fit.fitted, "chosen", None):
        raise DataError("An incidence depends on every cause. Ask the whole fit, not one curve.")


def names(forecast: Forecast) -> list[str | int]:
    """The causes as the table has them: whole numbers stay numbers."""
    check_causes(forecast.fit)
    causes = forecast.fit.encoder.causes
    whole = all(name.removeprefix("-").isdecimal() and name == str(int(name)) for name in causes)
    return [int(name) if whole else name for name in causes]


def of_subjects(forecast: Forecast, times: np.ndarray) -> Band:
    """Of shape (subjects, causes, times)."""
    bands = [_band(forecast, curves) for _, curves in _blocks(forecast, times)]
    return Band(*map(np.concatenate, zip(*bands, strict=True)))


def mean(forecast: Forecast, times: np.ndarray) -> Uncertain:
    """Over the subjects, of shape (causes, times)."""
    shares = forecast.subjects.weights / forecast.subjects.weights.sum()
    first, *rest = (
        curves.linear(lambda x, own=shares[where]: np.einsum("s,...skt->...kt", own, x))  # type: ignore[misc]
        for where, curves in _blocks(forecast, times)
    )
    return sum(rest, first)


def standardized(forecast: Forecast, times: np.ndarray) -> Band:
    return _band(forecast, mean(forecast, times))


def frame(forecast: Forecast, times: np.ndarray) -> pd.DataFrame:
    causes = names(forecast)
    table = forecast.frame("time", np.tile(times, len(causes)), of_subjects(forecast, times))
    table.insert(1, "cause", np.resize(np.repeat(causes, len(times)), len(table)))
    return table


def standardized_frame(curves: dict[object, Forecast], times: np.ndarray) -> pd.DataFrame:
    causes = names(next(iter(curves.values())))
    bands = {key: Band(*map(np.ravel, standardized(x, times))) for key, x in curves.items()}
    table = _with_causes(functionals.stacked(bands, np.tile(times, len(causes))), causes, times)
    return table.drop(columns="group") if None in curves else table


def difference(
    curves: dict[object, Forecast], times: np.ndarray, by: str, reference: object
) -> pd.DataFrame:
    causes = names(next(iter(curves.values())))
    means = {
        key: mean(forecast, times).linear(
            lambda x: x.reshape(*x.shape[:-2], len(causes) * len(times))
        )
        for key, forecast in curves.items()
    }
    table = functionals.differences(curves, means, 1, np.tile(times, len(causes)), by, reference)
    return _with_causes(table, causes, times)


def _with_causes(table: pd.DataFrame, causes: list[str | int], times: np.ndarray) -> pd.DataFrame:
    labels = np.resize(np.repeat(causes, len(times)), len(table))
    table.insert(list(table.columns).index("time"), "cause", labels)
    return table


def _band(forecast: Forecast, incidence: Uncertain) -> Band:
    """On the scale of survival's, as if the cause were the only one."""
    rest = incidence.map(lambda x: 1 - x, lambda x: -np.ones_like(x))
    return Band(*(-np.expm1(-x) for x in forecast._of_average(rest)))


def _cumulative_hazards(
    forecast: Forecast, block: Subjects, at: np.ndarray
) -> tuple[list[Uncertain], Callable[[np.ndarray], np.ndarray]]:
    """Some curves, and the map from their stack to each cause's rise over each step of time.

    A shared frailty ties the causes. The rise in all is then shared as the survivors' hazards are.
    """

    def rises(log_s: np.ndarray) -> np.ndarray:
        return np.diff(-log_s, prepend=-log_s[..., :1])

    def shared(stack: np.ndarray) -> np.ndarray:
        hazards = np.maximum(stack[..., 1:, :], np.finfo(float).tiny)
        return rises(stack[..., :1, :]) * hazards / hazards.sum(axis=-2, keepdims=True)

    evaluator, causes = forecast.evaluator, forecast.evaluator.by_cause()
    if len(forecast.fit.fitted.summands) == len(causes):
        return [cause.log_survival(block, at) for cause in causes], rises
    middles = at - np.diff(at, prepend=at[:, :1]) / 2
    hazards = (evaluator.hazard_of_cause(k, block, middles) for k in range(len(causes)))
    return [evaluator.log_survival(block, at), *hazards], shared


def _blocks(forecast: Forecast, times: np.ndarray) -> Iterator[tuple[np.ndarray, Uncertain]]:
    """Some subjects' incidences, of shape (subjects, causes, times)."""
    count, last = len(names(forecast)), forecast.fit.design.last
    if np.isinf(times).any():
        raise DataError("An incidence needs finite times.")
    beyond = _GROWTH ** np.arange(np.log(max(times.max() / last, 1)) / np.log(_GROWTH))
    grid = np.union1d(last * np.append(_GRID, beyond), times)
    grid = grid[grid <= times.max()]
    wanted = np.searchsorted(grid, times)

    def incidences(rises: np.ndarray) -> np.ndarray:
        rise = rises.sum(axis=-2, keepdims=True)
        before = np.exp(rise - np.cumsum(rise, axis=-1))
        falls = before * np.where(rise == 0, 1, -np.expm1(-rise) / rise) * rises
        return np.cumsum(np.where(before > 0, falls, 0), axis=-1)[..., wanted]

    def of(block: Subjects) -> Uncertain:
        if forecast.fit.baseline == "step":
            return masses.incidence(forecast, block, times)
        each, rises = _cumulative_hazards(forecast, block, np.maximum(grid, forecast.starts(block)))
        value, others = (
            np.stack(x, axis=-2) for x in zip(*((e.value, e.others) for e in each), strict=True)
        )
        with np.errstate(all="ignore"):
            if each[0].kind == "slopes":
                up, down = (incidences(rises(value + x * others)) for x in (_STEP, -_STEP))
                others = (up - down) / (2 * _STEP)
            else:
                others = incidences(rises(others))
            return replace(each[0], value=incidences(rises(value)), others=others)

    for where, block in forecast.evaluator.blocks(forecast.subjects, 4 * count * len(grid)):
        yield (
            where,
            of(block).unless((forecast.negative[where, None] | forecast.lost(block))[..., None]),
        )
