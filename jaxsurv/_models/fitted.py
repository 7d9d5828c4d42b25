"""What every estimator leaves for prediction."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._compile.settings import exact_products
from jaxsurv._models.data import Covariates, as_floats, namespace
from jaxsurv._models.families.base import Wording
from jaxsurv._models.further import Further
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import xp

Surface = Float[Array, "rows times"]


def conditioned(
    log_survival: Callable[[Array], Surface], times: ArrayLike, given: ArrayLike | None
) -> Surface:
    """A curve as a function of the times, given survival to a time or to one for each row."""
    if given is None:
        return log_survival(as_floats(times))
    times, start = as_floats(times), as_floats(given).reshape(-1, 1)
    return log_survival(namespace(times, start).maximum(times, start)) - log_survival(start)


class Fitted(eqx.Module):
    """What `solution.fitted` offers, whatever the estimator.

    Attributes:
        predictor: The frozen terms.
        dof: The effective number of parameters, for AIC and BIC.
    """

    predictor: eqx.AbstractVar[Predictor]
    dof: eqx.AbstractVar[Float[Array, ""]]
    # Whether it predicts for covariates that change over time.
    _follows_paths: ClassVar[bool] = False
    # For a step curve, whether its bands are its own, and not those of refits.
    _has_own_bands: ClassVar[bool] = True
    # Whether `params["intercept"]` belongs to the covariates' means, and not to their zero.
    _centres_intercept: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def _wording(self) -> Wording: ...

    @property
    def each(self) -> tuple:
        """The smooth curves that it has; none if its estimator has no hazard."""
        return ()

    @property
    def _intercepts(self) -> tuple[str | None, ...]:
        """The curves, by name, whose intercept is a coefficient, since they have no baseline."""
        return tuple(curve.place.name for curve in self.each if curve.baseline is None)

    @property
    def constants(self) -> list[Further]:
        """The further parameters that have no predictor, under their keys."""
        return []

    @property
    def _last_cutoff(self) -> Float[Array, " strata"] | None:
        """Each stratum's last cutoff, if the curve is known only given an event by then."""
        return None

    @abc.abstractmethod
    def log_survival(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        *,
        given: ArrayLike | None = None,
    ) -> Surface:
        """log S(t | x), for each row of the covariates at each time.

        With `given`, one time or one for each row, it is log P(T > t | T > given, x). After late
        entry, pass a time no earlier than the first entry: the data say nothing of those before.
        """

    @exact_products()
    def effect(self, params: PyTree, name: str, values: ArrayLike) -> Float[Array, " values"]:
        """A smooth's centred curve at values of its covariate, or an index's at values of `b'u`."""
        curves = {term.name: term for term in self.predictor.curves}
        if name not in curves:
            raise KeyError(f"There is no curve named {name!r}; the curves are {list(curves)}.")
        return curves[name].effect(params[name], xp.asarray(values, float))

    @property
    def edf(self) -> dict[str, Float[Array, ""]]:
        """The effective degrees of freedom of each curve."""
        return {term.name: term.curve.edf for term in self.predictor.curves}
