"""Smooth effects: centred cubic splines, with or without a roughness penalty."""

import abc
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._models.data import Covariates, Weights
from jaxsurv._models.options import Constant, as_knots, check_size, enclose
from jaxsurv._models.terms.base import LinearTerm, Recipe, Term, check_names, stack
from jaxsurv._numerics.arrays import (
    xp,
)
from jaxsurv._numerics.moments import Standardizer
from jaxsurv._numerics.pytrees import Module
from jaxsurv._numerics.quantiles import distinct_quantiles
from jaxsurv._numerics.splines import derivative_basis, roughness_basis, spline

Values = Float[Array, " n"]

DEFAULT_DF = 10
# A self-tuned curve starts rough, at about 6 degrees of freedom: the marginal likelihood of a
# wavy effect can have a second maximum at the straight line.
_FIRST_STRENGTH_PER_ROW = 2e-4


class CentredSpline(Module):
    """A cubic spline of a standardised variable, with a weighted mean of zero in the data.

    With a penalty, the first parameter is the slope of a straight line, and the penalty is
    `strength / 2` times the sum of the squares of the rest.
    """

    knots: Float[Array, " knots"]
    transform: Float[Array, "df df-1"]  # from the parameters to B-spline coefficients
    mean: Float[Array, " df"]  # of each B-spline, in the data
    strength: Float[Array, ""] | None
    edf: Float[Array, ""]
    tuned: bool = eqx.field(static=True)

    @classmethod
    def on(
        cls, knots: Array, u: Values, weights: Weights, strength: Array | None, tuned: bool
    ) -> "CentredSpline":
        size = knots.size + 1
        transform = xp.eye(size + 1)[:, 1:] if strength is None else roughness_basis(knots)
        mean = derivative_basis(u, knots, 3) @ weights / xp.sum(weights)
        return cls(knots, transform, mean, strength, xp.asarray(size, knots.dtype), tuned)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.transform.shape[1]

    def coefficients(self, params: Array) -> Float[Array, " df"]:
        coefficients = params @ self.transform.T
        return coefficients - (coefficients @ self.mean)[..., None]

    def __call__(self, params: Array, u: Values, order: int = 0) -> Values:
        """The curve or a derivative, for one set of parameters or for a stack of them."""
        values = spline(self.coefficients(params), u.ravel(), self.knots, 3, order)
        return values.reshape(params.shape[:-1] + u.shape)

    def start(self) -> Array:
        return xp.zeros_like(self.mean[1:])

    def penalty(self, params: Array) -> ArrayLike:
        return 0.0 if self.strength is None else self.strength / 2 * xp.sum(params[1:] ** 2)


def first_strength(weights: Weights, unit: Array) -> Float[Array, ""]:
    return _FIRST_STRENGTH_PER_ROW * xp.sum(weights) / unit**2


class Curved(Term):
    """A fitted term that is a `CentredSpline` of one variable."""

    if TYPE_CHECKING:  # a checker would take an AbstractVar for an argument of every subclass

        @property
        def curve(self) -> CentredSpline: ...

    else:
        curve: eqx.AbstractVar[CentredSpline]

    @property
    @abc.abstractmethod
    def path(self) -> str:
        """Where the curve's parameters are."""

    @property
    @abc.abstractmethod
    def span(self) -> Float[Array, " 2"]:
        """The variable's least and greatest value in the data."""

    @abc.abstractmethod
    def effect(self, params: PyTree, values: Values) -> Values:
        """The centred curve at values of its variable, in the data's units."""

    def with_curve(self, **changes: Array) -> "Curved":
        return replace(self, curve=replace(self.curve, **changes))  # type: ignore[call-arg, arg-type]

    def _nuisance(self) -> tuple[str, ...]:
        return (self.path,)


class Smooth(Recipe):
    """A smooth effect of one covariate: a centred cubic spline, with knots at its quantiles.

    By default it has 10 B-splines and a penalty on the integral of its squared second derivative,
    whose strength maximises the Laplace marginal likelihood (Wood and Fasiolo, 2017). With `df` or
    `knots` and no `penalty`, it is the unpenalised spline of Lu and Song (2015).

    Args:
        name: The covariate, and the term's key in `params`.
        df: The number of B-splines before centring; 4 is a cubic with no interior knot.
        penalty: "auto" to tune it; a number, which times that integral is taken from the
            log-likelihood; or "rate" for the number `n ** (1/3)` (Ma and Kosorok, 2005).
        knots: The interior knots, in the covariate's units.
        by: A covariate of 0s and 1s. The curve is that of the rows with 1, and is centred in them.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("cox", terms=[js.Smooth("bmi"), js.Smooth("age", df=5)])
    """

    name: str = eqx.field(static=True)
    df: int = eqx.field(static=True)
    rule: str = eqx.field(static=True)  # "none", "auto", "rate" or "given"
    strength: Float[Array, ""] | None
    knots: Float[Array, " knots"] | None
    by: str | None = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        df: int | None = None,
        *,
        penalty: ArrayLike | str | None = None,
        knots: ArrayLike | None = None,
        by: str | None = None,
    ) -> None:
        check_names("Smooth", (name,) if by is None else (name, by))
        check_size("df", df, 4)
        self.name, self.knots, self.by = name, as_knots(knots), by
        self.df = int(df or DEFAULT_DF) if self.knots is None else self.knots.size + 4
        if df not in (None, self.df):
            raise ValueError("Give Smooth either df or knots.")
        self.rule, self.strength = _penalty_rule(penalty, sized=df is not None or knots is not None)

    def _prepare(self, covariates: Covariates, weights: Weights, unit: Array) -> Term:
        values = stack(covariates, (self.name,))[0]
        if self.by is not None:
            own = stack(covariates, (self.by,))[0] != 0
            values, weights = xp.where(own, values, values[xp.argmax(own)]), weights * own
        moments = Standardizer.of(values[None], weights)
        centre, spread = moments.centre[0], moments.spread[0]
        u = (values - centre) / spread
        knots = distinct_quantiles(u, self.df - 3 if self.knots is None else 1)
        if self.knots is not None:
            knots = enclose((self.knots - centre) / spread, knots)
        strength = None
        if self.rule == "auto":
            strength = first_strength(weights, unit)
        elif self.rule != "none":
            given = xp.cbrt(xp.sum(weights)) if self.strength is None else self.strength
            strength = 2 * given / spread**3
        curve = CentredSpline.on(knots, u, weights, strength, self.rule == "auto")
        return SmoothCurve(self.name, moments, curve, self.name, self.by)

    def _columns(self) -> tuple[str, ...]:
        return (self.name,) if self.by is None else (self.name, self.by)


def _penalty_rule(penalty: ArrayLike | str | None, sized: bool) -> tuple[str, Array | None]:
    if penalty is None:
        return "none" if sized else "auto", None
    if isinstance(penalty, jax.core.Tracer):
        return "given", penalty
    if isinstance(penalty, str):
        if penalty in ("auto", "rate"):
            return penalty, None
    elif np.ndim(penalty) == 0 and 0 <= np.asarray(penalty) < np.inf:
        return "given", cast(Array, np.array(penalty, float).view(Constant))
    raise ValueError(
        f"penalty is 'auto', 'rate' or a number that is not negative, not {penalty!r}."
    )


class SmoothCurve(Curved, LinearTerm):
    name: str = eqx.field(static=True)
    moments: Standardizer
    curve: CentredSpline
    column: str | None = eqx.field(static=True, default=None)  # None stands for its name
    by: str | None = eqx.field(static=True, default=None)

    @property
    def path(self) -> str:
        return self.name

    @property
    def span(self) -> Float[Array, " 2"]:
        return self.moments.centre + self.moments.spread * self.curve.knots[np.array([0, -1])]

    def start(self) -> PyTree:
        return self.curve.start()

    def effect(self, params: PyTree, values: Values) -> Values:
        return self.curve(params, (values - self.moments.centre[0]) / self.moments.spread[0])

    def __call__(self, params: PyTree, covariates: Covariates) -> Values:
        values = self.effect(params, covariates[self.column or self.name])
        return values if self.by is None else values * covariates[self.by]

    def penalty(self, params: PyTree) -> ArrayLike:
        return self.curve.penalty(params)

    def _scale(self, unit: Array) -> PyTree:
        return unit
