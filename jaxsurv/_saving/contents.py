"""What a saved fit holds, and the checks that a loaded one must pass."""

import copy
import functools
from os import PathLike
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsurv._engine.solution import Status
from jaxsurv._errors import DataError
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._models.baselines.monotone import MonotoneSpline
from jaxsurv._models.fitted import Fitted
from jaxsurv._models.model import MODELS
from jaxsurv._results import probe
from jaxsurv._results.estimates import DataDigest, DataShape, Errors, Estimates
from jaxsurv._results.evaluation import Evaluator
from jaxsurv._results.fitted_data import FittedData, Fitter
from jaxsurv._results.predictions import groups
from jaxsurv._results.spans import Spans
from jaxsurv._results.subjects import Subjects
from jaxsurv._saving import archive, rows, tags
from jaxsurv._saving.trees import MissingPart, Reader, Writer


def save(path: str | PathLike, fit: Estimates, source: FittedData, with_rows: bool) -> None:
    source.check_code()
    arrays = archive.Arrays()
    write, design, errors = Writer(arrays), fit.design, fit.errors
    document = {
        "formula": fit.encoder.to_json(),
        "family": fit.family,
        "baseline": fit.baseline,
        "title": fit.title,
        "status": fit.status.name,
        "loglik": write(fit.loglik),
        "notes": list(fit.notes),
        "warnings": list(fit.warnings),
        "data": {
            "rows": design.n,
            "weight": design.total,
            "kinds": design.kinds,
            "clusters": design.clusters,
            "start": write(design.start),
            "first": design.first,
            "last": design.last,
            "covariates": {k: [*ends, design.means[k]] for k, ends in design.ranges.items()},
            "digest": source.fingerprint.intervals,
        }
        | ({"spans": np.array(design.spans).tolist()} if design.spans.differ else {})
        | ({"columns": source.fingerprint.columns} if source.fingerprint.columns else {}),
        "curves": write(fit.fitted),
        "params": write(fit.params),
        "errors": errors
        and {
            "method": errors.method,
            "se": write(errors.se),
            "root": write(errors.root),
            "draws": write(errors.draws),
            "failed": errors.failed,
            "df": write(errors.df),
        }
        | ({} if errors.centre == "mean" else {"centre": errors.centre}),
        "probe": write(probe.of_curves(fit) if write.own else None),
        "rows": None,
    }
    if with_rows:
        kept = source.need_rows("Saving with rows=True")
        document["rows"] = write(rows.pack(kept, source.model))
    elif source.has_rows or source.groups:
        table = groups.columns(fit, source, groups.SAVED_LEVEL)
        document |= {"groups": write(table)} if table else {}
    archive.write(Path(path).expanduser(), document, arrays)


def load(path: str | PathLike, own: list[object], fitter: Fitter) -> tuple[Estimates, FittedData]:
    """`own` holds the user's objects, and `fitter` can fit the saved rows again."""
    file = Path(path).expanduser()
    document, arrays = archive.read(file)
    read = Reader(arrays, own)
    try:
        fit = _estimates(document, read)
        _check(fit)
        kept, model = None, None
        if document["rows"] is not None:
            kept, model = rows.unpack(read(document["rows"]), fit)
        digest = DataDigest(
            str(document["data"]["digest"]), str(document["data"].get("columns", ""))
        )
        tables, now = (
            _groups(read(document.get("groups")), fit),
            probe.CodeProbe.of(fit, kept, model),
        )
        source = FittedData(kept, model, fitter, None, digest, tables, now)
        if now and not probe.agree(now.curves, read(document["probe"])):
            raise MissingPart(
                "The family, link, baseline or term that was passed does not give the curves of "
                "the saved fit. Pass the one that the model was fitted with."
            )
    except MissingPart as error:
        raise DataError(str(error)) from None
    except Exception as error:
        raise archive.damaged(file, error) from error
    return fit, source


def _estimates(document: dict[str, Any], read: Reader) -> Estimates:
    data, stored = document["data"], document["errors"]
    covariates = {name: tuple(map(float, x)) for name, x in data["covariates"].items()}
    kinds = ("exact", "left", "interval", "right", "truncated")
    # A file without a span for each stratum gives them all the whole one.
    whole = np.array([[read(data["start"])], [data["first"]], [data["last"]]], dtype=float)
    shape = 3, max(len(document["formula"]["strata"]), 1)
    spans = np.broadcast_to(np.array(data.get("spans", whole), dtype=float), shape)
    design = DataShape(
        n=int(data["rows"]),
        total=float(data["weight"]),
        kinds={kind: int(data["kinds"][kind]) for kind in kinds},
        clusters=None if data["clusters"] is None else int(data["clusters"]),
        spans=Spans(*spans),
        ranges={name: (low, high) for name, (low, high, _) in covariates.items()},
        means={name: mean for name, (_, _, mean) in covariates.items()},
    )
    fitted = read(document["curves"])
    if not isinstance(fitted, Fitted):
        raise ValueError("it has no curves")
    # The parameters of a user's term may hold functions, which its starting values have too.
    parts: dict[str, Any] = {term.name: term for term in fitted.predictor.terms}
    parts |= {key: x for curve in fitted.each for key, x in curve.baselines.items()}
    own = {k: x for k, x in parts.items() if not tags.by_class(type(getattr(x, "term", x)))}
    starts = {key: part.start() for key, part in own.items()}
    errors = stored and Errors(
        method=str(stored["method"]),
        se=read(stored["se"], starts),
        root=read(stored["root"], starts),
        draws=read(stored["draws"], starts),
        failed=int(stored["failed"]),
        df=float(read(stored["df"])),
        centre=str(stored.get("centre", "mean")),
    )
    return Estimates(
        encoder=Encoder.from_json(document["formula"]),
        family=str(document["family"]),
        title=str(document["title"]),
        baseline=str(document["baseline"]),
        fitted=fitted,
        params=read(document["params"], starts),
        loglik=float(read(document["loglik"])),
        status=Status[document["status"]],
        errors=errors,
        measure=functools.partial(copy.copy, design),
        notes=tuple(map(str, document["notes"])),
        warnings=tuple(map(str, document["warnings"])),
    )


def _groups(stored: groups.Columns | None, fit: Estimates) -> dict[float, groups.Columns]:
    if stored and any(x.shape != (len(groups.names(fit)),) for x in stored.values()):
        raise ValueError("its groups do not match its strata")
    return {groups.SAVED_LEVEL: stored} if stored else {}


def _check(fit: Estimates) -> None:
    """That the parts fit together, so that no later call can fail obscurely or run away."""
    fitted, encoder = fit.fitted, fit.encoder
    found: Any = type(fitted)
    kind = "step-curves" if fit.baseline == "step" else "smooth-curves"
    kind = "named-curves" if encoder.curves else kind
    kind = "path-curves" if fit.baseline == "step" and fitted._follows_paths else kind
    kind = kind if fitted._has_own_bands else "mass-curves"
    kind = "regression-curves" if fit.is_regression else kind
    name = fit.family.removeprefix("cure:")
    if name not in (*MODELS, "link", "own", "several") or found is not tags.by_tag(kind).kind:
        raise ValueError("its model is unknown")
    if fitted.each and encoder.curves != tuple(filter(None, (x.place.name for x in fitted.each))):
        raise ValueError("its curves do not match its formula")
    strata = getattr(fitted, "strata", None)
    if (0 if strata is None else strata.levels) != len(encoder.strata):
        raise ValueError("its strata do not match its formula")
    splines = (x.baseline for x in fitted.each if isinstance(x.baseline, MonotoneSpline))
    if any(spline.degree not in (1, 2, 3) for spline in splines):
        raise ValueError("its baseline has no valid degree")
    names = {name for term in encoder.all_terms for name in term.covariates} | set(encoder.extra)
    if fit.coef.shape != (len(fit.names),) or names != set(fit.design.ranges):
        raise ValueError("its coefficients do not match its formula")
    if fit.errors is not None:
        _check_errors(fit.errors, eqx.filter(fit.params, eqx.is_array))
    for term in encoder.all_terms:
        if term.kind in ("smooth", "index", "varying"):
            float(fitted.predictor[term.key].curve.edf)
    float(fitted.dof)
    subject = Subjects.made_up(dict.fromkeys(names, np.zeros(1)))
    for each in fit.apart:
        Evaluator(each, None).log_survival(subject, np.ones(1))


def _check_errors(errors: Errors, params: Any) -> None:
    shapes = jax.tree.map(np.shape, params)
    if jax.tree.map(np.shape, errors.se) != shapes:
        raise ValueError("its standard errors do not match its parameters")
    for stack in filter(None, (errors.root, errors.draws)):
        depths = {len(x) for x in jax.tree.leaves(stack)}
        if len(depths) != 1 or jax.tree.map(lambda x: x.shape[1:], stack) != shapes:
            raise ValueError("its covariance does not match its parameters")
