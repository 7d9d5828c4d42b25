"""Linear regression when each response is only known to lie above or below a threshold."""

import math
from dataclasses import replace
from numbers import Real

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxsurv._engine.implicit import no_derivative
from jaxsurv._engine.solution import Solution, Status, first_failure
from jaxsurv._linear.crossings.law import ErrorLaw
from jaxsurv._linear.crossings.pilot import standard_sample
from jaxsurv._linear.crossings.search import GRIDS
from jaxsurv._linear.fitted import LinearCurves, wording_for
from jaxsurv._linear.problem import SCORE_BANDWIDTHS, LinearProblem
from jaxsurv._models.data import Data, weights_of
from jaxsurv._models.estimator import Estimator, Specification
from jaxsurv._models.families.base import Description
from jaxsurv._models.terms.base import of_kind, stack
from jaxsurv._models.terms.linear import Linear
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import xp

METHODS = ("simple", "efficient", "plugin", "mle")

_NO_DERIVATIVE = (
    "A LinearRegression depends on the data through ranks, so its fit has no derivative. "
    "Use a likelihood family, such as Model('probit'), or hold the fit with jax.lax.stop_gradient "
    "on its data."
)


class LinearRegression(Estimator):
    """`T = intercept + coef'x + error`, from current-status rows, with the error's law unknown.

    With `u` the threshold less `coef'x`, and `F` the isotonic regression of the events on `u`, the
    simple estimate is where `sum x (event - F(u))` crosses zero (Groeneboom and Hendrickx, 2018).
    A positive coefficient means a later event. `params` has "coef", and "intercept" at `x = 0`.

    Args:
        method: "simple"; "efficient", which weights that score by `f / (F (1 - F))`; "plugin", the
            score of the likelihood with a kernel estimate of `F`; or "mle", the maximum of the
            profile likelihood, for at most three coefficients. All but "mle" have a formula for
            their variance. It is the default for "simple"; for the rest, the smooth bootstrap is.
        log_time: Whether the model is for `log T`: the accelerated failure time model.
        intercept: The mean of the isotonic "step" law, or of a "kernel" estimate. "auto" is
            "kernel" for the plug-in method and "step" for the rest.
        bandwidth: Of the efficient or the plug-in score. "auto" scales with the data; "bootstrap"
            takes the multiple of that with the least mean squared error in 100 smooth bootstrap
            draws around the simple estimate; a number is in the units of `T`, or of `log T`.
        trim: A score counts the rows whose `F` lies in `[trim, 1 - trim]`; with 0, every row.
        seed: Seeds the draws of `bandwidth="bootstrap"`.

    Example:
        >>> import numpy as np
        >>> import jaxsurv as js
        >>> x, bid, error = np.random.default_rng(0).normal(size=(3, 1000))
        >>> table = {"x": x, "bid": 3 * bid, "refused": 2 * x + error / 4 <= 3 * bid}
        >>> fit = js.fit("CurrentStatus(bid, refused) ~ x", table, js.LinearRegression("simple"))
        >>> round(float(fit.coef["x"]))
        2
    """

    method: str = eqx.field(static=True, default="simple")
    log_time: bool = eqx.field(static=True, default=False, kw_only=True)
    intercept: str = eqx.field(static=True, default="auto", kw_only=True)
    bandwidth: float | str = eqx.field(static=True, default="auto", kw_only=True)
    trim: float = eqx.field(static=True, default=0.001, kw_only=True)
    seed: int = eqx.field(static=True, default=0, kw_only=True)

    def __check_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"The method is one of {METHODS}, not {self.method!r}.")
        if not isinstance(self.log_time, bool):
            raise ValueError(f"log_time is True or False, not {self.log_time!r}.")
        if self.intercept not in ("auto", "step", "kernel"):
            raise ValueError(f"intercept is 'auto', 'step' or 'kernel', not {self.intercept!r}.")
        is_width = _is_number(self.bandwidth) and 0 < float(self.bandwidth) < math.inf
        if not is_width and self.bandwidth not in ("auto", "bootstrap"):
            raise ValueError(
                f"bandwidth is 'auto', 'bootstrap' or a positive number, not {self.bandwidth!r}."
            )
        if self.bandwidth != "auto" and self.method not in SCORE_BANDWIDTHS:
            raise ValueError(
                f"The method {self.method!r} has no bandwidth; 'efficient' and 'plugin' have."
            )
        if not _is_number(self.trim) or not 0 <= self.trim < 0.5:
            raise ValueError(f"trim must be at least 0 and below 0.5, not {self.trim!r}.")
        if isinstance(self.seed, bool) or not hasattr(self.seed, "__index__"):
            raise ValueError(f"seed must be a whole number, not {self.seed!r}.")

    @property
    def _description(self) -> Description:
        model = "accelerated failure time" if self.log_time else "linear regression"
        title = f"Current-status {model}, {self.method} estimator"
        return Description("aft" if self.log_time else "linear", title, wording_for(self.log_time))

    def _check(self, model: Specification) -> None:
        if model.baseline is not None:
            raise ValueError(
                "A linear regression takes no baseline: it estimates the error's distribution "
                "instead. Leave the baseline out, or use a model that has one, such as 'cox'."
            )
        if model.response is not None:
            raise ValueError(
                "A linear regression reads only current-status rows. With your own response, use a "
                "likelihood family, such as 'probit'."
            )
        for term in model.terms:
            if not isinstance(term, Linear):
                raise ValueError(
                    f"A linear regression takes only linear terms, not {type(term).__name__}. "
                    "For s(), index() or strata(), use a model such as 'cox' or 'additive'."
                )
        if self.method == "mle" and (size := len(_names(model))) > max(GRIDS):
            raise ValueError(
                f"The method 'mle' searches a grid, and takes at most {max(GRIDS)} coefficients "
                f"besides the intercept; this model has {size}. Use 'simple', 'efficient' or "
                "'plugin', which take any number."
            )

    def _fit(self, model: Specification, data: Data) -> Solution:
        data = no_derivative(data, _NO_DERIVATIVE)
        names, weights = _names(model), weights_of(data)
        columns = stack(data.covariates, names) if names else xp.zeros((0, weights.size))
        time, weights, valid = self._thresholds(data, weights)
        valid &= xp.all(xp.isfinite(columns))
        event = data.event.astype(time.dtype)
        sample, pilot = standard_sample(time, columns, event, weights)
        refusal = first_failure(
            (~valid, Status.INVALID_DATA),
            ((weights @ event == 0) | (weights @ (1 - event) == 0), Status.NO_EVENTS),
            (pilot.collinear, Status.COLLINEAR),
            (xp.any(pilot.separated), Status.DIVERGES),
            (~pilot.rises, Status.NO_ROOT),
            otherwise=Status.CONVERGED,
        )
        bandwidth = pilot.bandwidth(*SCORE_BANDWIDTHS.get(self.method, (math.nan, 0)))
        if not isinstance(self.bandwidth, str):
            bandwidth = float(self.bandwidth) / pilot.unit
        default = "kernel" if self.method == "plugin" else "step"
        intercept = default if self.intercept == "auto" else self.intercept
        fields = sample, pilot, bandwidth, refusal, self.method, intercept, self.trim
        problem = LinearProblem(*fields)
        if self.bandwidth == "bootstrap" and names:
            problem = problem.with_best_bandwidth(jax.random.key(self.seed))
        solution = problem.solve()

        rows = sample.ranked(solution._point[:-1])
        errors = (rows.residual - solution._point[-1]) * pilot.unit
        rows = rows._replace(residual=errors, columns=columns[:, rows.order])
        law = ErrorLaw.of(rows, solution._state, problem.law_bandwidth * pilot.unit)
        fitted = LinearCurves(
            Predictor.prepare(model.terms, data.covariates, weights, pilot.unit),
            (len(names) + xp.sum(law.masses > 0)).astype(time.dtype),
            law,
            problem.bandwidth * pilot.unit,
            xp.stack([xp.min(data.time), xp.max(data.time)]),
            self.log_time,
        )
        return replace(solution, fitted=fitted)

    def _thresholds(
        self, data: Data, weights: Array
    ) -> tuple[Float[Array, " n"], Float[Array, " n"], Array]:
        """The thresholds on the model's scale, the weights, and whether all rows are usable."""
        left, time = data.left, data.time
        is_open = xp.isnan(left) | (left == -xp.inf) | ((left == 0) & (time > 0))
        valid = xp.isfinite(time) & xp.where(data.event, is_open, data.right != -xp.inf)
        valid &= xp.isfinite(weights) & (weights >= 0)
        if data.entry is not None:
            valid &= (data.entry == 0) | (data.entry == -xp.inf)
        if self.log_time:
            # Event-free at time 0 is true of everyone, and says nothing.
            silent = (time == 0) & ~data.event
            valid &= (time > 0) | silent
            weights = xp.where(silent, 0, weights)
            time = xp.log(xp.where(silent, xp.max(time), time))
        return time, weights, xp.all(valid) & xp.any(weights > 0)


def _names(model: Specification) -> tuple[str, ...]:
    return tuple(name for term in of_kind(model.terms, Linear) for name in term.names)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
