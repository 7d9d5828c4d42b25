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
        return log_or_impossible(self._hazard(time, baseline, slope, eta, **further))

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

    @property
    def _name(self) -> str:
        """As in `model=`; "own" if it has none."""
        return "own"

    @property
    def _title(self) -> str:
        return f"Family {type(self).__name__}"

    @property
    def _wording(self) -> Wording:
        return Wording(self.ratio, self.ratio and f"log {self.ratio.replace('_', ' ')}", None)

    @property
    def _eta_joins_baseline(self) -> bool:
        """Whether eta acts only as the intercept does, so that a row has one number fewer."""
        return False

    @property
    def _accelerates(self) -> bool:
        return type(self).baseline_time is not Family.baseline_time

    @property
    def _is_bounded(self) -> bool:
        return bool(len(self.nonnegative(0.0, 0.0)))

    @property
    def _has_intercept(self) -> bool:
        """That of a cumulative hazard repeats the baseline's slope, and serves only the bound."""
        return self.baseline != "cumulative_hazard" or self._is_bounded

    @property
    def _needs_only_rising_rows(self) -> bool:
        """Whether, in place of `nonnegative`, the baseline must rise through each row's times."""
        return False

    def _hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        def cumulative(time: Scalar, baseline: Scalar) -> Scalar:
            return -self.log_survival(time, baseline, eta, **further)

        return jax.jvp(cumulative, (time, baseline), (jnp.ones_like(time), slope))[1]

    def _level(self, share: Scalar, time: Scalar) -> Scalar | None:
        """An intercept at which about this share has had the event by `time`; None to search."""
        return None

    def _units(self, time: Scalar) -> dict[str, Scalar]:
        """The size of each further parameter that has a unit, given a typical time."""
        return {}

    def _ending_at(self, last_event: Scalar | None) -> "Family":
        """A copy that knows the latest time at which an event may have come."""
        return self

    @property
    def _end(self) -> Scalar | float | None:
        """A time after which the baseline is not read."""
        return None

    def _on_cumulative_hazard(self) -> "Family | None":
        """The same model with a cumulative hazard as its baseline, if it can be written so."""
        return self if self.baseline == "cumulative_hazard" else None

    def _with_any_baseline(self) -> "Family | None":
        """For a parametric law, the family that keeps its effects and frees its shape."""
        return None if self.baseline is None else self

    @property
    def _special_cases(self) -> tuple[str, ...]:
        """The families, by name, that this one becomes inside its parameters' range."""
        return ()

    @property
    def _uncured(self) -> "Family | None":
        """In a cure model, the law of the rest."""
        return None

    @property
    def _code(self) -> type:
        """The class that defines the curve, and so is named when the curve is wrong."""
        return type(self._link or self)

    def _on_hazard(self, change: Callable[["Family"], "Family"]) -> "Family":
        """With a change to the hazard, such as a frailty's, made where it belongs."""
        return change(self)

    def _weaker(self) -> "Family | None":
        """The same family under a looser bound, to tell how far its own has moved a fit."""
        return None

    @property
    def _link(self) -> Link | None:
        """F, if the family is `F(H(t) + eta)`: the form that a step baseline needs."""
        return None
