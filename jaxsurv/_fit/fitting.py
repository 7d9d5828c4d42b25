"""The path of a fit: rows are checked, the model is solved, and the result is judged."""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsurv._compile.direct import directly, to_numpy
from jaxsurv._engine.progress import progress_bar
from jaxsurv._engine.solution import Solution, Status
from jaxsurv._engine.uncertainty import Uncertainty, resolve, uncertainty
from jaxsurv._errors import DataError
from jaxsurv._fit.acceleration_check import unaccelerated
from jaxsurv._fit.baseline_check import rejections
from jaxsurv._fit.baseline_size import chosen_by_bic, reduced, self_tuned
from jaxsurv._formulas import models
from jaxsurv._formulas.columns import Column
from jaxsurv._formulas.rows import Rows
from jaxsurv._formulas.sample import TableSample, encode, usable
from jaxsurv._models.data import Data
from jaxsurv._models.model import Model
from jaxsurv._results.checks.fit_warnings import judge
from jaxsurv._results.checks.own_code import check_own_code
from jaxsurv._results.record import FitRecord

if TYPE_CHECKING:
    from jaxsurv._engine.descent import Descent


@dataclass(frozen=True)
class Request:
    """The arguments of `fit` that are not about the table."""

    formula: str
    model: Any
    baseline: Any
    terms: Any
    se: Any
    missing: str
    seed: int
    solver: "Descent | None"
    progress: bool | None


def fit_record(request: Request, sample: TableSample) -> FitRecord:
    """Checks, fits and judges."""
    request = replace(request, terms=models.own_terms(request.terms))
    bare = Model(request.model, request.baseline, response=sample.response)
    if request.se is not None:
        resolve(request.se, "information", sample.cluster is not None)
    extra = models.columns_read(request.terms)
    sample = usable(sample, request.formula, extra, request.missing)
    rows = encode(sample, request.formula, extra, models.start_of_time(bare))
    is_open = request.model == "aft" and bare.baseline is None
    if is_open and (rows.encoder.parts or rows.details or models.not_current_status(rows).any()):
        bare = Model("aft", "spline")
    if request.solver is None:
        bare = self_tuned(bare)
    model, notes = chosen_by_bic(rows, models.model_for(rows, bare, request.terms))
    record = _fit_model(rows, model, request, sample)
    fitted = rows, model, record.data, record.solution
    with directly():
        cautions = [] if request.solver else rejections(*fitted) or unaccelerated(*fitted)
    return replace(record, notes=(*notes, *record.notes), warnings=(*record.warnings, *cautions))


def fit_rows(rows: Rows, model: Model) -> FitRecord:
    """The record of an earlier fit, made again from its rows, without standard errors."""
    own = tuple(term for term in model.terms if not isinstance(term, models.FORMULA_TERMS))
    parts = rows.encoder.formula, model.family, model.baseline, own
    weights = Column("weights", "number", rows.weights)
    cluster = None if rows.cluster is None else Column("cluster", "number", rows.cluster * 1.0)
    sample = TableSample(
        rows.table, weights, cluster, None, None, rows.dropped, rows.weightless, model.response
    )
    request = Request(*parts, None, "error", 0, None, None)
    return _fit_model(rows, model, request, sample if rows.changes is None else None)


def _fit_model(rows: Rows, model: Model, request: Request, sample: TableSample | None) -> FitRecord:
    model, notes, idle = reduced(rows, model)
    data, cluster = models.data_of(rows), rows.cluster
    with directly():
        model, solution = _solve(model.adapt(data), data, request.solver)
        if idle:
            fitted = replace(solution.fitted, dof=solution.fitted.dof - idle)
            solution = replace(solution, fitted=fitted)
        check_own_code(rows, model, solution)
        method, spread = _uncertainty(solution, cluster, request)
        solution, spread = to_numpy((solution, spread))
        diagnostics = judge(rows, model, data, solution, spread, method)
    return FitRecord(
        rows=rows,
        model=model,
        data=data,
        cluster=cluster,
        solution=solution,
        uncertainty=diagnostics.uncertainty,
        se=method,
        seed=request.seed,
        unidentified=diagnostics.unidentified,
        notes=(*notes, *diagnostics.notes),
        warnings=diagnostics.warnings,
        refit=functools.partial(_refit, replace(request, missing="error"), sample),
    )


def _refit(request: Request, sample: TableSample | None, **changes: Any) -> FitRecord:
    if sample is None:
        raise ValueError("This needs the long table, which was not saved. Fit the model again.")
    return fit_record(replace(request, **changes), sample)


def _solve(model: Model, data: Data, solver: "Descent | None") -> tuple[Model, Solution]:
    solution = model.fit(data, solver=solver)
    status = Status(int(np.asarray(solution.status)))
    if status in (Status.INVALID_DATA, Status.NO_EVENTS, Status.COLLINEAR):
        raise DataError(status.advice)
    return model, solution


def _uncertainty(
    solution: Solution, cluster: np.ndarray | None, request: Request
) -> tuple[Any, Uncertainty | None]:
    if request.se is None:
        return None, None
    method = resolve(request.se, solution._problem.default_method, cluster is not None)
    if method in ("information", "sandwich"):
        return method, uncertainty(solution, method, cluster=cluster)
    name = method if isinstance(method, str) else type(method).__name__
    key = jax.random.key(request.seed)
    with progress_bar(name.title(), show=request.progress) as update:
        return method, uncertainty(solution, method, key=key, cluster=cluster, progress=update)
