"""Smooths, the index and effects that vary: their bands, and the test that one is zero."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxsurv._compile.direct import directly
from jaxsurv._errors import DataError
from jaxsurv._formulas.encoder import FormulaTerm
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.terms.varying import Course
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.identification import lost_effects
from jaxsurv._results.significance import check_level, critical_value, joint_test
from jaxsurv._results.subjects import numbers, warn
from jaxsurv._text import listing

POINTS = 200
TESTED = "smooth", "varying"  # the kinds of curve that can be tested against zero
_SIMULATIONS = 10_000
_LEAST_EDF = 2.5


class Shape(NamedTuple):
    """A curve that is linear in its parameters: `basis @ params` at some values."""

    basis: np.ndarray
    params: np.ndarray
    root: np.ndarray | None
    bounded: bool  # whether every parameter has a finite standard error


def curved_terms(fit: Estimates) -> list[FormulaTerm]:
    return [term for term in fit.encoder.all_terms if term.kind in (*TESTED, "index")]


def edf(fit: Estimates, term: FormulaTerm) -> float:
    return float(fit.fitted.predictor[term.key].curve.edf)


def span(fit: Estimates, term: FormulaTerm) -> tuple[float, float]:
    """The least and greatest value of the term's variable in the data."""
    if term.kind not in ("index", "varying"):
        return fit.design.ranges[term.covariates[0]]
    with directly():
        low, high = fit.fitted.predictor[term.key].span
    return float(low), float(high)


def variable(fit: Estimates, term: FormulaTerm, rows: Rows) -> np.ndarray:
    """The term's variable, for each row or period that the term applies to."""
    if term.kind == "varying":
        return rows.times[~np.isnan(rows.times)]
    covariates = rows.periods[0]
    if term.kind != "index":
        values, *by = (covariates[name] for name in term.covariates)
        return values[by[0] != 0] if by else values
    return fit.params[term.key]["direction"] @ np.stack([covariates[k] for k in term.covariates])


def find(fit: Estimates, name: str) -> FormulaTerm:
    smooths = [t for t in fit.encoder.all_terms if t.kind == "smooth" and t.labels[0] == name]
    if len(smooths) > 1:
        raise DataError(
            f"{name!r} has several curves. Name one of {listing(t.name for t in smooths)}."
        )
    term = smooths[0] if smooths else fit.encoder.term(str(name))
    plain = term.kind == "linear" and term.labels == (term.name,) and len(term.columns) == 1
    if term.kind not in (*TESTED, "index") and not plain:
        raise DataError(
            f"{term.name!r} is not a curve of one variable. See fit.summary() for its "
            "coefficients, or fit.survival(times, table) for its groups."
        )
    return term


def effect(
    fit: Estimates,
    term: FormulaTerm,
    values: object,
    level: float,
    simultaneous: bool,
    reference: float | None = None,
) -> pd.DataFrame:
    low, high = span(fit, term)
    grid = np.linspace(low, high, POINTS)
    values = grid if values is None else numbers(values, "values")
    against = np.zeros(0) if reference is None else numbers(reference, "reference")
    if against.size > 1 or not np.isfinite(asked := np.append(values, against)).all():
        raise DataError("values must be finite, and reference one finite value.")
    if ((asked < low - 1e-9 * (high - low)) | (asked > high + 1e-9 * (high - low))).any():
        warn(f"The data reach from {low:.6g} to {high:.6g}; beyond, {term.name} is extrapolated.")
    origin = shape(fit, term, against).basis if against.size else 0
    curve = shape(fit, term, values)
    curve = curve._replace(basis=curve.basis - origin)
    if term.kind == "varying" and curve.root is not None:
        curve = curve._replace(
            root=np.vstack([curve.root, _bias_root(fit.fitted.predictor[term.key].curve)])
        )
    estimate, se = curve.basis @ curve.params, np.full(len(values), np.nan)
    multiple = critical_value(level, fit.df)
    if curve.root is not None:
        se = np.linalg.norm(curve.basis @ curve.root.T, axis=1)
        lost = np.full(len(asked), not curve.bounded)
        if term.kind == "varying" and not curve.bounded:
            frozen, width = (
                fit.fitted.predictor[term.key],
                np.ptp(fit.design.ranges[term.covariates[0]]),
            )
            with directly():
                lost = lost_effects(
                    frozen, curve.params, fit.need_errors().se[term.key], width, asked
                )
        se = np.where(np.isnan(se) | lost[: len(se)] | lost[len(se) :].any(), np.inf, se)
        if simultaneous and curve.bounded:
            slopes = curve.root @ (shape(fit, term, grid).basis - origin).T
            multiple = max(multiple, _largest_deviation(slopes, check_level(level), fit.df))
    ends = {"lower": estimate - multiple * se, "upper": estimate + multiple * se}
    frame = pd.DataFrame({"value": values, "estimate": estimate, "se": se, **ends})
    if (against.size or term.kind == "varying") and (ratio := ratio_name(fit, term)):
        with np.errstate(over="ignore"):
            frame[[ratio, "ratio_lower", "ratio_upper"]] = np.exp(frame[["estimate", *ends]])
    return frame


def ratio_name(fit: Estimates, term: FormulaTerm) -> str | None:
    """What the exponential of a difference in the term is called, if anything."""
    if term.kind == "varying" and fit.family == "odds":
        return None  # hazards add up over time, and odds do not
    return (wording := fit.wording(term.part)) and wording.ratio


def shape(fit: Estimates, term: FormulaTerm, values: np.ndarray) -> Shape:
    linear = "coef" if term.part is None else f"{term.part}~coef"

    def own(tree: PyTree) -> np.ndarray:
        if term.kind == "linear":
            return tree[linear][..., list(term.positions)]
        return tree[term.key]["curve"] if term.kind == "index" else tree[term.key]

    if term.kind == "linear":
        centre = fit.fitted.predictor[linear].moments.centre[term.positions[0]]
        basis = (values - centre)[:, None]
    else:
        units = np.eye(len(own(fit.params)))
        with directly():
            stack = {"curve": units} if term.kind == "index" else units
            basis = fit.fitted.predictor[term.key].effect(stack, values).T
    if fit.errors is None:
        return Shape(basis, own(fit.params), None, False)
    bounded = bool(np.isfinite(own(fit.errors.se)).all())
    return Shape(basis, own(fit.params), own(fit.errors.root), bounded)


def _bias_root(curve: Course) -> np.ndarray:
    """Rows that widen a root of the covariance to that of a curve with `_LEAST_EDF`.

    Tuning often flattens an effect that does change, and its own band would then be far too narrow.
    """
    covariance = np.asarray(curve.covariance)
    if not curve.tuned or not curve.edf < _LEAST_EDF or not np.isfinite(covariance).all():
        return covariance[:0]
    strength, (variances, directions) = (
        np.asarray(curve.strength),
        np.linalg.eigh(covariance[1:, 1:]),
    )
    information = np.maximum(1 / variances - strength, 0)
    weaker = strength * np.geomspace(1 - 1e-6, 1e-9, 400)
    edfs = 1 + np.sum(information / (information + weaker[:, None]), axis=1)
    chosen = np.interp(_LEAST_EDF, edfs, weaker)
    # Woodbury's identity, in the directions that the penalty and the data share.
    gains = (strength - chosen) / (variances * (information + chosen))
    return (covariance[:, 1:] @ directions * np.sqrt(gains)).T


def _largest_deviation(slopes: np.ndarray, level: float, df: float) -> float:
    """A quantile of the largest standardised error along the curve (Ruppert et al., 2003)."""
    se = np.linalg.norm(slopes, axis=0)
    _, sizes, shapes = np.linalg.svd(slopes[:, se > 0] / se[se > 0], full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    # Unlike a Generator's, this stream is the same in every release of NumPy.
    random = np.random.RandomState(0)
    shapes *= np.sign(shapes @ np.linspace(1, 2, shapes.shape[1]))[:, None]
    errors = (random.standard_normal((kept.sum(), _SIMULATIONS)).T * sizes[kept]) @ shapes[kept]
    largest = np.abs(errors).max(axis=1)
    if np.isfinite(df):
        largest /= np.sqrt(random.chisquare(df, _SIMULATIONS) / df)
    return float(np.quantile(largest, level))


def zero_test(fit: Estimates, term: FormulaTerm) -> dict[str, float]:
    """The Wald test of Wood (2013): the curve's leading components, as many as it really uses."""
    frozen = fit.fitted.predictor[term.key]
    knots, size = frozen.curve.knots, frozen.curve.size
    # The knots are quantiles, so these values are spread like the data.
    values = np.interp(np.linspace(0, len(knots) - 1, POINTS), np.arange(len(knots)), knots)
    if term.kind == "smooth":
        values = frozen.moments.centre[0] + frozen.moments.spread[0] * values
    curve = shape(fit, term, values)
    basis = curve.basis - curve.basis.mean(axis=0) * (term.kind == "smooth")
    rank = size if frozen.curve.strength is None else _rank(basis, edf(fit, term))
    if curve.root is None or not curve.bounded:
        return joint_test(np.nan, rank, fit.df)
    _, sizes, shapes = np.linalg.svd(curve.root @ curve.basis.T, full_matrices=False)
    if len(sizes) < rank or sizes[rank - 1] <= 1e-10 * sizes[0]:
        return joint_test(np.nan, rank, fit.df)
    components = shapes[:rank] @ (curve.basis @ curve.params) / sizes[:rank]
    return joint_test(float(components @ components), rank, fit.df)


def _rank(basis: np.ndarray, edf: float) -> int:
    """`trace(2 F - F F)`, rounded up, for the smoother F of this basis that has `edf`."""
    line, rest = basis[:, :1], basis[:, 1:]
    rest = rest - line @ (line.T @ rest) / np.sum(line**2)
    information = np.linalg.svd(rest, compute_uv=False) ** 2
    kept = information / (information + information[0] * np.geomspace(1e4, 1e-14, 400)[:, None])
    wide = 1 + np.interp(edf - 1, kept.sum(axis=1), (2 * kept - kept**2).sum(axis=1))
    return int(min(np.ceil(wide - 0.05), basis.shape[1]))


def curve_table(fit: Estimates) -> pd.DataFrame:
    """An index gets no test: if its curve is zero, it has no direction, and Wald's law fails."""
    rows = {}
    for term in curved_terms(fit):
        tested = term.kind in TESTED and fit.errors is not None
        rows[term.name] = {"edf": edf(fit, term), **(zero_test(fit, term) if tested else {})}
    return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("term")
