"""What a family is."""

import abc
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsurv._engine.parameters import Parameter
from jaxsurv._models.families.links import Link
from jaxsurv._numerics.logs import log_or_impossible
from jaxsurv._numerics.pytrees import Module

Scalar = Float[Array, ""]
Start = dict[str, Parameter | float]


class Wording(NamedTuple):
    """What a coefficient's exponential is called, what it is itself, and how to read it."""

    ratio: str | None
    effect: str | None
    meaning: str | None


class Description(NamedTuple):
    """How a family is named and reported.

    Attributes:
        name: As in `model=`; "own" if it has none.
        special_cases: The families, by name, that this one becomes inside its parameters' range.
    """

    name: str
    title: str
    wording: Wording
    special_cases: tuple[str, ...] = ()


HAZARD_RATIOS = Wording(
    "hazard_ratio", "log hazard ratio", "A positive coefficient means an earlier event."
)
TIME_RATIOS = Wording("time_ratio", "log time ratio", "A positive coefficient means a later event.")


class Family(Module):
    """The law of the event time, given a baseline, the predictor `eta` and any further parameters.

    To add one, define `log_survival`, and `start` if it has further parameters. Each of those is a
    constant, unless the formula has a part for it, as in `"...; cured ~ arm"`. The methods take
    scalars, and never see the times 0 and infinity.

    Attributes:
        baseline: What `log_survival` is given under that name. "transformation", the default, is a
            rising `H(t)` that is unbounded both ways and holds the intercept. "cumulative_hazard"
            rises from 0 at time 0. With None it is given 0, and `eta` holds an intercept.
        ratio: What the exponential of a coefficient is called, such as "hazard_ratio", if anything.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> class Mixture(js.Family):
        ...     def start(self):
        ...         return {"cured": js.UnitInterval(0.3)}
        ...     def log_survival(self, time, baseline, eta, cured):
        ...         return jnp.log(cured + (1 - cured) * jnp.exp(-jnp.exp(baseline + eta)))
        >>> model = js.Model(Mixture(), parts={"cured": [js.Linear("arm")]})
    """

    baseline: ClassVar[Literal["transformation", "cumulative_hazard"] | None] = "transformation"
    ratio: ClassVar[str | None] = None

    def start(self) -> Start:
        """The further parameters: for each name a number, a `Positive` or a `UnitInterval`."""
        return {}

    @abc.abstractmethod
    def log_survival(
        self, time: Scalar, baseline: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        """log S(time)."""

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        """By autodiff, unless you give a stabler form. `slope` is the baseline's, in time."""
        return log_or_impossible(hazard(self, time, baseline, slope, eta, **further))

    def baseline_time(self, time: Scalar, eta: Scalar) -> Scalar:
        """The time at which the baseline is read: `time * exp(-eta)` accelerates it."""
        return time

    def nonnegative(self, rate: ArrayLike, eta: ArrayLike) -> list[ArrayLike]:
        """What must not be negative, at any time while a row's covariates hold.

        Each value must be linear in the two. `rate` is the slope of a "cumulative_hazard" baseline,
        and otherwise 0.
        """
        return []

    # ---- What the library asks of a family. The defaults suit any.

    # Whether eta acts only as the intercept does, so that a row has one number fewer.
    _eta_joins_baseline: ClassVar[bool] = False
    # Whether, in place of `nonnegative`, the baseline must rise through each row's times.
    _needs_only_rising_rows: ClassVar[bool] = False
    # False leaves it out of eta, so that the baseline alone must keep the bound.
    _takes_intercept: ClassVar[bool] = True
    # F, if the family is `F(H(t) + eta)`: the form that a step baseline needs.
    _link: ClassVar[Link | None] = None

    @property
    def _description(self) -> Description:
        return Description("own", f"Family {type(self).__name__}", wording_of(self.ratio))

    def _level(self, share: Scalar, time: Scalar) -> Scalar | None:
        """An intercept at which about this share has had the event by `time`; None to search."""
        return None

    def _units(self, time: Scalar) -> dict[str, Scalar]:
        """The size of each further parameter that has a unit, given a typical time."""
        return {}

    @property
    def _core(self) -> "Family":
        """The family that gives the hazard. In a cure model it is that of the uncured."""
        return self

    def _on_core(self, change: Callable[["Family"], "Family"]) -> "Family":
        """With a change to that family, such as a frailty's."""
        return change(self)


def wording_of(ratio: str | None) -> Wording:
    return Wording(ratio, ratio and f"log {ratio.replace('_', ' ')}", None)


def hazard(
    family: Family, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **further: Scalar
) -> Scalar:
    """The slope of `-log S`, which may be negative."""

    def cumulative(time: Scalar, baseline: Scalar) -> Scalar:
        return -family.log_survival(time, baseline, eta, **further)

    return jax.jvp(cumulative, (time, baseline), (jnp.ones_like(time), slope))[1]


def accelerates(family: Family) -> bool:
    """Whether eta moves the time at which the baseline is read."""
    return type(family._core).baseline_time is not Family.baseline_time


def is_bounded(family: Family) -> bool:
    return bool(len(family.nonnegative(0.0, 0.0)))


def has_intercept(family: Family) -> bool:
    """That of a cumulative hazard repeats the baseline's slope, and serves only the bound."""
    needed = family.baseline != "cumulative_hazard" or is_bounded(family._core)
    return needed and family._core._takes_intercept
