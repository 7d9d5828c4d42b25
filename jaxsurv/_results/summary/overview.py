"""What goes into a summary."""

import re

import jax
import numpy as np
import pandas as pd

from jaxsurv._engine.solution import Status
from jaxsurv._results import coefficients
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.predictions import effects, frailties, groups
from jaxsurv._results.summary.tables import Summary
from jaxsurv._text import label, plural

_KINDS = {
    "exact": "exact",
    "left": "left-censored",
    "interval": "interval-censored",
    "right": "right-censored",
}
_METHODS = {
    "information": "observed information",
    "sandwich": "sandwich",
    "profile": "profile likelihood",
}
_SCALES = {"identity": "its own scale", "log": "the log scale", "logit": "the logit scale"}


def summarise(fit: Estimates, source: FittedData, level: float) -> Summary:
    facts = {"Formula": " ".join(fit.encoder.formula.split()), "Rows": _rows(fit)}
    if fit.encoder.causes:
        facts["Causes"] = f"{', '.join(fit.encoder.causes)}; effects are on each one's own hazard"
    elif fit.encoder.curves:
        facts["Curves"] = ", ".join(fit.encoder.curves)
    if references := _references(fit):
        facts["Reference"] = "; ".join(references)
    if fit.encoder.strata:
        own = "curve" if groups.estimator_name(fit) else "baseline"
        facts["Strata"] = f"{len(fit.encoder.strata)}, each with its own {own}"
    if tuned := fit.tuned_baselines.values():
        most = sum(each.strengths.size + 2 * len(each.strengths) for each in tuned)
        facts["Baseline"] = f"{sum(each.edf for each in tuned):.1f} effective df, of {most}"
    facts["Log-likelihood"] = f"{fit.loglik:z.3f}"
    if (dof := parameter_count(fit)) > 0:
        aic, bic = criteria(fit)
        count = f"{dof:.4g} df" + " besides the baseline" * (fit.baseline == "step")
        facts["Log-likelihood"] += f" on {count}; AIC {aic:.2f}, BIC {bic:.2f}"
    facts["Standard errors"] = _errors(fit)
    facts["Status"] = _status(fit.status)
    notes = [*frailties.notes(fit), *fit.notes]
    notes[:0] = [
        f"Coefficients of {each.name} are on {_SCALES[each.link]}."
        for each in getattr(fit.fitted, "further", ())
        if each.name in fit.encoder.parts
    ]
    if fit.names and (meaning := fit.fitted._wording.meaning):
        notes.insert(0, meaning)
    if fit.encoder.loading_names:
        notes.append("Loadings have unit length; their effect is the curve fit.effect('index').")
    if fit.baseline == "step" and fit.errors is not None:
        notes.append(f"Survival curves have {fit.fitted._band_method} bands.")
    columns = groups.columns(fit, source, level)
    if any(np.isinf(x).any() for x in columns.values()):
        notes.append("NR: not reached within follow-up.")
    if "median" in columns and "lower" not in columns and fit.errors is not None:
        remedy = "fit.quantile gives them" if source.has_rows else "the rows were not saved"
        notes.append(f"The medians' intervals are found by refitting, and left out here: {remedy}.")
    warnings = list(fit.warnings)
    if fit.status == Status.NUISANCE_DIVERGES and not warnings:
        notes.append(fit.status.advice)
    table, curves = coefficients.table(fit, level), effects.curve_table(fit)
    return Summary(
        title(fit),
        facts,
        table,
        curves,
        tuple(notes),
        tuple(warnings),
        level,
        coefficients.parameters(fit, level),
        pd.DataFrame(columns, groups.names(fit) if columns else None),
    )


def title(fit: Estimates) -> str:
    name = groups.estimator_name(fit)
    return fit.title if name is None else f"{name} estimate"


def _references(fit: Estimates) -> list[str]:
    """The level that each category's coefficients are measured from, in every part."""
    found = (
        f"{factor.node.name} = {encoder.levels[factor.name][0]}"
        for encoder in (fit.encoder, *fit.encoder.parts.values())
        for term in encoder.parsed.factors
        for factor in term
        if factor.name in encoder.levels
        and any(
            re.search(rf"{re.escape(factor.node.name)}\)*\[T\.", name)
            for each in encoder.terms
            for name in each.labels
        )
    )
    return list(dict.fromkeys(found))


def parameter_count(fit: Estimates) -> float:
    """What AIC and BIC charge for; NaN where the estimate does not maximise a likelihood."""
    if fit.is_regression:
        return np.nan
    if fit.baseline != "step":
        return float(fit.fitted.dof)
    if not fit.fitted._has_own_bands:
        return 0.0
    # As in Cox's model, the jumps are profiled out: their number is random, and not a dimension.
    return float(fit.fitted.dof - fit.fitted._free_jumps)


def criteria(fit: Estimates) -> tuple[float, float]:
    dof = parameter_count(fit)
    return 2 * dof - 2 * fit.loglik, float(np.log(fit.design.total)) * dof - 2 * fit.loglik


def _rows(fit: Estimates) -> str:
    design = fit.design
    kinds = [f"{design.kinds[key]:,} {name}" for key, name in _KINDS.items() if design.kinds[key]]
    text = f"{design.n:,}: {', '.join(kinds)}".removesuffix(": ")
    if design.kinds["truncated"]:
        text += f"; {design.kinds['truncated']:,} left-truncated"
    if design.total != design.n:
        text += f"; total weight {label(float(f'{design.total:.10g}'))}"
    return text


def _errors(fit: Estimates) -> str:
    errors = fit.errors
    if errors is None:
        return "none"
    text = _METHODS.get(errors.method, errors.method)
    if errors.method == "information" and fit.baseline == "step":
        text = "profile information"
    if errors.method == "information" and fit.is_regression:
        text = "asymptotic formula"
    if errors.draws is None and np.isfinite(errors.df):
        text += f"; t on {errors.df:,.1f} df"
    if errors.draws is not None:
        count = len(jax.tree.leaves(errors.draws)[0])
        if errors.method == "jackknife":
            blocks = int(errors.df) + 1 + errors.failed
            text = f"jackknife, {blocks:,} blocks, {errors.failed:,} failed; t on {errors.df:g} df"
            text += "; centred at the estimate" * (errors.centre == "estimate")
        else:
            kind = "smooth" if fit.is_regression else "weighted"
            text = f"{kind} bootstrap, {count:,} draws, {errors.failed:,} failed"
    if fit.design.clusters is not None:
        text += f"; {plural(fit.design.clusters, 'cluster')}"
    return text


def _status(status: Status) -> str:
    if status == Status.NUISANCE_DIVERGES:
        return "converged, though part of the baseline or of a curve runs to infinity"
    return "converged" if status.converged else f"NOT CONVERGED ({status.name})"
