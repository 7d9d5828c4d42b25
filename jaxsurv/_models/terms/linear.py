"""Linear effects, and constants."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxsurv._engine.parameters import Positive, UnitInterval
from jaxsurv._models.data import Covariates, Weights
from jaxsurv._models.terms.base import LinearTerm, Recipe, check_names, stack
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.moments import Standardizer

# The values that a further parameter may take, by the link that its predictor would have.
RANGES: dict[str, Callable] = {"identity": lambda x: x, "log": Positive, "logit": UnitInterval}


class Linear(Recipe):
    """Linear effects. Their coefficients are `params["coef"]`, in order and in the data's units.

    Example:
        >>> import jaxsurv as js
        >>> js.Linear("age", "treated").names
        ('age', 'treated')
    """

    names: tuple[str, ...] = eqx.field(static=True)
    name = "coef"

    def __init__(self, *names: str) -> None:
        check_names("Linear", names)
        self.names = names

    def prepare(self, covariates: Covariates, weights: Weights) -> "CentredLinear":
        columns = stack(covariates, self.names) if self.names else xp.zeros((0, weights.size))
        return CentredLinear(self.names, Standardizer.of(columns, weights))

    def _prepare(self, covariates: Covariates, weights: Weights, unit: Array) -> "CentredLinear":
        return self.prepare(covariates, weights)

    def _columns(self) -> tuple[str, ...]:
        return self.names


class CentredLinear(LinearTerm):
    names: tuple[str, ...] = eqx.field(static=True)
    moments: Standardizer
    name: str = eqx.field(static=True, default="coef")

    def start(self) -> PyTree:
        return xp.zeros_like(self.moments.centre)

    def __call__(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        if not self.names:
            return xp.zeros((*params.shape[:-1], 1), params.dtype)
        return params @ (stack(covariates, self.names) - self.moments.centre[:, None])

    def _scale(self, unit: Array) -> PyTree:
        return unit / self.moments.spread


class Level(LinearTerm):
    """The same number in every row: a further parameter, or the intercept of its predictor.

    Attributes:
        first: Where the fit starts.
        link: A key of `RANGES`.
        unit: The typical size of its predictor, if that is not 1.
    """

    name: str = eqx.field(static=True)
    first: Float[Array, ""]
    link: str = eqx.field(static=True, default="identity")
    unit: Float[Array, ""] | None = None

    def start(self) -> PyTree:
        return RANGES[self.link](self.first)

    def __call__(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        return xp.asarray(params)[..., None]

    def _scale(self, unit: Array) -> PyTree:
        return self.first if self.link == "log" else xp.maximum(xp.abs(self.first), unit)
