"""Harrell's concordance, over the pairs of subjects whose order is known."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsurv._errors import DataError
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import outcomes, steps
from jaxsurv._results.predictions.outcomes import Outcomes
from jaxsurv._results.subjects import Subjects

Ranks = Int[np.ndarray, " n"]

_TIMES = 12  # at which subjects' curves are compared
_CERTAIN = 1e3  # the cumulative hazard that stands for infinity


def concordance(fit: Estimates, source: FittedData, table: object, weights: object) -> pd.Series:
    subjects, seen = outcomes.at_start(fit, source, table, weights, "Concordance")
    agreeing, pairs = _pairs(seen, _risk_ranks(fit, source, subjects, seen), subjects.strata)
    if (total := seen.weights @ pairs) <= 0:
        raise DataError(
            "No two subjects of one stratum have events whose order is known, so there is no "
            "concordance."
        )
    estimate = seen.weights @ agreeing / total
    # The infinitesimal jackknife. Every pair is in `total` twice.
    influence = 2 * (agreeing - estimate * pairs) / total
    cluster = source.rows.cluster if table is None and source.rows is not None else None
    variance = (
        seen.weights @ influence**2
        if cluster is None
        else np.sum(np.bincount(cluster, seen.weights * influence) ** 2)
    )
    return pd.Series({"estimate": estimate, "se": np.sqrt(variance)}, name="concordance")


def _risk_ranks(fit: Estimates, source: FittedData, subjects: Subjects, seen: Outcomes) -> Ranks:
    """By the cumulative hazard summed over quantiles of time. One would do unless curves cross."""
    columns = [np.zeros(len(subjects)), *subjects.covariates.values()]
    codes = pd.Series(columns[0]).groupby(columns, sort=False).ngroup().to_numpy()
    distinct = subjects.take(np.unique(codes, return_index=True)[1])
    times = np.append(seen.event_quantiles(np.arange(1, _TIMES) / _TIMES), fit.design.last)
    hazards = steps.forecast(fit, source, distinct, None, None).cumulative_hazard(times).estimate
    hazards = np.where(np.isinf(hazards).all(axis=0), 0, np.minimum(hazards, _CERTAIN))
    return np.unique(hazards.sum(axis=1), return_inverse=True)[1][codes]


def _pairs(seen: Outcomes, risks: Ranks, strata: Ranks) -> Float[np.ndarray, "2 n"]:
    """For each subject, the weight of its concordant pairs, ties counting half; and of all.

    One subject's event comes before another's if, at the end of its interval, the other has entered
    and is known to be event-free.
    """
    times, ranks = np.unique([seen.entry, seen.left, seen.right], return_inverse=True)
    # Two ticks to a time, so that an exact event is event-free until the tick before it.
    entry, free, end = 2 * (ranks.reshape(3, -1) + strata * len(times))
    free = free - (seen.left == seen.right)
    finish = 2 * (strata + 1) * len(times)
    falling = risks.max() - risks
    return (
        _count(free, risks, seen.weights, end, finish)
        - _count(entry, risks, seen.weights, end, finish)
        + _count(end, falling, seen.weights, entry + 1, free + 1)
    )


def _count(
    ticks: Ranks, ranks: Ranks, weights: np.ndarray, start: Ranks, stop: Ranks
) -> Float[np.ndarray, "2 n"]:
    """Of those with ticks in a subject's `[start, stop)`, the weight ranked below it; and all.

    A wavelet matrix: one stable partition for each binary digit of the ranks, so `n log n`.
    """
    order = np.argsort(ticks)
    ends = ticks[order].searchsorted([start, stop])
    others, weights = ranks[order], weights[order]

    def within(values: np.ndarray) -> np.ndarray:
        return np.diff(np.append(0, np.cumsum(values))[ends], axis=0)[0]

    total, below = within(weights), np.zeros(len(ranks))
    for digit in reversed(range(int(ranks.max()).bit_length())):
        low, high = (others >> digit) & 1 == 0, (ranks >> digit) & 1 == 1
        below += high * within(weights * low)
        passed = np.append(0, np.cumsum(low))[ends]
        ends = np.where(high, low.sum() + ends - passed, passed)
        others, weights = (np.concatenate([x[low], x[~low]]) for x in (others, weights))
    return np.stack([below + within(weights) / 2, total])
