"""Confidence intervals by name, for coefficients and for further parameters that are constants."""

import numpy as np
import pandas as pd

from jaxsurv._results import coefficients
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.hypotheses import likelihood, wald
from jaxsurv._results.hypotheses.likelihood import Profile, search
from jaxsurv._results.record import FitRecord
from jaxsurv._results.significance import critical_value
from jaxsurv._results.subjects import warn

_RANGES = {"identity": (-np.inf, np.inf), "log": (0.0, np.inf), "logit": (0.0, 1.0)}
_EDGE = 1e-7  # how near its bound a parameter is held, in units of its size


def confint(
    fit: Estimates, source: FittedData, given: tuple[str, ...], level: float, method: str
) -> pd.DataFrame:
    """For coefficients and constants in any mix; by default, for the coefficients."""
    own = coefficients.constants(fit, level)
    constants = [name for name in given if name in own.index and name not in fit.names]
    chosen = wald.coefficient_names(fit, tuple(x for x in given if x not in constants))
    if method == "likelihood":
        likelihood.check_applies(fit)
        record = source.need_record("A likelihood interval")
        found = likelihood.intervals(
            fit, record, chosen if given else [*fit.encoder.linear_names], level
        )
        if constants:
            own = _likelihood_intervals(fit, record, constants, level)
    elif method == "wald":
        fit.need_errors()
        found = coefficients.table(fit, level).loc[chosen if given else [*fit.names]]
    else:
        raise ValueError(f"method is 'wald' or 'likelihood', not {method!r}.")
    frames = [x[["lower", "upper"]] for x in (found, own.loc[constants])]
    return pd.concat([x for x in frames if len(x)] or frames[:1]).rename_axis("term")


def _likelihood_intervals(
    fit: Estimates, record: FitRecord, chosen: list[str], level: float
) -> pd.DataFrame:
    """An end that the likelihood ratio does not reach within the parameter's range is the bound."""
    links, ends = {each.name: each.link for each in fit.fitted.constants}, []
    for name in chosen:
        ratio = Profile.of_constant(record.solution, name)
        unit, limits = abs(ratio.units[0]), np.array(_RANGES[links[name]])
        se = np.nan if fit.errors is None else float(fit.errors.se[name])
        first = critical_value(level) * se if 0 < se < unit else 0.2 * unit
        room = np.maximum(np.abs(limits - ratio.coef[0]) - _EDGE * unit, 0)
        ends.append(np.clip(search(ratio, 0, critical_value(level), first, room), *limits))
        ratio.warn_if_bettered()
        if np.isnan(ends[-1]).any():
            warn(f"Refits with {name!r} held did not converge, so an end of its interval is NaN.")
    return pd.DataFrame(np.reshape(ends, (-1, 2)), coefficients.index(chosen), ["lower", "upper"])
