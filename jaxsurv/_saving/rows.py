"""The rows of a fit, for a file that is asked to hold them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._formulas import dates, models
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._formulas.own_response import observe
from jaxsurv._formulas.rows import Rows
from jaxsurv._models.changes import Changes, listed
from jaxsurv._models.model import Model
from jaxsurv._numerics.arrays import using
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.subjects import plain

_VECTORS = ("left", "right", "entry", "weights", "cluster")
_OPTIONAL = ("cause", "onset")


def pack(rows: Rows, model: Model | None) -> dict[str, Any]:
    """Of the user's table, only the row labels and the columns that the formula reads are kept."""
    labels = rows.table.row_labels
    response = rows.encoder.parsed.response
    read = (
        response.columns
        if response
        else (*rows.observed.columns, *rows.observed.units)
        if rows.observed
        else ()
    )
    names = dict.fromkeys((*read, *rows.encoder.columns, *rows.encoder.parsed.grouping))
    columns = {name: rows.table[name] for name in names}
    terms = () if model is None else model.terms
    return {
        **{name: getattr(rows, name) for name in _VECTORS},
        "changes": rows.changes,
        **{name: x for name in _OPTIONAL if (x := getattr(rows, name)) is not None},
        "covariates": rows.covariates,
        "labels": labels.to_numpy() if labels.dtype == np.int64 else list(map(str, labels)),
        "columns": {
            name: {"kind": column.kind, "values": column.values, "levels": column.levels}
            | ({"zones": dates.zone_names(column.zones)} if column.zones else {})
            for name, column in columns.items()
        },
        "baseline": model and model.baseline,
        "terms": tuple(t for t in terms if not isinstance(t, models.FORMULA_TERMS)),
        **({"response": model.response} if model and model.response else {}),
        **({"details": rows.details} if rows.details else {}),
    }


def unpack(stored: dict[str, Any], fit: Estimates) -> tuple[Rows, Model | None]:
    """The rows, and the model to refit them with. Nothing refits a linear regression."""
    vectors = {name: stored[name] for name in _VECTORS} | {k: stored.get(k) for k in _OPTIONAL}
    arrays = [*stored["covariates"].values(), *(x for x in vectors.values() if x is not None)]
    arrays += (details := stored.get("details", {})).values()
    if any(len(x) != fit.design.n for x in (*arrays, vectors["left"], stored["labels"])):  # type: ignore[arg-type]
        raise ValueError("its rows differ in number")
    columns = {name: plain(_column(name, column)) for name, column in stored["columns"].items()}
    table, response = Table(pd.DataFrame(columns, index=stored["labels"])), stored.get("response")
    with using(np):  # an older file holds the periods padded
        covariates, changes = listed(stored["covariates"], stored["changes"])
    if changes is not None:
        _check_changes(changes, fit.design.n)
    rows = Rows(
        table=table,
        observed=response and observe(response, table),
        encoder=fit.encoder,
        covariates=covariates,  # type: ignore[arg-type]
        changes=changes,
        dropped=np.zeros(0, dtype=np.intp),
        weightless=0,
        origin=-np.inf if fit.family == "linear" else 0.0,
        notes=(),
        details=details,
        **vectors,  # type: ignore[arg-type]
    )
    if fit.is_regression:
        return rows, None
    family = fit.fitted.family if fit.baseline != "step" else fit.fitted._link
    if response is not None and fit.encoder.curves:
        family = {curve.place.name: curve.family for curve in fit.fitted.each}
    return rows, models.model_for(
        rows, Model(family, stored["baseline"], response=response), stored["terms"]
    )


def _check_changes(changes: Changes, subjects: int) -> None:
    shapes = {x.shape for x in (changes.owner, changes.time, *changes.values.values())}
    if len(shapes) > 1 or (np.diff(changes.owner, prepend=0, append=subjects - 1) < 0).any():
        raise ValueError("its periods do not match its rows")


def _column(name: str, stored: dict[str, Any]) -> Column:
    zones = dates.named_zones(stored.get("zones", ()))
    return Column(name, stored["kind"], stored["values"], stored["levels"], zones=zones)
