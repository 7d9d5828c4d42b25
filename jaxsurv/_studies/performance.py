"""Performance measures and their Monte Carlo errors (Morris, White and Crowther, 2019)."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsurv._studies.records import Parameter
from jaxsurv._studies.scenarios import Scenario

Truth = float | Sequence[float] | np.ndarray | Mapping[Any, Any] | str | Callable[..., Any] | None

MEASURES: tuple[str, ...] = ("mean", "bias", "sd", "se", "rmse", "coverage", "rejection", "failed")


def true_values(truth: Truth, scenario: Scenario, parameters: Sequence[Parameter]) -> np.ndarray:
    """One true value for each parameter; NaN where there is none."""
    if callable(truth):
        truth = _call(truth, scenario)
    elif isinstance(truth, str):
        if truth not in scenario.values:
            raise ValueError(f"truth names {truth!r}, which is not a key of the scenarios.")
        truth = scenario.values[truth]
    if truth is None:
        return np.full(len(parameters), np.nan)
    if isinstance(truth, Mapping) or hasattr(truth, "to_dict"):
        return _by_name(_flatten(truth), parameters)
    values = np.asarray(truth, float)
    if values.ndim and values.size != len(parameters):
        raise ValueError(
            f"truth has {values.size} values for the {len(parameters)} parameters "
            f"{list(parameters)}. If it depends on the scenario, pass a function of its keys."
        )
    return np.broadcast_to(values.ravel(), len(parameters))


def _call(truth: Callable, scenario: Scenario) -> Any:
    """Pass the keys that the function asks for; or, if it asks for none of them, their dict."""
    asked = inspect.signature(truth).parameters
    values = dict(scenario.values)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in asked.values()):
        return truth(**values)
    required = [name for name, each in asked.items() if each.default is each.empty]
    if len(required) == 1 and not asked.keys() & values.keys():
        return truth(values)
    if unknown := [name for name in required if name not in values]:
        raise TypeError(f"truth takes {unknown}, but the scenario's keys are {list(values)}.")
    return truth(**{name: value for name, value in values.items() if name in asked})


def _flatten(truth: Any, prefix: str = "") -> dict[str, float]:
    flat: dict[str, float] = {}
    for key, value in truth.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{key}.")
            continue
        for index, number in np.ndenumerate(np.asarray(value, float)):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            flat[f"{prefix}{key}{suffix}"] = float(number)
    return flat


def _by_name(truth: Mapping[str, float], parameters: Sequence[Parameter]) -> np.ndarray:
    if absent := [name for name in parameters if str(name) not in truth]:
        raise ValueError(
            f"truth has no value for {absent}; it names {list(truth)}. Give None for a parameter "
            "with no true value. If it depends on the scenario, pass a function of its keys."
        )
    return np.array([truth[str(name)] for name in parameters])


def confidence_limits(
    columns: Mapping[str, np.ndarray], level: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The replicates' own limits where they give them, and otherwise `estimate +- quantile se`."""
    from scipy.special import ndtri, stdtrit

    if level is not None and "lower" in columns:
        raise ValueError("The replicates return their own limits, so level cannot be set here.")
    if level is not None and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; it is {level}.")
    tail = (1 + (level or 0.95)) / 2
    quantile = ndtri(tail)
    if "df" in columns:
        df, position = np.unique(columns["df"].astype(float), return_inverse=True)
        quantile = np.where(np.isinf(df), quantile, stdtrit(df, tail))[position]
    with np.errstate(invalid="ignore", over="ignore"):
        lower, upper = (columns["estimate"] + s * quantile * columns["se"] for s in (-1, 1))
    if "lower" in columns:
        own = ~np.isnan(columns["lower"])
        lower = np.where(own, columns["lower"], lower)
        upper = np.where(own, columns["upper"], upper)
    return lower, upper


def measure(
    estimate: np.ndarray,
    se: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    failed: np.ndarray,
    truth: float,
    null: float,
) -> dict[str, float]:
    """Every measure for one parameter in one scenario, from the replicates that did not fail."""
    estimate, se, lower, upper = (x[~failed].astype(float) for x in (estimate, se, lower, upper))
    used, failures = len(estimate), int(failed.sum())
    mean, mean_error = _mean(estimate)
    sd = mean_error * np.sqrt(used)
    mse, mse_error = _mean((estimate - truth) ** 2)
    pairs = {
        "mean": (mean, mean_error),
        "bias": (mean - truth, np.nan if np.isnan(truth) else mean_error),
        "sd": (sd, sd / np.sqrt(2 * max(used - 1, 1))),
        "se": _mean(se),
        "rmse": (np.sqrt(mse), mse_error / (2 * np.sqrt(mse)) if mse else mse_error),
        "coverage": _share_within(truth, lower, upper),
        "rejection": _share_within(null, lower, upper),
        "failed": (failures, np.sqrt(failures * used / len(failed))),
    }
    pairs["rejection"] = 1 - pairs["rejection"][0], pairs["rejection"][1]
    values = {name: pairs[name][0] for name in MEASURES}
    return {**values, "used": used, **{f"{name}_mcse": pairs[name][1] for name in MEASURES}}


def _mean(values: np.ndarray) -> tuple[float, float]:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _share_within(value: float, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    if not len(lower) or np.isnan(value) or np.isnan(lower).any():
        return np.nan, np.nan
    share = float(np.mean((lower <= value) & (value <= upper)))
    return share, np.sqrt(share * (1 - share) / len(lower))
