"""Ways of seeing subjects whose times are known exactly. Each gives a response and a table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

Seen = tuple[str, pd.DataFrame]
SENSITIVITY, SPECIFICITY = 0.9, 0.95


def is_exact(table: pd.DataFrame) -> bool:
    return bool(((table["left"] == table["right"]) | (table["right"] == np.inf)).all())


def is_current_status(table: pd.DataFrame) -> bool:
    return bool(((table["left"] == 0) | (table["right"] == np.inf)).all())


def reach(table: pd.DataFrame) -> float:
    """About the length of follow-up."""
    return float(np.quantile(table["right"].where(table["right"] < np.inf, table["left"]), 0.9))


def as_given(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    return "Interval(left, right)", table


def _at(visits: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    onset = table[["right"]].to_numpy()
    left = np.where(visits < onset, visits, 0).max(axis=1)
    return table.assign(left=left, right=np.where(visits >= onset, visits, np.inf).min(axis=1))


def visits(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    gaps = random.uniform(0.07, 0.27, (len(table), 15)) * reach(table)
    times = gaps.cumsum(axis=1) - gaps[:, :1] * random.uniform(0, 0.95, (len(table), 1))
    return "Interval(left, right)", _at(np.minimum(times, table[["end"]].to_numpy()), table)


def current_status(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    time = random.uniform(0.01, 1, len(table)) * table["end"]
    return "Interval(left, right)", _at(time.to_numpy()[:, None], table)


def late_entry(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    entry = random.uniform(-0.1, 0.3, len(table)).clip(0) * reach(table)
    table = table.assign(entry=entry)[table["left"] > entry]
    return "Interval(left, right, entry=entry)", table


def late_entry_and_visits(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    response, table = late_entry(random, table)
    table = visits(random, table)[1]
    return response, table.assign(left=np.maximum(table["left"], table["entry"]))


def cutoff(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    last = np.minimum(random.uniform(0.3, 1.5, len(table)) * reach(table), table["end"])
    return "Interval(left, right, cutoff=cutoff)", table.assign(cutoff=last).query(
        "right <= cutoff"
    )


def origin(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    width = 0.1 * reach(table)
    start, table = random.uniform(0, width, len(table)), visits(random, table)[1]
    table = table.assign(left=table["left"] + start, right=table["right"] + start)
    return "Interval(left, right, origin=Interval(first, last))", table.assign(first=0, last=width)


def imperfect_test(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    time = random.uniform(0.01, 1, len(table)) * table["end"]
    chance = np.where(table["right"] <= time, SENSITIVITY, 1 - SPECIFICITY)
    response = f"CurrentStatus(time, event, sensitivity={SENSITIVITY}, specificity={SPECIFICITY})"
    return response, table.assign(time=time, event=random.uniform(size=len(table)) < chance)


def causes(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    """Early events are likelier to be of the first cause, whatever the covariates."""
    first = random.uniform(size=len(table)) < np.exp(-table["left"] / reach(table))
    return "Interval(left, right, cause=cause)", table.assign(cause=np.where(first, "one", "two"))


def causes_at_visits(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    response, table = causes(random, table)
    return response, visits(random, table)[1]


def changing(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    """`again` is a second toss, which is made anew at some time."""
    since = random.uniform(0.05, 0.6, len(table)) * reach(table)
    response, table = visits(random, table.assign(id=np.arange(len(table))))
    table = pd.concat([table.assign(since=0.0), table.assign(since=since)], ignore_index=True)
    return response, table.assign(again=random.integers(2, size=len(table)))


def illness(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    """The event is an illness, found at visits until a death, which it makes twice as likely."""
    lifetime = random.exponential(2 * reach(table), len(table))
    death = np.minimum(lifetime, (lifetime + table["right"]) / 2)
    time, table = np.minimum(death, table["end"]), table.assign(dead=death < table["end"])
    seen = random.uniform(0.07, 0.27, (len(table), 15)).cumsum(axis=1) * reach(table)
    seen = np.where(seen < time.to_numpy()[:, None], seen, 0)
    return "", _at(seen, table).assign(entry=0.0, time=time)


def pairs(random: np.random.Generator, table: pd.DataFrame) -> Seen:
    """The two of a pair have like times, by no copula's rule."""
    table = table.sort_values("u").head(len(table) // 2 * 2)
    return "", visits(random, table)[1].assign(id=np.arange(len(table)) // 2)


Way = Callable[[np.random.Generator, pd.DataFrame], Seen]
PLAIN: tuple[Way, ...] = (as_given, visits, current_status)
# How many subjects to draw for each that is to be seen.
SPARE: dict[Way, int] = {late_entry: 2, late_entry_and_visits: 2, cutoff: 4}
