"""Predictions from masses on cells, with the percentiles of their bootstrap refits as bands."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxsurv._results.bands import Uncertain
from jaxsurv._results.predictions.forecast import Forecast
from jaxsurv._results.subjects import Subjects

_LEAST = -800.0  # for the logarithm of 0, among whose infinities no percentile could be found


def log_survival(forecast: Forecast, block: Subjects, times: np.ndarray) -> Uncertain:
    curves = _refitted(forecast, forecast.fit.fitted.log_survival, block, times)
    return Uncertain(curves.value, np.maximum(curves.others, _LEAST), curves.kind)


def incidence(forecast: Forecast, block: Subjects, times: np.ndarray) -> Uncertain:
    """Of shape (subjects, causes, times)."""
    return _refitted(forecast, forecast.fit.fitted.incidence, block, forecast.tied(times))


def _refitted(
    forecast: Forecast, curve: Callable[..., np.ndarray], block: Subjects, times: np.ndarray
) -> Uncertain:
    fit, evaluator, starts = forecast.fit, forecast.evaluator, forecast.starts(block)
    reached = fit.fitted.log_survival(fit.params, starts, block.covariates)
    forecast._check_reached(block, reached[:, 0])

    def at(params: PyTree) -> np.ndarray:
        return curve(params, times, block.covariates, starts)

    value = at(fit.params)
    others = value[None][:0] if evaluator.stack is None else at(evaluator.stack)
    return Uncertain(value, others, evaluator.kind)
