"""Predicted risk beside the nonparametric estimate, in groups of that risk."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._results.checks import data_warnings
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import outcomes, steps
from jaxsurv._results.subjects import MOST_GROUPS, read_start, read_times, warn
from jaxsurv._text import label, plural


class Calibration(NamedTuple):
    """The risk from `start` to `time`. `table` has a row for each group."""

    table: pd.DataFrame
    start: float
    time: float
    estimator: str


def calibration(
    fit: Estimates,
    source: FittedData,
    table: object,
    weights: object,
    time: float | None,
    count: int,
    given: float | None,
    level: float | None,
) -> Calibration:
    if not isinstance(count, int | np.integer) or not 1 <= count <= MOST_GROUPS:
        raise ValueError(f"groups must be a whole number from 1 to {MOST_GROUPS}, not {count!r}.")
    subjects, seen = outcomes.at_start(fit, source, table, weights, "Calibration")
    at = seen.event_quantiles(np.array([0.5])) if time is None else read_times(fit, time, "time")
    if at.size != 1 or not np.isfinite(at[0]):
        raise DataError("time is one finite time, by which the risk is predicted.")

    def risks(start: float | None) -> np.ndarray:
        return 1 - steps.forecast(fit, source, subjects, start, None).survival(at).estimate[:, 0]

    # Across a collapse of the fit's own baseline, every risk is 1 and none can be ranked.
    start = read_start(fit, given)
    collapses = outcomes.fitted_collapses(fit, source, subjects.strata)
    clear = max([start, *(x.resumes for x in collapses if x.resumes < at[0])])
    # Equal risks stay together, so there may be fewer groups than were asked for.
    ranked = risks(clear if clear > start else given).round(12)
    edges = outcomes.quantiles(ranked, seen.weights, np.arange(1, count) / count)
    codes = np.searchsorted(edges, ranked)
    members = [codes == code for code in np.unique(codes)]
    for own in members:
        collapses += seen.take(own).collapses(source, " in one group of risk")
    if given is None:
        start = max(subjects.spans(fit).start.max(), *(seen.entry[own].min() for own in members))
        start = outcomes.after_early((x for x in collapses if x.resumes < at[0]), start, seen)
    if at[0] <= start:
        raise DataError(f"The risk is counted from {start:.6g}, so time= must be later than that.")
    since = None if start == -np.inf else start
    steps.forecast(fit, source, subjects, since, None).warn(at)
    outcomes.warn_of_collapses(crossed := [x for x in collapses if start < x.time <= at[0]])
    warned = max([start, *(x.resumes for x in crossed)])
    predicted, lines = risks(since), []
    for own in members:
        group = seen.take(own)
        gaps = data_warnings.unwatched(group.entry, group.left, group.right)
        if len(gaps := gaps[(gaps[:, 1] > warned) & (gaps[:, 0] < at[0])]):
            begin, until = map(label, gaps[-1])
            warn(
                f"In one group of risk nobody is at risk between {begin} and {until}, so its "
                f"observed risk is not identified. Count from later, with given={until}."
            )
        risk = np.ravel(group.survival(source, at, start, level).falling(lambda x: 1 - x))
        risk = risk if at[0] <= group.last or risk[0] == 1 else np.full(3, np.nan)
        lines.append([own.sum(), np.average(predicted[own], weights=group.weights), *risk])
    frame = pd.DataFrame(lines, columns=["rows", "predicted", "estimate", "lower", "upper"])
    if (ended := frame["estimate"].isna()).any():
        problem = f"Follow-up ends before {at[0]:.6g} in {plural(ended.sum(), 'group')} of risk"
        if ended.all():
            raise DataError(f"{problem}. Choose an earlier time.")
        warn(f"{problem}, which the plot leaves out.")
    return Calibration(frame, start, at[0], "Turnbull" if seen.bracketed else "Kaplan-Meier")
