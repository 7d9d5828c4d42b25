"""Where errors that are read from the spread among clusters, or rows, have too few to go on."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxsurv._engine.solution import Solution
from jaxsurv._engine.uncertainty import Method, Uncertainty, name_of, uncertainty
from jaxsurv._formulas.rows import Rows
from jaxsurv._results.predictions.effects import TESTED
from jaxsurv._results.spans import by_stay, members, within
from jaxsurv._text import listing

_FEW_CLUSTERS = 15
# With this many clusters exposed, out of many, a test at 5% rejects about twice as often.
_FEW_BEHIND = 8
_MOST_LEVERAGE = 0.5
_ROUNDING = 1e-10


def few_clusters(rows: Rows, method: Method | None) -> Iterator[str]:
    """In all, behind a coefficient, or in a stratum."""
    if rows.cluster is None or name_of(method) == "jackknife":
        return
    count = rows.cluster.max() + 1
    if count < _FEW_CLUSTERS:
        yield (
            f"With only {count} clusters, these standard errors tend to be too small. Use "
            "se='jackknife', whose intervals allow for that."
        )
        return
    behind = _behind_coefficients(rows)
    if few := [name for name in behind if behind[name] < _FEW_BEHIND]:
        yield (
            f"The effect of {listing(few)} rests on as few as {min(behind.values()):.0f} of the "
            f"{count:,} clusters, so its standard error may be far too small. Use "
            "se='jackknife', or merge rare groups."
        )
    if not rows.encoder.strata:
        return
    stays = by_stay(rows)
    assert stays.cluster is not None
    counts = np.array([len(np.unique(stays.cluster[where])) for where in members(stays)])
    if (counts < _FEW_BEHIND).any():
        yield (
            f"There are as few as {counts.min()} of the {count:,} clusters"
            f"{within(rows.encoder, np.flatnonzero(counts < _FEW_BEHIND))}, so the bands of the "
            "curves there may be far too narrow. For those, merge strata or use frailty()."
        )


def _behind_coefficients(rows: Rows) -> dict[str, float]:
    linear = [term for term in rows.encoder.all_terms if term.kind == "linear"]
    found: dict[str, float] = {}
    for part in dict.fromkeys(term.part for term in linear):
        terms = [term for term in linear if term.part == part]
        counts = _effective_clusters(rows, [name for term in terms for name in term.covariates])
        found |= zip((label for term in terms for label in term.labels), counts, strict=True)
    return found


def _effective_clusters(rows: Rows, names: Sequence[str]) -> list[float]:
    """Each counts by its share of a covariate's variance, given the rest (Carter et al., 2017)."""
    cluster = np.arange(rows.n) if rows.cluster is None else rows.cluster
    cluster = cluster if rows.changes is None else np.append(cluster, cluster[rows.changes.owner])
    covariates, weights = rows.periods
    columns = np.column_stack([covariates[name] for name in names])
    columns = (columns - weights @ columns / weights.sum()) * np.sqrt(weights)[:, None]
    columns /= np.linalg.norm(columns, axis=0)
    residuals = columns @ np.linalg.pinv(columns.T @ columns, hermitian=True)
    shares = (np.bincount(cluster, residual**2) for residual in residuals.T)
    return [own.sum() ** 2 / (own @ own) for own in shares]


def with_design_effects(
    rows: Rows, solution: Solution, spread: Uncertainty, method: Method | None
) -> Uncertainty:
    """No curve's covariance is below the information's times its mean design effect.

    The ends of a curve follow the few clusters that lie there, which then show no spread at all.
    The mean over the curve's directions is steady (Rao and Scott, 1984).
    """
    curves = {term.key: term for term in rows.encoder.all_terms if term.kind in TESTED}
    if not curves or name_of(method) in ("information", "profile", "jackknife"):
        return spread
    information = uncertainty(solution, "information").root
    for key, term in curves.items():
        # With given knots, a varying effect is a few coefficients that all clusters share.
        is_plain = term.kind == "varying" and not solution.fitted.predictor[key].curve.tuned
        if is_plain or not np.isfinite(np.append(spread.se[key], information[key])).all():
            continue
        edf = float(solution.fitted.edf[key])
        # A cluster's score has shrunk by its leverage on the curve (Mancl and DeRouen, 2001).
        leverage = min(edf / _effective_clusters(rows, term.covariates[:1])[0], _MOST_LEVERAGE)
        lacking = _shortfall(spread.root[key], information[key], edf * (1 - leverage) ** 2)
        blank = functools.partial(np.insert, obj=[0] * len(lacking), values=0, axis=0)
        root = jax.tree.map(blank, spread.root)
        root[key] = np.concatenate([lacking, spread.root[key]])
        spread = replace(spread, root=root, se=spread.se | {key: np.linalg.norm(root[key], axis=0)})
    return spread


def _shortfall(
    robust: Float[np.ndarray, "r k"], information: Float[np.ndarray, "s k"], edf: float
) -> Float[np.ndarray, "k k"]:
    """Rows that raise a root of the robust covariance to that floor."""
    _, sizes, axes = np.linalg.svd(information, full_matrices=False)
    kept = sizes > _ROUNDING * sizes[0]
    whitened = robust @ axes[kept].T / sizes[kept]
    effects, directions = np.linalg.eigh(whitened.T @ whitened)
    gains = np.sqrt(np.maximum(effects.sum() / edf - effects, 0))
    return (directions * gains).T @ (sizes[kept, None] * axes[kept])
