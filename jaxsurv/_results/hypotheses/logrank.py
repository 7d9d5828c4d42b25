"""The log-rank test and its Wilcoxon form, for exact times and for intervals."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsurv._errors import DataError
from jaxsurv._formulas import labels
from jaxsurv._formulas.expressions import Calculator, check_codes
from jaxsurv._formulas.parsing import Formula, parse
from jaxsurv._formulas.sample import TableSample, response_of, usable
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.hypotheses import wald
from jaxsurv._results.predictions.outcomes import Outcomes, in_strata, need_plain
from jaxsurv._results.significance import joint_test
from jaxsurv._results.subjects import MOST_GROUPS, Subjects, warn
from jaxsurv._text import listing

# The power of the pooled survival that weighs each time (Harrington and Fleming, 1982).
_POWERS = {"logrank": 0, "wilcoxon": 1}
# The log of a chance of surviving one step that stands for none.
_FATAL = -50.0
# Survival under this part of the share who are known to be event-free has collapsed.
_COLLAPSED = 0.1

Score = tuple[Float[np.ndarray, " groups"], Float[np.ndarray, "groups groups"]]


def logrank_test(
    formula: str, sample: TableSample, method: str, missing: str, source: FittedData
) -> pd.DataFrame:
    if method not in _POWERS:
        raise ValueError(f"method is 'logrank' or 'wilcoxon', not {method!r}.")
    sample = usable(sample, formula, (), missing)
    parsed, table = parse(formula), sample.table
    response = need_plain(response_of(parsed), "The log-rank test")
    if "cause" in response.parts:
        raise DataError(
            "The log-rank test takes one kind of event. Leave out cause= to test any event, or "
            "count only one cause as the event to test its hazard."
        )
    nodes = tuple(dict.fromkeys(factor.node for term in parsed.linear for factor in term))
    if not nodes or parsed != Formula(response, parsed.linear, (), None, parsed.strata):
        raise DataError(
            "The log-rank test takes columns that make groups, and strata(), as in "
            "'Surv(time, event) ~ arm + strata(site)'. For anything else, use jaxsurv.fit."
        )
    for node in parsed.nodes:
        check_codes(node, table)
    for caution in dict.fromkeys(labels.in_formula(parsed, table)):
        warn(caution)
    name, evaluate = ", ".join(node.name for node in nodes), Calculator(table, {})
    groups = _combinations([evaluate(node).values for node in nodes])
    if not 2 <= (count := int(groups.max()) + 1) <= MOST_GROUPS:
        raise DataError(
            f"The log-rank test compares 2 to {MOST_GROUPS} groups, but {name!r} makes {count:,}. "
            "Each distinct value is a group; cut() makes groups of a measurement."
        )
    weights = np.ones(table.size) if sample.weights is None else sample.weights.values
    outcomes = Outcomes.read(response, table, weights)
    strata = _combinations([np.zeros(table.size), *(evaluate(x).values for x in parsed.strata)])
    return _test(name, outcomes, groups, strata, _POWERS[method], source)


def of_strata(fit: Estimates, source: FittedData) -> pd.DataFrame:
    """The test that a fit's strata have one curve."""
    subjects, outcomes = in_strata(fit, source, "The log-rank test")
    if fit.design.clusters is not None or len(fit.encoder.strata) > MOST_GROUPS:
        raise DataError(f"The log-rank test takes independent rows, in up to {MOST_GROUPS} groups.")
    name = ", ".join(node.name for node in fit.encoder.parsed.strata)
    return _test(name, outcomes, subjects.strata, 0 * subjects.strata, 0, source)


def _combinations(columns: list[np.ndarray]) -> np.ndarray:
    return pd.Series(columns[0]).groupby(columns).ngroup().to_numpy()


def _test(
    name: str,
    outcomes: Outcomes,
    groups: np.ndarray,
    strata: np.ndarray,
    power: int,
    source: FittedData,
) -> pd.DataFrame:
    count, bracketed = int(groups.max()) + 1, outcomes.bracketed
    score, variance = np.zeros(count), np.zeros((count, count))
    for rows in pd.Series(strata).groupby(strata).indices.values():
        own, members = outcomes.take(rows), groups[rows] == np.arange(count)[:, None]
        if np.ptp(groups[rows]) > 0 and (own.right < np.inf).any():
            part = (
                _by_scores(own, members, _scores(own, power, source))
                if bracketed
                else _by_risk_sets(own, members, power)
            )
            score, variance = score + part[0], variance + part[1]
    test = _chi_squared(score, variance, name, outcomes.weights.sum())
    return wald.test_frame({name: test})


def _weights(outcomes: Outcomes, times: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """The pooled `survival` just before each time, unless it has collapsed.

    Without late entry it is never below the share of rows that are known to last so long. With it,
    a few early entrants can take it to 0, and that share stands in (Gehan, 1965).
    """
    order = np.argsort(outcomes.left)
    gone = np.append(0, np.cumsum(outcomes.weights[order]))
    lasting = 1 - gone[outcomes.left[order].searchsorted(times)] / gone[-1]
    return np.where(survival < _COLLAPSED * lasting, lasting, survival)


def _by_risk_sets(outcomes: Outcomes, members: np.ndarray, power: int) -> Score:
    """Observed less expected events, with the hypergeometric variance (Mantel, 1966)."""
    times = np.unique(outcomes.right[outcomes.right < np.inf])
    groups = [outcomes.take(rows) for rows in members]
    at_risk = np.stack([group.at_risk(times) for group in groups])
    events = np.stack(
        [np.bincount(times.searchsorted(g.right), g.weights, len(times) + 1)[:-1] for g in groups]
    )
    total, failed = at_risk.sum(axis=0), events.sum(axis=0)
    weight = _weights(outcomes, times, np.cumprod(np.append(1, 1 - failed / total)[:-1])) ** power
    shares = at_risk / total
    # Under weights that are not counts, a risk set may hold less than one subject's worth.
    ties = np.clip((total - failed) / np.maximum(total - np.minimum(failed, 1), 1e-300), 0, 1)
    spread = weight**2 * failed * ties
    score = (events - shares * failed) @ weight
    return score, np.diag(shares @ spread) - (shares * spread) @ shares.T


def _scores(outcomes: Outcomes, power: int, source: FittedData) -> np.ndarray:
    """Each row's observed less expected events, averaged over its interval (Sun, 1996)."""
    if (outcomes.left <= outcomes.entry).all():
        return np.zeros(len(outcomes.left))  # nobody is known to outlast anybody
    pooled = outcomes.nonparametric(source)
    times = np.unique(pooled.fit.fitted.support().right)
    times = times[times < np.inf]
    # Each step is taken alone: under late entry, the curve may reach zero before follow-up ends.
    each = Subjects.of(pooled.fit, pd.DataFrame(index=range(len(times))))
    steps = pooled.evaluator.steps(each, times[:, None], np.append(0, times[:-1]))[0, :, 0]
    steps = np.maximum(steps, _FATAL)
    log_survival = np.append(0, np.cumsum(steps))
    weight = _weights(outcomes, times, np.exp(log_survival[:-1])) ** power
    expected = np.append(0, np.cumsum(weight * -np.expm1(steps)))
    entry, left, right = (
        times.searchsorted(x, side="right") for x in (outcomes.entry, outcomes.left, outcomes.right)
    )
    left -= outcomes.left == outcomes.right
    # The odds of outlasting the interval, for one who reaches it.
    with np.errstate(over="ignore", divide="ignore"):
        odds = 1 / np.expm1(log_survival[left] - log_survival[right])
    odds[outcomes.right == np.inf] = 0
    return expected[entry] - expected[left] + odds * (expected[right] - expected[left])


def _by_scores(outcomes: Outcomes, members: np.ndarray, scores: np.ndarray) -> Score:
    """Each group's sum of scores, with its variance under permutation of the groups."""
    weights, total = outcomes.weights, outcomes.weights.sum()
    centred = members - (members @ weights / total)[:, None]
    squares = (scores - weights @ scores / total) ** 2
    # Rows that enter at different times cannot be exchanged, so each then keeps its own square.
    if np.ptp(outcomes.entry) == 0:
        squares = weights @ squares / (total - min(weights.min(), 1))
    return centred @ (weights * scores), (centred * weights * squares) @ centred.T


def _chi_squared(
    score: np.ndarray, variance: np.ndarray, name: str, total: float
) -> dict[str, float]:
    sizes, directions = np.linalg.eigh(variance)
    kept = sizes > 1e-12 * total
    if not kept.any():
        raise DataError(
            f"The groups of {listing([name])} cannot be compared: in no stratum is there an event "
            "that a subject of another group is known to outlast."
        )
    if (rank := int(kept.sum())) < len(score) - 1:
        warn(
            f"Some groups of {listing([name])} are never at risk together with the rest, so the "
            f"test has {rank} df, not {len(score) - 1}."
        )
    return joint_test(float(np.sum((score @ directions[:, kept]) ** 2 / sizes[kept])), rank)
