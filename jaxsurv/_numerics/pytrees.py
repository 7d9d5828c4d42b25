"""The base of the library's immutable pytrees."""

from dataclasses import FrozenInstanceError
from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose bound methods are ordinary ones.

    Equinox makes a new pytree of a method each time it is looked up, which would be most of the
    cost of a small fit on the direct route. Where a method must be a pytree, use a `Partial`.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__

        def __setattr__(self, name: str, value: object) -> None:
            try:
                super().__setattr__(name, value)
            except FrozenInstanceError:
                raise FrozenInstanceError(
                    f"{type(self).__name__} cannot set {name!r}. Annotate it as a field of the "
                    f"class, as in `{name}: float`, and give its value when the instance is made; "
                    "no __init__ is needed. It cannot change afterwards."
                ) from None


def is_built_in(part: object) -> bool:
    """Whether its class is the library's, and not a user's."""
    return type(part).__module__.startswith("jaxsurv.")
