"""Fits side by side: AIC and BIC, and the likelihood ratio of nested ones."""

import functools
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxsurv._compile.direct import directly, to_numpy
from jaxsurv._engine.solution import Status
from jaxsurv._formulas.encoder import FormulaTerm
from jaxsurv._likelihood.form import Place
from jaxsurv._models.baselines.base import Baseline
from jaxsurv._models.baselines.splines import DEFAULT_DF, Spline
from jaxsurv._models.families.base import Family, accelerates
from jaxsurv._models.families.links import Link
from jaxsurv._models.responses.base import Response
from jaxsurv._models.terms.base import Term
from jaxsurv._results import probe
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.hypotheses import likelihood, wald
from jaxsurv._results.significance import boundary_test, joint_test
from jaxsurv._results.subjects import warn
from jaxsurv._results.summary import overview
from jaxsurv._text import listing


class Compared(NamedTuple):
    estimates: Estimates
    data: FittedData


def criteria_table(fits: dict[str, Compared]) -> pd.DataFrame:
    check_comparable(fits)
    rows = [
        (fit.loglik, overview.parameter_count(fit), *overview.criteria(fit))
        for fit, _ in fits.values()
    ]
    index = pd.Index(list(fits), dtype=object, name="fit")
    table = pd.DataFrame(rows, index, columns=["loglik", "df", "aic", "bic"])
    for name in ("aic", "bic"):
        table[f"delta_{name}"] = table[name] - table[name].min()
    return table.sort_values("aic", kind="stable")


def check_comparable(fits: dict[str, Compared]) -> None:
    first, *rest = fits
    for name, fit in fits.items():
        if fit.estimates.is_regression:
            raise ValueError(
                f"{name!r} is a linear regression, which does not maximise a regular likelihood, "
                "so it is not comparable by AIC, BIC or a likelihood ratio."
            )
        if fit.estimates.status > Status.DIVERGES:
            raise ValueError(
                f"{name!r} did not converge, so it is not comparable. {fit.estimates.status.advice}"
            )
    for name in rest:
        one, other = fits[first], fits[name]
        pair = f"{first!r} and {name!r} are not comparable"
        if not one.data.fingerprint.matches(other.data.fingerprint):
            totals = one.estimates.design.total, other.estimates.design.total
            detail = "{:,.10g} and {:,.10g} rows".format(*totals)
            detail = detail if totals[0] != totals[1] else "different times, events or weights"
            raise ValueError(
                f"{pair}: they were fitted to different data ({detail}). Use the same rows, "
                "response and time units; with missing='drop', drop incomplete rows first."
            )
        if {_is_density(one), _is_density(other)} >= {True, False}:
            raise ValueError(
                f"{pair}: one's response reads the hazard, so its likelihood is a density, and the "
                "other's is a probability. Give both the same response."
            )
        if (one.estimates.baseline == "step") != (other.estimates.baseline == "step"):
            raise ValueError(
                f"{pair}: a step baseline's likelihood is not on the scale of a smooth one's, and "
                "its jumps are not ordinary parameters. Give both the same kind of baseline."
            )
        if one.estimates.baseline == "step" and _strata(one) != _strata(other):
            raise ValueError(
                f"{pair}: their strata differ, and a step baseline has no fixed number of "
                "parameters. Use baseline='spline' to choose the strata."
            )


def _is_density(fit: Compared) -> bool | None:
    """None for an own response that was saved without its rows."""
    if fit.data.fingerprint.intervals:
        return fit.estimates.design.kinds["exact"] > 0
    found = probe.sensitivities(fit.data.rows, fit.data.model)
    return None if found is None else found.is_density


def _strata(fit: Compared) -> set[str]:
    terms = fit.estimates.encoder.terms
    return {column for term in terms if term.kind == "strata" for column in term.columns}


def nested_test(one: Compared, other: Compared) -> pd.DataFrame:
    """The likelihood ratio of two fits, in either order."""
    check_comparable({"this fit": one, "the other": other})
    one.data.check_code()
    other.data.check_code()
    _check_own_parts(one, other)
    accelerated = _accelerates_a_baseline(one.estimates)
    if accelerated or one.estimates.tuned_baselines or other.estimates.tuned_baselines:
        one, other = _on_one_baseline(one, other)
    (small, _), (large, source) = sorted((one, other), key=lambda fit: _size(fit.estimates))
    likelihood.check_applies(small)
    likelihood.check_applies(large)
    if reason := _not_nested(small, large):
        raise ValueError(
            f"The likelihood ratio has no chi-squared law here: {reason}. Use jaxsurv.compare."
        )
    statistic, df = 2 * (large.loglik - small.loglik), _size(large) - _size(small)
    if accelerated and not (one.data.has_rows and other.data.has_rows):
        warn(
            "A fit was saved without its rows, so this ratio cannot put both baselines on the same "
            "knots, or allow for the noise in their shape, and its p-value may be well off. Save "
            "both with rows=True, or use wald_test."
        )
    elif statistic < -1e-4:
        raise ValueError(
            "The larger model fits worse, so they are not nested, or its fit stopped at a lesser "
            "peak of the likelihood. Use jaxsurv.compare."
        )
    elif accelerated:
        statistic /= likelihood.dispersion(source.need_record("This test").solution)
    known = {term.name for term in small.encoder.all_terms}
    added = " + ".join(term.name for term in large.encoder.all_terms if term.name not in known)
    test = boundary_test if _adds_cure(small, large) else joint_test
    if _adds_frailty(small, large):
        shared = f"frailty({large.encoder.parsed.grouping[0]})"
        test, added = boundary_test, " + ".join(filter(None, [added, shared]))
    return wald.test_frame({added or "larger model": test(max(statistic, 0), round(df))})


def _accelerates_a_baseline(fit: Estimates) -> bool:
    """Then the knots follow the effects, and noise in the baseline's shape passes for signal."""
    return any(x.baselines and accelerates(x.family) for x in fit.fitted.each)


def _check_own_parts(*fits: Compared) -> None:
    """Two instances of a user's class are one model only if their fields are the same."""

    def is_own(part: object) -> bool:
        kinds = Family | Link | Baseline | Term | Response
        return isinstance(part, kinds) and not type(part).__module__.startswith("jaxsurv.")

    def own_parts(fit: Compared) -> dict[tuple[str, object], object]:
        tree = fit.estimates.fitted, fit.data.model and fit.data.model.response
        parts = filter(is_own, jax.tree.leaves(to_numpy(tree), is_leaf=is_own))
        return {(type(x).__name__, x.name if isinstance(x, Term) else None): x for x in parts}

    one, other = map(own_parts, fits)
    for key in one.keys() & other.keys():
        if not eqx.tree_equal(one[key], other[key]):
            raise ValueError(
                f"The likelihood ratio has no chi-squared law here: the two fits' {key[0]} differ, "
                "in their fields or their definition, so they are not nested. Use jaxsurv.compare."
            )


def _on_one_baseline(*fits: Compared) -> list[Compared]:
    """Each fit chose its own baseline, and the ratio should show only what the terms add.

    So both are refitted on the larger one's knots and at its smoothness, and compared with its
    penalty. If they are self-tuned and their strata differ, they get one unpenalised spline.
    """
    small, large = sorted(fits, key=lambda fit: _size(fit.estimates))
    is_tuned = small.estimates.tuned_baselines or large.estimates.tuned_baselines
    both_splines = {fit.estimates.baseline for fit in fits} == {"spline"}
    if not ((is_tuned and both_splines) or small.estimates.title == large.estimates.title):
        return list(fits)
    if is_tuned and _strata(small) != _strata(large):
        for fit in fits:
            fit.data.need_rows("A test of strata with a self-tuned baseline")
    if small.data.model is None or large.data.model is None:
        return list(fits)  # saved without rows: the two smoothnesses are taken to be the same
    common = large.data.model._with_baselines(functools.partial(_for_both, small, large)).baseline

    def refitted(fit: Compared) -> Compared:
        likelihood.check_applies(fit.estimates)
        again = Estimates.of(fit.data.refit(common))
        with directly():
            tuned = again.tuned_baselines.items()
            penalty = sum(float(each.penalty(again.params[key])) for key, each in tuned)
        return Compared(replace(again, loglik=again.loglik - penalty), fit.data)

    return list(map(refitted, fits))


def _for_both(
    small: Compared, large: Compared, curve: str | None, _: Family, asked: Baseline
) -> Baseline:
    """One curve's baseline, where the larger fit had `asked` for this one."""
    key = Place(curve).key("baseline")
    held, other = (fit.estimates.tuned_baselines.get(key) for fit in (large, small))
    if not (held or other):
        return large.estimates.fitted.baselines[key]
    if not (held and other):
        return small.data.model._of_curve(curve)[1] if held else asked  # type: ignore[union-attr]
    if _strata(small) == _strata(large):
        # A frailty can stand in for a baseline's bends, which the fit without it then needs.
        is_other = _adds_frailty(small.estimates, large.estimates) and other.edf > held.edf
        return replace(other if is_other else held, tuned=False)
    return Spline(max(DEFAULT_DF, round(float(other.edf) / len(other.strengths))))


def _size(fit: Estimates) -> float:
    """The parameters, with each self-tuned baseline counted as the straight line."""
    bends = sum(float(x.edf) - 2 * len(x.strengths) for x in fit.tuned_baselines.values())
    return overview.parameter_count(fit) - bends


def _adds_frailty(small: Estimates, large: Estimates) -> bool:
    return small.encoder.parsed.frailty != large.encoder.parsed.frailty


def _adds_cure(small: Estimates, large: Estimates) -> bool:
    return large.family.startswith("cure:") and not small.family.startswith("cure:")


def _other_law(small: Estimates, large: Estimates) -> str:
    """Why the smaller fit's family is neither the larger's nor a special case of it."""
    if small.title == large.title:
        return ""
    differ = f"the models differ ({small.title}; {large.title})"
    laws = small.baseline == large.baseline == "none"
    if (
        not laws
        or "own" in small.family
        or "several" in (small.family, large.family)
        or small.title.split(", ")[1:] != large.title.split(", ")[1:]
    ):
        return differ
    name = f"cure:{small.family}" if _adds_cure(small, large) else small.family
    if name not in (large.family, *large.fitted.family._description.special_cases):
        return differ
    if _adds_cure(small, large) and len(large.fitted.each) > 1:
        return "several cured shares are added, each on its bound"
    if _adds_cure(small, large) and "cured" in large.encoder.parts:
        return "when nobody is cured, the terms of the cured share have no meaning"
    if (
        name.removeprefix("cure:") == "gamma"
        and name != large.family
        and "shape" in small.encoder.parts
    ):
        return "the gamma law's shape is not the generalised gamma's"
    return ""


def _not_nested(small: Estimates, large: Estimates) -> str:
    if reason := _other_law(small, large):
        return reason
    if small.encoder.parsed.frailty not in (None, large.encoder.parsed.frailty):
        return "their frailties differ"
    if _adds_cure(small, large) and _adds_frailty(small, large):
        return "both a cured share and a frailty are added; test one at a time"
    curves = [term for fit in (small, large) for term in fit.fitted.predictor.curves]
    if any(term.curve.strength is not None for term in curves):
        return "a curve is penalised; give it a df, or test it with wald_test"
    if len(small.fitted.predictor.indices) != len(large.fitted.predictor.indices):
        return "without its curve, an index has no direction"
    lacking = [term.name for term in small.encoder.all_terms if not _spans(large, term, small)]
    if lacking:
        return f"the fits are not nested, as the larger lacks {listing(lacking)}"
    if round(_size(large) - _size(small)) == 0:
        return "the fits have the same number of parameters"
    return ""


def _spans(large: Estimates, term: FormulaTerm, small: Estimates) -> bool:
    """Whether the larger fit can reproduce one term of the smaller."""
    for other in large.encoder.all_terms:
        if other.part != term.part:
            continue
        if term.kind == other.kind == "smooth" and term.name == other.name:
            inner, outer = (
                fit.fitted.predictor[t.key].curve.knots
                for fit, t in ((small, term), (large, other))
            )
            return bool(np.isclose(inner[:, None], outer).any(axis=1).all())
        if term.kind == other.kind == "varying" and term.name == other.name:
            return term.options == other.options
        if term.kind == other.kind and term.kind in ("index", "strata"):
            return set(term.columns) <= set(other.columns) and term.options == other.options
        if term.kind == "linear" and _linear_within(term, other):
            return True
    return False


def _linear_within(term: FormulaTerm, other: FormulaTerm) -> bool:
    def factors(term: FormulaTerm) -> set[str]:
        return set(term.name.removeprefix(f"{term.part}~").split(":"))

    if other.kind == "smooth":
        return term.name == other.labels[0]
    if other.kind == "varying":
        return f"varying({term.name.removeprefix(f'{term.part}~')})" in other.name
    if other.kind == "strata":
        return set(term.columns) <= set(other.columns)
    # A category spans every function of its column.
    categories = {f"C({column})" for column in term.columns}
    return other.kind == "linear" and factors(other) in (factors(term), categories)
