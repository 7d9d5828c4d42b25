"""Refuses covariates whose effects no response could tell apart."""

from collections.abc import Sequence

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.encoder import Encoder, FormulaTerm
from jaxsurv._text import label, listing, plural

# The share of a column's variance that must be its own. Rounding leaves about 1e-15.
_OWN_VARIANCE = 1e-11
_CUBIC = 4
_EMPTY_CELL = "Merge levels or drop the interaction."


def check_design(encoder: Encoder, covariates: dict[str, np.ndarray]) -> None:
    """Raises for a constant or collinear column, or a curve of a column with too few values.

    Each part is checked alone: it has its own intercept, and no strata.
    """
    for predictor in (encoder, *encoder.parts.values()):
        _check_predictor(predictor, covariates)


def _check_predictor(encoder: Encoder, covariates: dict[str, np.ndarray]) -> None:
    named: dict[str, list[tuple[str, np.ndarray]]] = {
        "linear": [],
        "smooth": [],
        "index": [],
        "varying": [],
    }
    for term in encoder.terms:
        if term.kind in named:
            labels = (term.name,) if term.kind == "smooth" else term.labels
            named[term.kind] += zip(labels, (covariates[k] for k in term.covariates), strict=False)
        if term.kind == "smooth":
            _check_smooth(term, covariates[term.covariates[0]])
    # A smooth, like an effect that varies, spans the straight line in its column.
    additive, index = named["linear"] + named["smooth"] + named["varying"], named["index"]
    if not additive and not index:
        return
    names, columns = zip(*additive, *index, strict=True)
    gram = _correlations(names, columns, covariates["strata"] if encoder.strata else None)
    split = len(additive)
    for part in (slice(split), slice(split, None)):
        _check_rank(names[part], gram[part, part], len(columns[0]))
    if additive and index:
        across = gram[:split, split:]
        own = np.diag(gram)[split:] - np.sum(
            across * np.linalg.solve(gram[:split, :split], across), 0
        )
        if (own < _OWN_VARIANCE).all():
            raise DataError(
                f"Every column of the {encoder.prefix}index is also in another term, so the slope "
                "of its curve is not identified. "
                "Take at least one of them out of the other terms."
            )


def _check_smooth(term: FormulaTerm, values: np.ndarray) -> None:
    needed = _CUBIC if term.options.get("penalty") else term.options.get("df", _CUBIC)
    if len(np.unique(values[: 8 * needed])) >= needed:
        return
    if (found := len(np.unique(values))) < needed:
        name = term.labels[0]
        remedy = f"Set df={found} or less." if found >= _CUBIC else "Make it linear, or use C()."
        raise DataError(
            f"{name!r} has only {plural(found, 'distinct value')}, and {term.name} needs "
            f"{needed}. {remedy}"
        )


def _correlations(
    names: Sequence[str], columns: Sequence[np.ndarray], strata: np.ndarray | None
) -> np.ndarray:
    """The correlations that are left once each stratum's baseline has taken its mean."""
    centred = np.empty((len(columns), len(columns[0])))
    for name, column, row in zip(names, columns, centred, strict=True):
        low, high = column.min(), column.max()
        if high - low <= 4 * np.spacing(max(high, -low)):
            remedy = _EMPTY_CELL if low == 0 and ":" in name else "Take it out of the formula."
            raise DataError(f"{name!r} is constant: every row is {label(low)}. {remedy}")
        np.subtract(column, column.mean(), out=row)
        row /= high - low
        if strata is not None:
            total = row @ row
            row -= (np.bincount(strata, row) / np.maximum(np.bincount(strata), 1))[strata]
            if row @ row < _OWN_VARIANCE * total:
                raise DataError(
                    f"{name!r} is constant within each stratum, so the baselines hold its effect. "
                    "Take it out of the formula, or out of strata()."
                )
    gram = centred @ centred.T
    scale = np.sqrt(np.diag(gram))
    return gram / scale / scale[:, None]


def _check_rank(names: Sequence[str], gram: np.ndarray, rows: int) -> None:
    root = np.zeros_like(gram)
    for k, name in enumerate(names):
        rest = gram[k:, k] - root[k:, :k] @ root[k, :k]
        if rest[0] < _OWN_VARIANCE:
            shares = np.abs(np.linalg.solve(root[:k, :k].T, root[k, :k]))
            others = [names[j] for j in np.flatnonzero(shares > 1e-5 * shares.max()).tolist()]
            # A formula cannot take out one level's column.
            crossed = ":" in name and "]" in name
            raise DataError(
                f"{name!r} is collinear with {listing(others)}: in these {plural(rows, 'row')} it "
                "is a linear function of them, so their effects cannot be told apart. "
                + (_EMPTY_CELL if crossed else "Take one of them out of the formula.")
            )
        root[k:, k] = rest / np.sqrt(rest[0])
