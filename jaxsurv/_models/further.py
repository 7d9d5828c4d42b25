"""The further parameters that a family and a response declare in `start`."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array

from jaxsurv._compile.direct import start_of
from jaxsurv._engine.parameters import Parameter, Positive, UnitInterval
from jaxsurv._models.families.base import Family, Scalar
from jaxsurv._models.responses.base import Response
from jaxsurv._numerics.arrays import sigmoid, xp

_LINKS = {Positive: "log", UnitInterval: "logit"}
_TAKEN = ("time", "baseline", "slope", "eta", "row", "curve", "coef", "intercept", "self")


class Further(NamedTuple):
    """A parameter's name, the link of its predictor if it gets one, and who reads it."""

    name: str
    link: str
    of_family: bool

    def to_predictor(self, value: Array) -> Array:
        if self.link == "identity":
            return value
        return xp.log(value) if self.link == "log" else xp.log(value / (1 - value))

    def from_predictor(self, value: Array) -> Array:
        if self.link == "identity":
            return value
        return xp.exp(value) if self.link == "log" else sigmoid(value)


def link_of(start: object) -> str:
    """The link whose range is that of a starting value."""
    return _LINKS.get(type(start), "identity")  # type: ignore[arg-type]


def declared(family: Family, response: Response | None) -> dict[Further, Scalar]:
    """Each further parameter, with its starting value."""
    found: dict[Further, Scalar] = {}
    owners: list[Family | Response] = [family] if response is None else [family, response]
    for owner in owners:
        method, start = f"{type(owner).__name__}.start", start_of(owner)
        if not isinstance(start, Mapping):
            raise TypeError(f"{method} must return a dict, such as {{'shape': Positive(1.0)}}.")
        for name, given in start.items():
            taken = (*_TAKEN, *(further.name for further in found))
            if not isinstance(name, str) or not name.isidentifier() or name in taken:
                raise ValueError(
                    f"In {method}, {name!r} is taken or is not a name. Choose another."
                )
            value = given.value if type(given) in _LINKS else given  # type: ignore[union-attr]
            if not (isinstance(value, Real) or (eqx.is_array(value) and value.shape == ())):  # type: ignore[union-attr]
                shape = getattr(given.raw if isinstance(given, Parameter) else given, "shape", ())
                raise TypeError(
                    f"In {method}, {name!r} must be one number, a Positive or a UnitInterval, not "
                    f"a {type(given).__name__}{f' of shape {shape}' * bool(shape)}. Give each "
                    "number its own name."
                )
            found[Further(name, link_of(given), owner is family)] = xp.asarray(value, float)
    return found
