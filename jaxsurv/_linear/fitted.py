"""A fitted linear regression: its curves, their bands, and what it cannot say."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxsurv._compile.direct import routed
from jaxsurv._linear.crossings.law import ErrorLaw
from jaxsurv._models.data import Covariates, as_floats, predicting
from jaxsurv._models.families.base import Wording
from jaxsurv._models.fitted import Fitted, Surface, conditioned
from jaxsurv._models.terms.base import stack
from jaxsurv._models.terms.linear import CentredLinear
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import normal_quantile, xp

_TAIL = 0.05


class LinearCurves(Fitted):
    """What `solution.fitted` is for a `LinearRegression`.

    An error is a threshold, or its logarithm, less `intercept + coef'x`.

    Attributes:
        bandwidth: That of the efficient or the plug-in score, in the error's units; else NaN.
        time_range: The least and the greatest threshold.
    """

    predictor: Predictor
    dof: Float[Array, ""]
    law: ErrorLaw
    bandwidth: Float[Array, ""]
    time_range: Float[Array, " 2"]
    log_time: bool = eqx.field(static=True)
    _centres_intercept = False
    _intercepts = (None,)

    def log_survival(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        *,
        given: ArrayLike | None = None,
    ) -> Surface:
        with predicting(covariates) as columns:
            return conditioned(lambda at: _log_survival(self, params, at, columns), times, given)

    def survival_band(
        self,
        params: PyTree,
        root: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        level: float = 0.95,
    ) -> tuple[Surface, Surface]:
        """Pointwise limits for survival; `root.T @ root` is the covariance of `params`.

        The error law is not among the parameters, so the delta method would miss most of the
        variance. This joins Wilson's interval for the law to the effect of the slopes.
        """
        return _survival_band(self, params, root, *_as_arrays(times, covariates), as_floats(level))

    def extrapolated(
        self, params: PyTree, times: ArrayLike, covariates: Covariates
    ) -> Bool[Array, "rows times"]:
        """Whether each prediction lies beyond every residual in the data."""
        return _extrapolated(self, params, *_as_arrays(times, covariates))

    def error_distribution(self, errors: ArrayLike, curve: str = "smooth") -> Array:
        """The error's distribution function: the isotonic "step", or that made "smooth"."""
        if curve not in ("smooth", "step"):
            raise ValueError(f"curve is 'smooth' or 'step', not {curve!r}.")
        return _distribution(self, as_floats(errors), curve)

    def error_band(self, errors: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """Pointwise limits for the smooth law, given the coefficients and independent rows."""
        return _interval(self, as_floats(errors), as_floats(level))

    @property
    def jumps(self) -> tuple[Float[Array, " jumps"], Float[Array, " jumps"]]:
        """Where the step law jumps, and its value after each; the last is repeated as padding."""
        return self.law.locations, self.error_distribution(self.law.locations, "step")

    @property
    def error_range(self) -> Float[Array, " 2"]:
        """The least and the greatest residual."""
        return self.law.grid[np.array([0, -1])]

    @property
    def error_limits(self) -> Float[Array, " 2"]:
        """The part of `error_range` in which the law rises, with a margin."""
        low, high = self.error_range
        margin = 1.5 * self.law.bandwidth * np.array([-1, 1])
        return xp.clip(self.law.locations[np.array([0, -1])] + margin, low, high)

    @property
    def reaches_ends(self) -> Bool[Array, ""]:
        """Whether the thresholds leave at most 5% of the law beyond each of their ends."""
        return xp.all(self.law.tails <= _TAIL, axis=-1)

    def cautions(self) -> list[str]:
        """Sentences on what the data leave unidentified. This cannot be traced."""
        found = []
        lower, upper = np.asarray(self.law.tails).tolist()
        sides = {"below the lowest": lower, "above the highest": upper}
        if missed := [f"{mass:.0%} {side}" for side, mass in sides.items() if mass > _TAIL]:
            found.append(
                "The thresholds do not reach the ends of the error distribution: about "
                f"{' and '.join(missed)} of them. Its mean is then not identified, so the "
                "intercept, which counts that mass as lying at the ends, may be biased. The slopes "
                "are not affected. Use survival within the thresholds' range, or widen them."
            )
        distinct, total = int(self.law.distinct), float(self.law.total)
        if distinct < min(2 * total**0.5, total / 2, 200):
            found.append(
                f"Thresholds and covariates take only {distinct} distinct combinations. With the "
                "error distribution unknown, such data bound the coefficients without fixing them, "
                "and the intervals may be too narrow. Use more thresholds or a continuous "
                "covariate, or a model with a known link, such as 'probit'."
            )
        return found

    @property
    def _wording(self) -> Wording:
        return wording_for(self.log_time)

    def _columns(self, covariates: Covariates) -> Float[Array, "d rows"]:
        arrays = {name: xp.atleast_1d(xp.asarray(x, float)) for name, x in covariates.items()}
        linear = self.predictor["coef"]
        assert isinstance(linear, CentredLinear)
        names = linear.names
        rows = max([1, *(len(x) for x in arrays.values())])
        return stack(arrays, names) if names else xp.zeros((0, rows))

    def _errors(self, params: PyTree, times: ArrayLike, covariates: Covariates) -> Surface:
        times = xp.atleast_2d(xp.asarray(times, float))
        if self.log_time:
            times = xp.where(times <= 0, -xp.inf, xp.log(xp.where(times <= 0, 1, times)))
        return times - (params["intercept"] + params["coef"] @ self._columns(covariates))[:, None]


def _as_arrays(times: ArrayLike, covariates: Covariates) -> tuple[Array, Covariates]:
    return as_floats(times), {name: as_floats(values) for name, values in covariates.items()}


def _critical(level: Array) -> Array:
    return normal_quantile((1 + level) / 2)


@routed
def _distribution(curves: LinearCurves, errors: Array, curve: str) -> Array:
    return curves.law.smooth(errors) if curve == "smooth" else curves.law.step(errors)


@routed
def _interval(curves: LinearCurves, errors: Array, level: Array) -> tuple[Array, Array]:
    return curves.law.interval(errors, _critical(level))


@routed
def _log_survival(
    curves: LinearCurves, params: PyTree, times: Array, covariates: Covariates
) -> Surface:
    return xp.log1p(-curves.law.smooth(curves._errors(params, times, covariates)))


@routed
def _extrapolated(
    curves: LinearCurves, params: PyTree, times: Array, covariates: Covariates
) -> Bool[Array, "rows times"]:
    errors, grid = curves._errors(params, times, covariates), curves.law.grid
    return xp.isfinite(errors) & ((errors < grid[0]) | (errors > grid[-1]))


@routed
def _survival_band(
    curves: LinearCurves,
    params: PyTree,
    root: PyTree,
    times: Array,
    covariates: Covariates,
    level: Array,
) -> tuple[Surface, Surface]:
    law, errors, quantile = curves.law, curves._errors(params, times, covariates), _critical(level)
    covariance = root["coef"].T @ root["coef"]
    away = curves._columns(covariates)[:, :, None] - law.centres_at(errors)
    shift = quantile * xp.sqrt(xp.abs(xp.sum(away * xp.tensordot(covariance, away, 1), axis=0)))

    # Clusters inflate the variance of the law as they do that of its mean.
    middle = law.centres_at(law.locations) @ law.masses / xp.sum(law.masses)
    inflation = xp.sum((root["intercept"] + root["coef"] @ middle) ** 2) / law.mean_variance
    inflation = xp.where(xp.isfinite(inflation), xp.maximum(inflation, 1), 1)

    lower, upper = law.interval(errors, quantile * xp.sqrt(inflation))
    before, estimate, after = law.smooth(xp.stack([errors - shift, errors, errors + shift]))
    down = xp.hypot(estimate - lower, estimate - before)
    up = xp.hypot(upper - estimate, after - estimate)
    # Without a covariance there is nothing to narrow the band from [0, 1].
    down, up = (xp.where(xp.isinf(errors), 0, xp.nan_to_num(x, nan=1)) for x in (down, up))
    return xp.maximum(1 - estimate - up, 0), xp.minimum(1 - estimate + down, 1)


def wording_for(log_time: bool) -> Wording:
    scale = "log time" if log_time else "the response"
    meaning = f"A coefficient is a difference in {scale}: positive means a later event."
    if log_time:
        return Wording("time_ratio", "log time ratio", meaning)
    return Wording(None, "difference in the response", meaning)
