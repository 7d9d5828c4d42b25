"""From a formula's terms to the model of the array level."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._engine.parameters import constrain
from jaxsurv._errors import DataError
from jaxsurv._formulas import clusters
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.parsing import parse
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.causes import Causes
from jaxsurv._models.data import Data
from jaxsurv._models.frailty import Frailty
from jaxsurv._models.model import Model
from jaxsurv._models.terms.base import Term
from jaxsurv._models.terms.index import Index
from jaxsurv._models.terms.linear import Linear
from jaxsurv._models.terms.smooth import Smooth
from jaxsurv._models.terms.strata import Strata
from jaxsurv._models.terms.varying import Varying
from jaxsurv._text import label

FORMULA_TERMS = (Linear, Smooth, Index, Varying, Strata, Frailty, Causes)


def model_for(rows: Rows, bare: Model, own: tuple[Term, ...]) -> Model:
    """The family, baseline and response of `bare`, with the formula's terms under their keys."""
    if bare._is_regression:
        _check_for_regression(rows)
    _check_knots(rows)
    parts = {name: _terms(part) for name, part in rows.encoder.parts.items()}
    written = parse(rows.encoder.formula, rows.encoder.available).parts
    parts |= {name: [*parts[name], *own] for name in rows.encoder.curves if name not in written}
    shared = rows.encoder.parsed.frailty
    terms = [*_terms(rows.encoder), *own, *([Frailty(clusters.KEY, shared.law)] if shared else [])]
    terms += [Causes(*rows.encoder.causes)] if rows.encoder.causes else []  # type: ignore[list-item]
    model = Model(bare.family, bare.baseline, terms, response=bare.response, parts=parts)
    if "Intercept" in rows.encoder.coef_names and model.baseline is None:
        raise DataError("The name 'Intercept' is taken in this model. Rename that column.")
    return model


def _check_knots(rows: Rows) -> None:
    for term in rows.encoder.all_terms:
        if term.kind == "varying" and "knots" in term.options:
            first, last = 0 if rows.entry is None else rows.entry.min(), np.nanmax(rows.times)
            if outside := [knot for knot in term.options["knots"] if not first < knot < last]:
                raise DataError(
                    f"{term.name} has a knot at {label(outside[0])}, but follow-up runs from "
                    f"{label(first)} to {label(last)}. Keep its knots between those times."
                )


def _terms(encoder: Encoder) -> list[Term | Strata]:
    linear = [name for t in encoder.terms if t.kind == "linear" for name in t.covariates]
    terms: list[Term | Strata] = [Linear(*linear)] if linear else []
    for term in encoder.terms:
        if term.kind == "smooth":
            by = next(iter(term.covariates[1:]), None)
            terms.append(Smooth(term.key, by=by, **term.options))
        elif term.kind == "index":
            terms.append(Index(*term.covariates, name=term.key, **term.options))
        elif term.kind == "varying":
            terms.append(Varying(term.key, **term.options))
        elif term.kind == "strata":
            terms.append(Strata(term.key, len(term.labels)))
    return terms


def data_of(rows: Rows) -> Data:
    covariates = dict(rows.covariates)
    if shared := rows.encoder.parsed.frailty:
        covariates[clusters.KEY] = shared.clusters(rows.table)[1]
    rest = {"weights": rows.weights, "covariates": covariates, "changes": rows.changes}
    if rows.observed is not None:
        blank = np.full(rows.n, np.nan)
        rest["covariates"] = rows.observed.units | covariates | rows.observed.columns
        return Data(blank, blank, rows.entry, **rest)  # type: ignore[arg-type]
    rest |= rows.details
    if rows.onset is not None:
        width, left, entry = rows.onset.T
        rest |= {"origin": (0.0, width), "cause": rows.cause}
        return Data(left, rows.right, None if rows.entry is None else entry, **rest)  # type: ignore[arg-type]
    if rows.cause is not None:
        return Data(rows.left, rows.right, rows.entry, cause=rows.cause, **rest)  # type: ignore[arg-type]
    event = rows.right < np.inf
    if not not_current_status(rows).any() and rows.entry is None:
        return Data.current_status(np.where(event, rows.right, rows.left), event, **rest)  # type: ignore[arg-type]
    return Data(rows.left, rows.right, rows.entry, **rest)  # type: ignore[arg-type]


def start_of_time(model: Model) -> float:
    """Minus infinity for the linear model, whose thresholds may be negative; else 0."""
    family: Any = model.family
    return -np.inf if model._is_regression and not family.log_time else 0.0


def own_terms(terms: Term | Iterable[Term]) -> tuple[Term, ...]:
    given = (terms,) if isinstance(terms, Term | Strata | Frailty | Causes | str) else tuple(terms)
    for term in given:
        if not isinstance(term, Term) or isinstance(term, FORMULA_TERMS):
            raise TypeError(
                f"terms= takes your own instances of Term, or a Network; not "
                f"{type(term).__name__}. Write columns, s(), strata() and the like in the formula."
            )
    return given  # type: ignore[return-value]


def columns_read(terms: tuple[Term, ...]) -> tuple[str, ...]:
    """The covariates that terms ask for, found by tracing those that do not say."""
    names: list[str] = []

    class Asked(dict):
        def __missing__(self, name: str) -> Any:
            names.append(name)
            return jnp.arange(8.0)

    def evaluate(term: Term) -> Any:
        prepared = term.prepare(Asked(), jnp.ones(8))
        return prepared(constrain(prepared.start()), Asked())

    for term in terms:
        if (known := term._columns()) is None:
            jax.eval_shape(lambda term=term: evaluate(term))
        names += known or ()
    return tuple(dict.fromkeys(names))


def not_current_status(rows: Rows) -> np.ndarray:
    other = (rows.left > rows.origin) & np.isfinite(rows.right)
    other |= rows.onset is not None or "cutoff" in rows.details
    return other | (rows.entry is not None and rows.entry > 0)


def _check_for_regression(rows: Rows) -> None:
    if (other := not_current_status(rows)).any():
        raise DataError(
            f"The linear model takes only current-status rows, but {rows.table.rows(other)} are "
            "interval-censored, exact or truncated. Use model='aft', 'cox' or 'additive'."
        )
    thresholds = np.where(np.isinf(rows.right), rows.left, rows.right)
    if thresholds.min() == thresholds.max():
        raise DataError(
            "Every row has the same threshold, which leaves the linear model without a scale. "
            "Use model='probit' or 'odds'."
        )
