"""Wald tests of terms, and contrasts of coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._formulas.encoder import FormulaTerm
from jaxsurv._results import coefficients
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.predictions import effects
from jaxsurv._results.significance import joint_test
from jaxsurv._text import label, listing


def covariance(fit: Estimates) -> pd.DataFrame:
    """A coefficient without a finite standard error has that on the diagonal, and NaN off it."""
    bad = ~np.isfinite(fit.se)
    matrix = np.where(bad | bad[:, None], np.nan, fit.root.T @ fit.root)
    matrix[bad, bad] = fit.se[bad]
    names = coefficients.index(fit.names)
    return pd.DataFrame(matrix, names, names.rename(None))


def coefficient_names(fit: Estimates, names: tuple[str, ...]) -> list[str]:
    """The name of a linear term stands for all of its coefficients."""
    terms = {t.name: t.labels for t in fit.encoder.all_terms if t.kind in ("linear", "index")}
    found = [
        x for name in names for x in ((name,) if name in fit.names else terms.get(name, [name]))
    ]
    if found:
        contrast_matrix(fit, found)
    return found


def contrast(fit: Estimates, weights: Any, level: float) -> pd.DataFrame:
    matrix = contrast_matrix(fit, weights)
    bounded = ~np.any((matrix != 0) & ~np.isfinite(fit.se), axis=1)
    se = np.where(bounded, np.linalg.norm(_root(fit) @ matrix.T, axis=0), np.inf)
    names = tuple(_describe(fit, row) for row in matrix)
    linear = np.count_nonzero(matrix[:, ~np.isin(fit.names, fit.encoder.coef_names)], axis=1) == 0
    return coefficients.wald_table(fit, names, matrix @ fit.coef, se, level, linear)


def wald_tests(fit: Estimates, hypotheses: tuple[Any, ...], value: Any) -> pd.DataFrame:
    fit.need_errors()
    if not hypotheses:
        hypotheses = tuple(
            t.name for t in fit.encoder.all_terms if t.kind in ("linear", *effects.TESTED)
        )
    rows = {}
    for hypothesis in hypotheses:
        if isinstance(hypothesis, str) and hypothesis not in fit.names:
            term = testable(fit, hypothesis)
            if term.kind in effects.TESTED:
                if np.any(value):
                    raise ValueError(f"{term.name} can be tested only against zero.")
                rows[term.name] = effects.zero_test(fit, term)
                continue
            name, matrix = term.name, contrast_matrix(fit, list(term.labels))
        elif isinstance(hypothesis, list | tuple) and all(isinstance(x, str) for x in hypothesis):
            name = ", ".join(hypothesis)
            matrix = contrast_matrix(fit, coefficient_names(fit, tuple(hypothesis)))
        else:
            matrix = contrast_matrix(fit, hypothesis)
            name = ", ".join(_describe(fit, row) for row in matrix)
        rows[name] = _wald(fit, matrix, value)
    return test_frame(rows)


def test_frame(rows: dict[str, dict[str, float]]) -> pd.DataFrame:
    if not rows:
        return pd.DataFrame(
            columns=["statistic", "df", "p"], index=coefficients.index(()), dtype=float
        )
    return pd.DataFrame(list(rows.values()), index=coefficients.index(list(rows)))


def testable(fit: Estimates, name: str) -> FormulaTerm:
    term = fit.encoder.term(name)
    if term.kind == "index":
        raise ValueError(
            "There is no test that an index is zero, since it would then have no direction. "
            "Compare fits with and without it by jaxsurv.compare, or test a loading by its name."
        )
    if term.kind == "strata":
        raise ValueError(
            f"{term.name} has no coefficients. Fit the model without it, and pass that fit to "
            "likelihood_ratio_test."
        )
    return term


def contrast_matrix(fit: Estimates, given: Any) -> np.ndarray:
    """One row for each combination: a name, weights by name, or a weight for every coefficient."""
    if isinstance(given, pd.DataFrame):
        given = [row for _, row in given.fillna(0).iterrows()]
    several = isinstance(given, list | tuple | np.ndarray) and any(
        not isinstance(item, int | float | np.number) for item in given
    )
    matrix = np.array([_contrast_row(fit, item) for item in (given if several else [given])])
    if not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
        raise DataError("A contrast needs finite weights that are not all zero.")
    return matrix


def _contrast_row(fit: Estimates, given: Any) -> np.ndarray:
    given = {given: 1.0} if isinstance(given, str) else given
    if isinstance(given, Mapping | pd.Series):
        weights = dict(given)
        if unknown := [name for name in weights if name not in fit.names]:
            raise DataError(
                f"There is no coefficient {listing(unknown)}. The coefficients are "
                f"{listing(fit.names, 20) or 'none'}."
            )
        given = [weights.get(name, 0) for name in fit.names]
    row = np.asarray(given, dtype=float)
    if row.shape != (len(fit.names),):
        raise DataError(
            f"A contrast has a weight for each of the {len(fit.names)} coefficients, or is a dict "
            "of weights by name, such as {'arm[T.b]': 1, 'arm[T.c]': -1}."
        )
    return row


def _describe(fit: Estimates, row: np.ndarray) -> str:
    parts = [
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else label(abs(w)) + ' * '}{name}"
        for name, w in sorted(zip(fit.names, row, strict=True), key=lambda pair: pair[1] < 0)
        if w
    ]
    return " ".join(parts).removeprefix("+ ")


def _root(fit: Estimates) -> np.ndarray:
    return np.where(np.isfinite(fit.se), fit.root, 0)


def _wald(fit: Estimates, matrix: np.ndarray, value: Any) -> dict[str, float]:
    if np.ndim(value) > 1 or np.size(value) not in (1, len(matrix)):
        raise ValueError(f"value is one number, or one for each of the {len(matrix)} combinations.")
    if np.any((matrix != 0) & ~np.isfinite(fit.se)):
        return joint_test(np.nan, len(matrix), fit.df)
    return quadratic_test(matrix @ fit.coef - value, _root(fit) @ matrix.T, fit.df, matrix * fit.se)


def quadratic_test(
    estimate: np.ndarray, root: np.ndarray, df: float, design: np.ndarray | None = None
) -> dict[str, float]:
    """Tests that a vector with covariance `root.T @ root` has mean zero.

    Rows of `design` that repeat others count once. If the covariance has a lower rank than that,
    as it has with too few clusters or draws, there is no test.
    """
    rank = len(estimate)
    if design is not None:
        design = np.nan_to_num(design)
        lengths = np.linalg.norm(design, axis=1, keepdims=True)
        rank = int(np.linalg.matrix_rank(design / np.where(lengths > 0, lengths, 1)))
    se = np.linalg.norm(root, axis=0)
    if not (np.isfinite(se) & (se > 0)).all():
        return joint_test(np.nan, rank, df)
    _, sizes, axes = np.linalg.svd(root / se, full_matrices=False)
    if len(sizes) < rank or sizes[rank - 1] < 1e-7 * sizes[0]:
        return joint_test(np.nan, rank, df)
    return joint_test(float(np.sum((axes[:rank] @ (estimate / se) / sizes[:rank]) ** 2)), rank, df)
