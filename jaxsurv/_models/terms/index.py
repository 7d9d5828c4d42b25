"""The single index: a smooth function of one linear combination of covariates."""

from dataclasses import replace

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.parameters import Sphere
from jaxsurv._engine.screening import best_direction
from jaxsurv._models.data import Covariates, Weights
from jaxsurv._models.options import check_size
from jaxsurv._models.terms.base import Recipe, check_names, stack
from jaxsurv._models.terms.smooth import CentredSpline, Curved, Values, first_strength
from jaxsurv._numerics.arrays import (
    xp,
)
from jaxsurv._numerics.linalg import cholesky, invert_lower, thin_product
from jaxsurv._numerics.moments import Standardizer
from jaxsurv._numerics.quantiles import distinct_quantiles
from jaxsurv._numerics.splines import derivative_basis, slope_sums

DEFAULT_DF = 16


class Index(Recipe):
    """A single index `psi(b'u)`, with `|b| = 1` and `b[0] > 0` (Pordeli, Lu, Burke and Song).

    The fit starts from the best of many screened directions, so it needs no starting value.
    `params[name]["direction"]` is `b`, in the covariates' own units.

    Args:
        *names: Two or more covariates.
        df: The number of B-splines of an unpenalised `psi`. By default there are 16, with a
            penalty that the data choose.
        name: The term's key in `params`.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("additive", terms=[js.Linear("v"), js.Index("u1", "u2", "u3")])
    """

    names: tuple[str, ...] = eqx.field(static=True)
    df: int | None = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, *names: str, df: int | None = None, name: str = "index") -> None:
        check_names("Index", names)
        check_size("df", df, 4)
        if len(names) < 2:
            raise ValueError(f"An index needs two or more covariates. For one, use Smooth{names}.")
        self.names, self.df, self.name = names, df, name

    def _columns(self) -> tuple[str, ...]:
        return self.names

    def _aim(
        self, covariates: Covariates, weights: Weights, unit: Array, scores: Values
    ) -> "IndexCurve":
        """Choose the starting direction and the knots, from the scores of a fit without it."""
        columns = stack(covariates, self.names)
        moments = Standardizer.of(columns, weights)
        standard = (columns - moments.centre[:, None]) / moments.spread[:, None]
        whiten = invert_lower(cholesky(moments.correlation))
        loadings = best_direction(whiten @ standard, scores, weights) @ whiten
        u = loadings @ standard
        knots = distinct_quantiles(u, int(self.df or DEFAULT_DF) - 3)
        strength = first_strength(weights, unit) if self.df is None else None
        curve = CentredSpline.on(knots, u, weights, strength, tuned=self.df is None)
        direction = loadings / moments.spread
        direction /= xp.linalg.norm(direction)
        sign, ends = xp.ones((), u.dtype), xp.stack([knots[0], knots[-1]])
        return IndexCurve(
            self.name, self.names, moments, curve, direction, sign, direction, curve.mean, ends
        )


class IndexCurve(Curved):
    """The curve takes the index at unit variance, so its knots suit every direction."""

    name: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    moments: Standardizer
    curve: CentredSpline
    first_direction: Float[Array, " d"]
    sign: Float[Array, ""]  # -1 if the direction is reported reversed, and the curve reflected
    # At the estimate: the direction, the B-splines' means, and the ends of the curve's argument.
    direction: Float[Array, " d"]
    mean: Float[Array, " df"]
    ends: Float[Array, " 2"]
    _expected_information = True

    @property
    def path(self) -> str:
        return f"{self.name}/curve"

    @property
    def span(self) -> Float[Array, " 2"]:
        ends = self.sign * self.ends * self._spread(self.direction)
        return self.direction @ self.moments.centre + xp.sort(ends)

    def start(self) -> PyTree:
        return {"direction": Sphere(self.sign * self.first_direction), "curve": self.curve.start()}

    def __call__(self, params: PyTree, covariates: Covariates) -> Values:
        return self.curve(params["curve"], self._argument(params["direction"], covariates))

    def effect(self, params: PyTree, values: Values) -> Values:
        u = self.sign * (values - self.direction @ self.moments.centre)
        return replace(self.curve, mean=self.mean)(
            params["curve"], u / self._spread(self.direction)
        )

    def penalty(self, params: PyTree) -> ArrayLike:
        return self.curve.penalty(params["curve"])

    def settle(self, params: PyTree, covariates: Covariates, weights: Weights) -> "IndexCurve":
        """The same term, with a positive first loading and centred at the fitted direction."""
        u = self._argument(params["direction"], covariates)
        flip = xp.where(params["direction"][0] < 0, -1, 1)
        return replace(
            self,
            sign=self.sign * flip,
            direction=params["direction"] * flip,
            mean=derivative_basis(u, self.curve.knots, 3) @ weights / xp.sum(weights),
            ends=xp.stack([xp.min(u), xp.max(u)]),
        )

    def _scale(self, unit: Array) -> PyTree:
        # The sign is in both the start and the scale: the coordinates do not change with it.
        return {"direction": self.sign / self.moments.spread, "curve": unit}

    def _value(self, params: PyTree, covariates: Covariates) -> Values:
        return self(params, covariates)

    def _push(self, params: PyTree, moves: PyTree, covariates: Covariates) -> Float[Array, "r n"]:
        u = self._argument(params["direction"], covariates)
        loadings = self._loadings(params["direction"], moves["direction"])[0]
        shifts = loadings @ self._centred(covariates)
        return self.curve(moves["curve"], u) + self.curve(params["curve"], u, 1) * shifts

    def _curvature(
        self, chart: Chart, point: Point, covariates: Covariates, slopes: Array
    ) -> Float[Array, "p p"]:
        """The coordinates are the curve's and then the direction's, whose length is immaterial."""
        (_, sphere), (unit, scale), size = chart.parameters, chart.scales, len(self.mean) - 1
        assert isinstance(sphere, Sphere)
        curve, local = unit * point[:size], point[size:]
        axes = xp.eye(local.size, dtype=point.dtype)
        ray, turns = sphere._ray(local, scale), sphere._turn(local, axes, scale)
        bow = sphere._reflect(xp.full(1, -0.5, point.dtype), 0 * local, scale)  # along every axis
        (loadings, growth), centred = self._loadings(ray, turns), self._centred(covariates)
        u, shifts = self._argument(ray, covariates), loadings @ centred
        # The slope of each B-spline, summed against `slopes` times each covariate.
        sums = slope_sums(u, self.curve.knots, 3, slopes * centred)
        pull, bowed = sums @ self.curve.coefficients(curve), self._loadings(ray, bow[None])[0][0]
        # The second derivatives of u, each summed against `slopes` times the curve's slope.
        pulled = xp.outer(loadings @ pull, growth)
        spreads = turns @ self._covariance @ turns.T / self._spread(ray) ** 2
        bends = axes * (bowed @ pull) - pulled - pulled.T
        bends -= self.sign * ray @ pull / self._spread(ray) * (spreads - xp.outer(growth, growth))
        own = thin_product(shifts * (slopes * self.curve(curve, u, 2)), shifts) + bends
        across = loadings @ sums @ self.curve.coefficients(unit * xp.eye(size, dtype=u.dtype)).T
        return xp.block([[xp.zeros((size, size), point.dtype), across.T], [across, own]])

    @property
    def _covariance(self) -> Float[Array, "d d"]:
        return self.moments.correlation * self.moments.spread * self.moments.spread[:, None]

    def _spread(self, direction: Array) -> Float[Array, ""]:
        return xp.sqrt(direction @ self._covariance @ direction)

    def _centred(self, covariates: Covariates) -> Float[Array, "d n"]:
        return stack(covariates, self.names) - self.moments.centre[:, None]

    def _argument(self, direction: Array, covariates: Covariates) -> Values:
        return (self.sign * direction / self._spread(direction)) @ self._centred(covariates)

    def _loadings(
        self, direction: Array, turns: Float[Array, "r d"]
    ) -> tuple[Float[Array, "r d"], Float[Array, " r"]]:
        """Along each turn, the derivatives of the argument's loadings and of its log spread."""
        spread = self._spread(direction)
        growth = turns @ self._covariance @ direction / spread**2
        return self.sign * (turns - growth[:, None] * direction) / spread, growth
