"""Effects that change with time."""

from collections.abc import Iterable
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._models.data import Covariates, Weights
from jaxsurv._models.options import as_knots, check_size, enclose
from jaxsurv._models.terms.base import TIME, LinearTerm, Recipe, Term, check_names, of_kind, stack
from jaxsurv._models.terms.smooth import CentredSpline, Curved, Values
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.moments import Standardizer
from jaxsurv._numerics.quantiles import distinct_quantiles
from jaxsurv._numerics.splines import greville, spline

_DEFAULT_DF = 8
_STRETCHES = 12  # at least, in which a smooth effect is integrated over time
_FIRST_STRENGTH_PER_ROW = 2e-3
# The prior of the slope: how much it wanders beside its trend, and how soon it forgets. With these
# the band's coverage was nearest its level over effects that wane at different speeds.
_WANDERING, _FORGETTING = 4.0, 10.0


class Varying(Recipe):
    """An effect that changes with time: `beta(t) x`, with a spline for `beta`.

    The hazard at `t` is that of the predictor in force at `t`. So in a Cox model `beta(t)` is a
    log hazard ratio (Hastie and Tibshirani, 1993), and in the additive model it is the hazard
    difference of Aalen (1989). It holds the constant effect, so leave `x` out of `Linear`.

    By default it has 8 B-splines, with knots at quantiles of the times, and a self-tuned penalty
    that shrinks it to a constant. With `df` or `knots` it has no penalty.

    Args:
        name: The covariate, and the term's key in `params`.
        df: The number of B-splines.
        knots: The interior knots, in the data's units of time. A piece is closed on the right.
        degree: 0 for steps, 1 for straight pieces, up to 3.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("cox", terms=[js.Varying("treated", knots=[90, 180], degree=0)])
    """

    name: str = eqx.field(static=True)
    df: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    rule: str = eqx.field(static=True)  # "none" or "auto", as for a `Smooth`
    knots: Float[Array, " knots"] | None

    def __init__(
        self, name: str, df: int | None = None, *, knots: ArrayLike | None = None, degree: int = 3
    ) -> None:
        check_names("Varying", (name,))
        if degree not in range(4):
            raise ValueError(f"degree is 0, 1, 2 or 3, not {degree!r}.")
        check_size("df", df, max(degree + 1, 2))
        self.name, self.knots, self.degree = name, as_knots(knots), int(degree)  # type: ignore[assignment]
        self.df = int(df or _DEFAULT_DF) if self.knots is None else self.knots.size + degree + 1
        self.rule = "auto" if df is None and knots is None else "none"
        if df not in (None, self.df):
            raise ValueError("Give Varying either df or knots.")
        if isinstance(self.knots, np.ndarray) and np.any(self.knots <= 0):
            raise ValueError("knots are the interior ones, so they must be above 0.")

    def _prepare(self, covariates: Covariates, weights: Weights, unit: Array) -> Term:
        """Here `TIME` holds the start of follow-up and the times that were seen."""
        column, pieces = stack(covariates, (self.name,)), self.df - self.degree
        moments = Standardizer.of(column, weights)
        # A smooth baseline can take up only part of a shift in x, so the origin matters a little.
        has_zero = (xp.min(column) <= 0) & (xp.max(column) >= 0)
        origin = xp.where(has_zero, 0, moments.centre[0])
        knots = distinct_quantiles(covariates[TIME], pieces if self.knots is None else 1)
        knots = knots if self.knots is None else enclose(xp.asarray(self.knots), knots)
        tuned = self.rule == "auto"
        changes = _prior_root(pieces, self.degree) if tuned else np.eye(self.df)[:, 1:]
        curve = Course(
            knots=knots,
            transform=xp.asarray(np.column_stack([np.ones(self.df), changes]), knots.dtype),
            mean=xp.zeros(self.df, knots.dtype),
            strength=_FIRST_STRENGTH_PER_ROW * xp.sum(weights) / unit**2 if tuned else None,
            edf=xp.asarray(self.df, knots.dtype),
            tuned=tuned,
            degree=self.degree,
            covariance=xp.zeros((self.df, self.df), knots.dtype),
        )
        return VaryingCurve(self.name, self.name, moments, origin, curve)

    def _columns(self) -> tuple[str, ...]:
        return (self.name,)


def _prior_root(pieces: int, degree: int) -> Float[np.ndarray, "df df-1"]:
    """From standard normals to B-spline coefficients whose slope wanders about a trend.

    Time is counted in pieces, so the effect may change fastest where the data are densest.
    """
    edges = np.linspace(0, 1, pieces + 1)
    places = greville(edges, degree) if degree else edges[1:]  # type: ignore[arg-type]
    middles, widths = (places[1:] + places[:-1]) / 2, np.diff(places)
    slopes = 1 + _WANDERING * np.exp(-np.abs(middles - middles[:, None]) * _FORGETTING)
    rises = np.cumsum(widths[:, None] * np.linalg.cholesky(slopes), axis=0)
    coefficients = np.pad(rises, ((1, 0), (0, 0)))
    return coefficients - coefficients.mean(axis=0)


class Course(CentredSpline):
    """A spline of time, level outside its knots. Its first parameter is a free constant."""

    degree: int = eqx.field(static=True)
    # Of the parameters, by the penalised information: the band of a tuned curve is widened by it.
    covariance: Float[Array, "df df"]

    def __call__(self, params: Array, u: Values, order: int = 0) -> Values:
        if self.degree == 0:
            return self.coefficients(params)[..., xp.searchsorted(self.knots[1:-1], u)]
        inside = xp.clip(u, self.knots[0], self.knots[-1])
        return spline(self.coefficients(params), inside, self.knots, self.degree, order)

    def start(self) -> Array:
        return xp.zeros_like(self.mean)


class VaryingCurve(Curved, LinearTerm):
    """The curve is the effect of one SD of the covariate, which is measured from `origin`."""

    name: str = eqx.field(static=True)
    column: str = eqx.field(static=True)
    moments: Standardizer
    origin: Float[Array, ""]
    curve: Course

    @property
    def path(self) -> str:
        return self.name

    @property
    def span(self) -> Float[Array, " 2"]:
        return self.curve.knots[np.array([0, -1])]

    def start(self) -> PyTree:
        return self.curve.start()

    def effect(self, params: PyTree, values: Values) -> Values:
        """The whole effect of one unit, at these times."""
        return self.curve(params, xp.atleast_1d(values)) / self.moments.spread[0]

    def __call__(self, params: PyTree, covariates: Covariates) -> Values:
        return self.effect(params, covariates[TIME]) * (covariates[self.column] - self.origin)

    def penalty(self, params: PyTree) -> ArrayLike:
        return self.curve.penalty(params)

    def _scale(self, unit: Array) -> PyTree:
        return unit

    def _grid(self) -> tuple[Float[Array, " cuts"], bool]:
        knots = self.curve.knots
        if self.curve.degree == 0:
            return knots[1:-1], False
        each = -(-_STRETCHES // (knots.size - 1))
        cuts = knots[:-1, None] + xp.diff(knots)[:, None] * xp.arange(each) / each
        return xp.append(cuts.ravel(), knots[-1]), True

    def _columns(self) -> tuple[str, ...]:
        return (self.column,)

    def _centred(self) -> Term:
        return replace(self, origin=self.moments.centre[0])


class Shifts(LinearTerm):
    """A step in every row's predictor at each knot of a stepped effect, as part of the baseline.

    Where a hazard ratio jumps, so does the hazard of one group or the other. A smooth baseline
    cannot follow, and would shrink the effect's jump.
    """

    knots: Float[Array, " knots"]
    name: str = eqx.field(static=True, default="(shifts)")

    @classmethod
    def beside(cls, terms: Iterable[Term]) -> tuple["Shifts", ...]:
        """None or one."""
        stepped = [t for t in of_kind(terms, VaryingCurve) if t.curve.degree == 0]
        if not stepped:
            return ()
        knots = xp.concatenate([term.curve.knots[1:-1] for term in stepped])
        return (cls(np.unique(knots) if isinstance(knots, np.ndarray) else knots),)

    def start(self) -> PyTree:
        return xp.zeros_like(self.knots)

    def __call__(self, params: PyTree, covariates: Covariates) -> Values:
        return params @ (covariates[TIME] > self.knots[:, None]).astype(params.dtype)

    def _scale(self, unit: Array) -> PyTree:
        return unit

    def _grid(self) -> tuple[Float[Array, " cuts"], bool]:
        return self.knots[:0], False

    def _nuisance(self) -> tuple[str, ...]:
        return (self.name,)
