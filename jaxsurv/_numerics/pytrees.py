"""The base of the library's immutable pytrees."""

from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose bound methods are ordinary ones.

    Equinox makes a new pytree of a method each time it is looked up, which would be most of the
    cost of a small fit on the direct route. Where a method must be a pytree, use `eqx.Partial`.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
