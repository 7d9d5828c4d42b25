"""Mixture cure models."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxsurv._compile.direct import start_of
from jaxsurv._engine.parameters import UnitInterval
from jaxsurv._models.families.base import Description, Family, Scalar, Start
from jaxsurv._models.families.links import Link
from jaxsurv._models.families.names import FAMILIES, as_family
from jaxsurv._numerics.arrays import xp

_FIRST_SHARE = 0.3


class Cure(Family):
    """`S(t | x) = cured + (1 - cured) S_u(t | x)`: some never have the event (Farewell, 1982).

    The formula's terms act on `S_u`, the curve of the uncured. The share `cured` is a constant, or
    has a logistic regression of its own: `"...; cured ~ arm"`. That part alone implies `Cure`.

    If `S_u` has a baseline, it is taken to be 0 after the last event, so that whoever is event-free
    later than that is cured (Sy and Taylor, 2000). A parametric law keeps its own tail.

    Args:
        latency: The family of the uncured: a name such as "weibull", a `Link` or a `Family`.
        horizon: The time after which `S_u` is 0, in place of that rule. `inf` means never.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model(js.Cure("weibull"), parts={"cured": [js.Linear("arm")]})
    """

    latency: Family
    horizon: Scalar | float | None

    def __init__(
        self, latency: str | Family | Link = "cox", horizon: Scalar | float | None = None
    ) -> None:
        family = as_family(latency)
        if family is None or "cured" in start_of(family):
            raise ValueError(
                f"Cure takes one of {tuple(FAMILIES)}, a Link, or a Family that has no parameter "
                f"'cured' of its own; not {latency!r}. Use, for instance, Cure('cox')."
            )
        if isinstance(horizon, int | float) and not horizon > 0:
            raise ValueError(f"horizon is a time above 0, or None; not {horizon!r}.")
        self.latency, self.horizon = family, horizon

    def start(self) -> Start:
        return {**start_of(self.latency), "cured": UnitInterval(_FIRST_SHARE)}

    def log_survival(
        self, time: Scalar, baseline: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        cured = further.pop("cured")
        uncured = self.latency.log_survival(time, baseline, eta, **further)
        return _log_mixture(cured, self._until_horizon(time, uncured))

    def log_hazard(
        self, time: Scalar, baseline: Scalar, slope: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        cured = further.pop("cured")
        uncured = self.latency.log_survival(time, baseline, eta, **further)
        density = uncured + self.latency.log_hazard(time, baseline, slope, eta, **further)
        return self._until_horizon(time, jnp.log1p(-cured) + density - _log_mixture(cured, uncured))

    def _until_horizon(self, time: Scalar, value: Scalar) -> Scalar:
        return value if self.horizon is None else jnp.where(time > self.horizon, -jnp.inf, value)

    def _level(self, share: Scalar, time: Scalar) -> Scalar | None:
        return self.latency._level(xp.minimum(share / (1 - _FIRST_SHARE), 0.9), time)

    @property
    def _description(self) -> Description:
        name, title, wording, special_cases = self.latency._description
        meaning = f"{wording.meaning or ''} The main terms describe those who are not cured."
        return Description(
            f"cure:{name}",
            f"{title} with a cured share",
            wording._replace(meaning=meaning.strip()),
            tuple(f"cure:{each}" for each in special_cases),
        )

    # ---- All else is the latency's.

    def baseline_time(self, time: Scalar, eta: Scalar) -> Scalar:
        return self.latency.baseline_time(time, eta)

    def nonnegative(self, rate: ArrayLike, eta: ArrayLike) -> list[ArrayLike]:
        return self.latency.nonnegative(rate, eta)

    def _units(self, time: Scalar) -> dict[str, Scalar]:
        return self.latency._units(time)

    def _on_core(self, change: Callable[[Family], Family]) -> Family:
        return replace(self, latency=self.latency._on_core(change))

    baseline = property(lambda self: self.latency.baseline)  # type: ignore[assignment]
    ratio = property(lambda self: self.latency.ratio)  # type: ignore[assignment]
    _core = property(lambda self: self.latency._core)
    _eta_joins_baseline = property(lambda self: self.latency._eta_joins_baseline)
    _needs_only_rising_rows = property(lambda self: self.latency._needs_only_rising_rows)


class _Uncured(Cure):
    """The same parameters, read for one who is known not to be cured."""

    def log_survival(
        self, time: Scalar, baseline: Scalar, eta: Scalar, **further: Scalar
    ) -> Scalar:
        del further["cured"]
        return self._until_horizon(time, self.latency.log_survival(time, baseline, eta, **further))


def as_cure(family: Family) -> Cure | None:
    return family if isinstance(family, Cure) else None


def uncured(family: Family) -> Family:
    """The law of those who are not cured, with the same parameters."""
    return family if (cure := as_cure(family)) is None else _Uncured(cure.latency, cure.horizon)


def with_horizon(family: Family, last_event: Scalar | None) -> Family:
    """A cure model with a baseline, and no horizon of its own, ends at the last event."""
    cure = as_cure(family)
    is_open = cure is not None and cure.horizon is None and cure.baseline is not None
    return replace(cure, horizon=last_event) if cure is not None and is_open else family


def horizon_of(family: Family) -> Scalar | float | None:
    """The time after which the baseline is not read, if there is one."""
    return None if (cure := as_cure(family)) is None else cure.horizon


def _log_mixture(cured: Scalar, uncured: Scalar) -> Scalar:
    """log{cured + (1 - cured) exp(uncured)}. Unlike logaddexp's, its derivatives hold at 0."""
    early = uncured > -0.5
    floor = jnp.log(jnp.finfo(jnp.result_type(uncured)).tiny) / 3
    top = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(jnp.log(cured), uncured), floor))
    late = top + jnp.log(cured * jnp.exp(-top) + (1 - cured) * jnp.exp(uncured - top))
    return jnp.where(early, jnp.log1p((1 - cured) * jnp.expm1(jnp.where(early, uncured, 0))), late)
