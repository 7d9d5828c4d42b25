"""A model: a family, a baseline, terms and a response."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsurv._compile.compiling import is_tracing, jit_fit
from jaxsurv._compile.direct import directly, in_jax, to_jax, to_numpy
from jaxsurv._compile.tracing import split
from jaxsurv._engine.descent import Descent
from jaxsurv._engine.labels import labels_of, with_labels
from jaxsurv._engine.solution import Solution, Status, first_failure
from jaxsurv._errors import DataError, FitWarning
from jaxsurv._likelihood.preparation import prepared, times_for_knots
from jaxsurv._likelihood.probing import entries_of, evidence_of
from jaxsurv._likelihood.unconstrained import LogDensity, fit_by_descent, log_density
from jaxsurv._linear import LinearRegression
from jaxsurv._models.baselines.base import Baseline, Room
from jaxsurv._models.baselines.constant import PiecewiseConstant
from jaxsurv._models.baselines.penalised import events_at_densest
from jaxsurv._models.baselines.splines import PiecewiseLinear, Spline
from jaxsurv._models.causes import Causes
from jaxsurv._models.changes import periods
from jaxsurv._models.compatibility import check_model, check_one_value_each, further_names
from jaxsurv._models.data import Data, changes_of, standardize, weights_of, with_even_periods
from jaxsurv._models.estimator import Estimator, Specification
from jaxsurv._models.families.base import Family, accelerates
from jaxsurv._models.families.cure import Cure, horizon_of, with_horizon
from jaxsurv._models.families.links import Link
from jaxsurv._models.families.names import FAMILIES, as_family
from jaxsurv._models.families.relatives import on_cumulative_hazard
from jaxsurv._models.frailty import Frailty
from jaxsurv._models.responses.base import Response
from jaxsurv._models.responses.choice import response_of
from jaxsurv._models.responses.declarations import curves_of, entry_method, unit_of
from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._models.terms.base import Term, check_names, of_kind
from jaxsurv._models.terms.linear import Linear
from jaxsurv._models.terms.strata import Strata
from jaxsurv._models.terms.varying import Varying
from jaxsurv._nonparametric.masses import problem as masses
from jaxsurv._nonparametric.step import Step
from jaxsurv._numerics.arrays import is_direct, may_hold, xp
from jaxsurv._text import listing

AnyFamily = str | Family | Link | Estimator
AnyBaseline = str | Baseline | Estimator | None
Terms = Term | Strata | Frailty | Causes | Iterable[Term | Strata | Frailty | Causes]

MODELS = (*FAMILIES, "linear")
BASELINES = {
    "spline": Spline,
    "piecewise": PiecewiseLinear,
    "constant": PiecewiseConstant,
    "step": Step,
}
_SIZED_BY_ALL_ROWS = (
    "The baseline is sized for all {:,} rows, since under jit or vmap it cannot see which have "
    "weight 0. Give its size, as in Spline(df=10, penalty='auto') or PiecewiseLinear(pieces=4), or "
    "fit model.adapt(data), made outside the traced function from data of the size that counts."
)


def _family(given: AnyFamily, plain: bool) -> Family | Estimator:
    """A `plain` model names no baseline, response or part."""
    if isinstance(given, str) and (given == "linear" or (given == "aft" and plain)):
        return LinearRegression("simple", log_time=given == "aft")
    family = given if isinstance(given, Estimator) else as_family(given)
    if family is None:
        raise ValueError(
            f"The model is one of {MODELS}, or an instance of Family, Link or LinearRegression; "
            f"not {given!r}."
        )
    return family


def _baseline(given: AnyBaseline, family: Family | Estimator) -> Baseline | Estimator | None:
    if isinstance(given, Baseline | Estimator):
        return given
    if given is None or (isinstance(given, str) and given == "auto"):
        return None if isinstance(family, Estimator) or family.baseline is None else Spline()
    if not isinstance(given, str) or given not in BASELINES:
        raise ValueError(
            f"The baseline is one of {tuple(BASELINES)}, or an instance of Baseline; not {given!r}."
        )
    return BASELINES[given]()


def _implied(family: Family, baseline: object, model: Specification, prefix: str) -> Family:
    """The family as the rest of the model needs it: with a cured share, or on the hazard."""
    if f"{prefix}cured" in model.parts and "cured" not in further_names(family, model.response):
        family = Cure(family)
    if not isinstance(baseline, PiecewiseConstant) or family.baseline is None:
        return family
    if (same := on_cumulative_hazard(family)) is None:
        raise ValueError(
            f"{family._description.title} has no baseline hazard that could be constant in "
            "pieces. Use baseline='spline', or a model of the hazard: 'cox' or 'additive'."
        )
    return same


def _by_curve(given: object, names: tuple[str, ...], argument: str, default: object) -> dict:
    """One choice for each curve, from one for all or from a dict."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names or [None], given)
    if unknown := [name for name in given if name not in names]:
        known = (
            f"its curves are {listing(names, 12)}" if names else "only a Response can name curves"
        )
        raise ValueError(f"{argument} is a dict with {listing(unknown)}, but {known}.")
    if default is None and (missing := [name for name in names if name not in given]):
        raise ValueError(f"{argument} is a dict that lacks {listing(missing)}. Name every curve.")
    return {name: given.get(name, default) for name in names}


def _terms(given: Terms) -> tuple:
    terms = (given,) if isinstance(given, Term | Strata | Frailty | Causes | str) else tuple(given)
    for term in terms:
        if not isinstance(term, Term | Strata | Frailty | Causes):
            raise TypeError(f"A term is, for instance, Linear('age'); {term!r} is not one.")
    check_names("Linear", tuple(name for term in of_kind(terms, Linear) for name in term.names))
    return terms


class Model(Specification):
    """A family, a baseline and terms, whose sum is the predictor `eta(x)`.

    Args:
        family: "additive", for `hazard(t | x) = hazard0(t) + eta(x)`. "cox", "odds", "probit",
            "cauchy" or a `Link`, for `P(T <= t | x) = F(H(t) + eta(x))`. "linear", "aft" or a
            `LinearRegression`, for `T` or `log T = eta(x) + error` on current-status rows; "aft"
            with the baseline "spline" takes any rows. A law: "exponential", "weibull", "lognormal",
            "loglogistic", "gamma", "gengamma" or "gompertz". Or a `Family`, such as `Cure`.
        baseline: "spline" (the default), "piecewise", "constant", "step", or an instance of one.
        terms: `Linear`, `Smooth`, `Index`, `Varying`, `Strata`, `Frailty`, `Causes`, `Network`,
            or your own `Term`.
        response: Your own `Response`. By default the rows are the intervals of a `Data`.
        parts: For further parameters that are not to be constants, the terms of each one's
            predictor, as in `{"cured": [Linear("arm")]}`. Under a curve's name, the terms that it
            has in place of `terms`.

    If the response names several `curves`, the family and the baseline may be dicts by name.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("cox", js.Spline(df=5), [js.Linear("treated"), js.Smooth("age")])
    """

    def __init__(
        self,
        family: AnyFamily | Mapping[str, AnyFamily],
        baseline: AnyBaseline | Mapping[str, AnyBaseline] = "auto",
        terms: Terms = (),
        *,
        response: Response | None = None,
        parts: Mapping[str, Terms] | None = None,
    ) -> None:
        if not isinstance(response, Response | None):
            raise TypeError(f"response= takes an instance of Response, not {response!r}.")
        self.terms, self.response, names = _terms(terms), response, curves_of(response)
        self.parts = {name: _terms(given) for name, given in (parts or {}).items()}
        families = _by_curve(family, names, "The model", None)
        baselines = _by_curve(baseline, names, "The baseline", "auto")
        for name, given in baselines.items():
            unnamed = given is None or (isinstance(given, str) and given == "auto")
            law = _family(families[name], unnamed and response is None and not parts)
            own, prefix = _baseline(given, law), "" if name is None else f"{name}~"
            baselines[name] = own
            families[name] = _implied(law, own, self, prefix) if isinstance(law, Family) else law
        self.family, self.baseline = (x if names else x[None] for x in (families, baselines))

    __hash__ = Specification.__hash__

    def __check_init__(self) -> None:
        check_model(self)

    def fit(
        self, data: Data | Mapping[str, ArrayLike], *, solver: Descent | None = None
    ) -> Solution:
        """Estimate the model. This is a pure function, for `jit`, `vmap` and `grad`.

        Knots and starting values are found inside it. Values never make it raise: look at
        `converged` and `status`. `params` has "coef", "baseline", "intercept" (the level of eta at
        the covariates' means), and a key for each other term. A further parameter has its own name
        if it is a constant, and otherwise keys such as "cured~intercept" and "cured~coef".

        Called by itself, it compiles next to nothing. To fit many data sets of one shape, put it
        under `jax.jit` or `batch_map`, which take seconds to start and are then far faster.

        Args:
            data: The rows. With your own `Response`, its columns and the covariates, by name.
            solver: A `Descent`, to use an Optax optimiser in place of Newton's method.
        """
        data = self._as_data(data)
        model = self._for_rows_that_count(data)
        if is_tracing() or solver is not None:
            data = with_even_periods(data)
            return with_labels(in_jax(_compiled_fit, model, data, solver), labels_of(data))
        if is_direct():
            return _fit(*to_numpy((model, data)), None)
        with directly():
            solution = _fit(*to_numpy((model, data)), None)
        public = "params", "loglik", "status", "steps", "runaway", "fitted"
        solution = replace(solution, **to_jax({name: getattr(solution, name) for name in public}))
        return with_labels(solution, labels_of(data))

    def log_density(self, data: Data | Mapping[str, ArrayLike]) -> LogDensity:
        """The likelihood as a function of one unconstrained vector, for Optax or BlackJAX.

        The result `density` has `density.start`, `density.params(position)` and
        `density.loglik(position)`; `density(position)` is the log posterior with its Jacobian. A
        term that chooses its own smoothness keeps the choice of an ordinary fit.
        """
        self._need_smooth_likelihood("a log density")
        data = self._as_data(data)
        return _log_density(self._for_rows_that_count(data), with_even_periods(data))

    def adapt(self, data: Data | Mapping[str, ArrayLike]) -> "Model":
        """This model with its default sizes settled for these data. It cannot be traced.

        A default baseline shrinks to what the distinct times identify. `jaxsurv.fit` does this.
        """
        data = self._as_data(data)
        if self._estimator is not None:
            return replace(self, baseline=self._estimator._baseline_for(self, data))
        if not any(baseline for _, baseline in self._curves.values()):
            return self
        with directly():
            data = self._standardize(to_numpy(data))
            return self._with_baselines(lambda *curve: _adapted(self, data, *curve))

    def _with_baselines(
        self, change: Callable[[str | None, Family, Baseline], Baseline]
    ) -> "Model":
        """With a change to each smooth baseline, given its curve's name and family."""
        changed = {
            name: change(name, family, baseline) if isinstance(baseline, Baseline) else baseline
            for name, (family, baseline) in self._curves.items()
        }
        if all(changed[name] is baseline for name, (_, baseline) in self._curves.items()):
            return self
        return replace(self, baseline=changed.get(None, changed))

    def _for_rows_that_count(self, data: Data) -> "Model":
        """A baseline that is sized by the number of rows must not count those of weight 0."""
        if (weights := data.weights) is None:
            return self
        strata = (1 if self._strata is None else self._strata.levels) * max(len(self._causes), 1)

        def resized(name: str | None, family: Family, baseline: Baseline) -> Baseline:
            def sized(rows: int) -> Baseline:
                return baseline._sized(Room(rows, rows / strata, strata, weights.size))

            if split(sized(1))[1] == split(sized(weights.size))[1]:
                return baseline
            if isinstance(weights, jax.core.Tracer):
                warnings.warn(_SIZED_BY_ALL_ROWS.format(weights.size), FitWarning, stacklevel=6)
                return baseline
            rows = np.count_nonzero(np.asarray(weights))
            return baseline if rows == weights.size else sized(int(rows))

        return self._with_baselines(resized)

    def _need_smooth_likelihood(self, what: str) -> None:
        if self._estimator is not None:
            raise ValueError(
                f"Only a likelihood family with a smooth baseline has {what}. "
                "Use, for instance, Model('cox', baseline='spline')."
            )

    def _as_data(self, data: Data | Mapping[str, ArrayLike]) -> Data:
        if self.response is not None and hasattr(data, "keys"):
            return Data.from_columns(data)  # type: ignore[arg-type]
        if not isinstance(data, Data):
            raise TypeError(
                f"Model.fit takes a jaxsurv.Data, not {type(data).__name__}. "
                "To fit a table with a formula, use jaxsurv.fit."
            )
        return data

    def _standardize(self, data: Data) -> Data:
        terms = (*self.terms, *(term for part in self.parts.values() for term in part))
        columns = [(t.name,) if isinstance(t, Strata) else t._columns() for t in terms]
        known = [name for names in columns for name in names or ()]
        known += list(data.covariates) if None in columns else []
        known += [] if self.response is None else self.response.columns
        known += filter(None, [unit_of(self.response)])
        varies = data.changes is not None or of_kind(terms, Varying)
        cox = isinstance(self.baseline, Step) and self._of_curve(None)[0]._description.name == "cox"
        if varies and self._estimator is not None and not (cox and is_direct()):
            raise DataError(
                "Covariates or effects that change over time need a likelihood family with a "
                "smooth baseline. Use baseline='spline', with a model such as 'cox' or 'aft'. The "
                "Cox model also takes baseline='step', outside jit and vmap."
            )
        if data.details and (self._is_regression or self.response is not None):
            raise DataError(
                f"{next(iter(data.details))}= needs a likelihood family, such as model='cox' or "
                "'weibull', and no response of your own."
            )
        if self.response is not None and data.changes is None:
            check_one_value_each(self.response, data)
        data = standardize(data, dict.fromkeys(known))
        if (response := self.response) is None or data.entry is not None:
            return data
        # On the traced route a likelihood is probed for late entry only if a frailty needs that.
        if not (is_direct() or entry_method(response) or self._frailty):
            return data
        entries = entries_of(response, response._read(data))
        entry = entries if may_hold(entries != 0) else None
        return eqx.tree_at(lambda d: d.entry, data, entry, is_leaf=lambda x: x is None)


def _adapted(
    model: Model, data: Data, name: str | None, family: Family, baseline: Baseline
) -> Baseline:
    evidence = evidence_of(model.response or response_of(data), family, data, name)
    evidence = evidence.until(horizon_of(with_horizon(family, evidence.last_event)))
    evidence = evidence._replace(times=xp.where(evidence.weights > 0, evidence.times, xp.nan))
    seen, read = _distinct(evidence.times), times_for_knots(baseline, evidence, data)
    distinct = seen if read is evidence.times else _distinct(read)
    identified = distinct - (family.baseline == "transformation")
    total = float(np.sum(weights_of(data)))
    events, count = float(evidence.share * np.sum(evidence.weights)), 1
    if (strata := model._strata) is not None:
        codes = np.asarray(strata._codes(data.covariates))
        sizes = np.bincount(codes, weights_of(data))
        ends = np.asarray(evidence.times).reshape(-1, codes.size)
        events, count = events_at_densest(ends, codes, events * sizes / total), sizes.size
    # Acceleration moves the times across the knots, so there the curve must stay smooth.
    has_corners = distinct == seen and not accelerates(family)
    room = Room(total, float(np.nan_to_num(events)), count, identified, has_corners)
    return baseline._sized(room)


def _distinct(times: Array) -> int:
    """No default exceeds 100 increments, so the first rows nearly always settle the count."""
    known = np.asarray(times)[~np.isnan(times)]
    return first if (first := np.unique(known[:1000]).size) > 100 else np.unique(known).size


def _fit(model: Model, data: Data, solver: Descent | None) -> Solution:
    data = model._standardize(data)
    if solver is not None:
        model._need_smooth_likelihood("a choice of solver")
    if data.onset is not None:
        model._need_smooth_likelihood("an uncertain origin")
    if isinstance(model.baseline, Step) and (data.details or data.cause is not None):
        masses.check(model, data)
        evidence = response_of(data)._evidence(data)
        if not _is_valid(model, data, evidence.valid):
            raise DataError(Status.INVALID_DATA.advice)
        return masses.fit_masses(model, data)
    if data.cause is not None:
        model._need_smooth_likelihood("competing causes")
    if model._estimator is not None:
        if model._is_regression:
            return model._estimator._fit(model, data)
        evidence = Intervals(data).evidence(weights_of(data))
        return _judge(
            model, data, model._estimator._fit(model, data), evidence.valid, evidence.informed
        )
    setup = prepared(model, data)
    solution = setup.newton() if solver is None else fit_by_descent(setup, solver)
    return _judge(model, data, solution, *setup.usable)


_compiled_fit = jit_fit(_fit)


def _is_valid(model: Model, data: Data, valid: Array) -> Array:
    """Whether every weight, covariate and code can be used; `valid` says that of the times."""
    weights, read = weights_of(data), () if model.response is None else model.response.columns
    usable = (weights >= 0) & xp.isfinite(weights)
    for name, values in data.covariates.items():
        usable &= xp.all(xp.isfinite(values), axis=tuple(range(1, values.ndim))) | (name in read)
    valid &= xp.all(usable) & xp.any(weights > 0)
    if (changes := changes_of(data)) is not None:
        valid &= changes.valid
    if (column := unit_of(model.response)) is not None:
        labels = xp.where(weights != 0, data.covariates[column], xp.nan)
        order = xp.argsort(labels)
        valid &= ~xp.any((xp.diff(labels[order]) == 0) & (xp.diff(weights[order]) != 0))
    if data.cause is not None:
        valid &= xp.all(xp.isin(data.cause, np.arange(len(model._causes)) + 1) | ~data.event)
    if model._strata is not None:
        valid &= xp.all(model._strata._known(periods(data.covariates, changes)))
    return valid


def _judge(model: Model, data: Data, solution: Solution, valid: Array, informed: Array) -> Solution:
    """Overrule the solver where the data cannot give an estimate."""
    valid = _is_valid(model, data, valid)
    status = first_failure(
        (~valid, Status.INVALID_DATA),
        (~informed, Status.NO_EVENTS),
        (solution.fitted.predictor.collinear, Status.COLLINEAR),
        otherwise=solution.status,
    )
    no_estimate = xp.where(~valid | ~informed | (status == Status.COLLINEAR), xp.nan, 0)
    params, loglik = jax.tree.map(lambda x: x + no_estimate, (solution.params, solution.loglik))
    return replace(solution, params=params, loglik=loglik, status=status)


@jit_fit
def _log_density(model: Model, data: Data) -> LogDensity:
    return log_density(prepared(model, model._standardize(data)))
