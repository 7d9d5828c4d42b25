"""Wald intervals and tests for the coefficients."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxsurv._compile.direct import directly, start_of
from jaxsurv._engine.chart import named_entries
from jaxsurv._engine.parameters import constrain, is_parameter
from jaxsurv._models.further import Further, link_of
from jaxsurv._numerics.arrays import using
from jaxsurv._numerics.pytrees import is_built_in
from jaxsurv._results.estimates import Estimates, Tree
from jaxsurv._results.significance import critical_value, two_sided_p

# The most that an interval may reach on the scale of a link; past it, a bound is too near.
_LINKED_REACH = 2.0


def index(names: tuple[str, ...] | list[str]) -> pd.Index:
    return pd.Index(list(names), dtype=object, name="term")


def table(fit: Estimates, level: float) -> pd.DataFrame:
    linear = (term for term in fit.encoder.all_terms if term.kind == "linear")
    effects = np.isin(
        fit.names, [x for term in linear if fit.wording(term.part) for x in term.labels]
    )
    return wald_table(fit, fit.names, fit.coef, fit.se, level, effects)


def constants(fit: Estimates, level: float) -> pd.DataFrame:
    """The further parameters that have no predictor, on their own scale."""
    return _parameter_table(fit, _links_of_constants(fit), level)


def parameters(fit: Estimates, level: float) -> pd.DataFrame:
    """The constants, and then each number of a user's own terms."""
    terms = [x for x in fit.fitted.predictor.terms if not is_built_in(getattr(x, "term", x))]
    with directly():
        starts = {term.name: start_of(term) for term in terms}
        links = jax.tree.map(_link_of_each, starts, is_leaf=is_parameter)
    return _parameter_table(fit, _links_of_constants(fit) | links, level)


def _links_of_constants(fit: Estimates) -> Tree:
    return {each.name: np.array(each.link) for each in getattr(fit.fitted, "constants", [])}


def _link_of_each(start: object) -> np.ndarray | None:
    value = constrain(start)
    return np.full(np.shape(value), link_of(start)) if eqx.is_array_like(value) else None


def _parameter_table(fit: Estimates, links: Tree, level: float) -> pd.DataFrame:
    """`links` is like some keys of the parameters, with the name of a link in place of a number."""
    rows = {}
    for key, tree in links.items():
        estimates = named_entries({key: fit.params[key]})
        errors = {} if fit.errors is None else named_entries({key: fit.errors.se[key]})
        for name, link in named_entries({key: tree}).items():
            estimate, se = float(estimates[name]), float(errors.get(name, np.nan))
            reach = critical_value(level, fit.df) * se
            rows[name] = estimate, se, *interval(Further(name, str(link), False), estimate, reach)
    names, columns = index(list(rows)).rename("parameter"), ["estimate", "se", "lower", "upper"]
    return pd.DataFrame(list(rows.values()), names, columns=columns, dtype=float)


def interval(further: Further, estimate: float, reach: float) -> np.ndarray:
    sides = np.array([-1, 1])
    with using(np):
        limits = further.from_predictor(sides * np.inf)  # type: ignore[arg-type]
        slope = {"identity": 1, "log": estimate, "logit": estimate * (1 - estimate)}[further.link]
        if not reach < _LINKED_REACH * slope:
            return np.clip(estimate + sides * reach, *limits)
        centre = further.to_predictor(np.asarray(estimate))  # type: ignore[arg-type]
        return np.asarray(further.from_predictor(centre + sides * reach / slope))


def wald_table(
    fit: Estimates,
    names: tuple[str, ...],
    estimate: np.ndarray,
    se: np.ndarray,
    level: float,
    effects: np.ndarray,
) -> pd.DataFrame:
    """Intervals and p-values, with ratios for the rows marked as `effects`."""
    reach = critical_value(level, fit.df) * se
    with np.errstate(all="ignore"):
        statistic = np.where(np.isfinite(se) & (se > 0), estimate / se, np.nan)
        columns = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - reach,
            "upper": estimate + reach,
            "t" if fit.errors and fit.errors.method == "jackknife" else "z": statistic,
            "p": two_sided_p(statistic, fit.df),
        }
        if ratio := fit.fitted._wording.ratio:
            parts = {ratio: "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
            columns |= {k: np.where(effects, np.exp(columns[v]), np.nan) for k, v in parts.items()}
    return pd.DataFrame(columns, index=index(names))
