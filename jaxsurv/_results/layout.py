"""Where the named coefficients lie among a fit's parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxsurv._formulas.encoder import Encoder
from jaxsurv._models.fitted import Fitted
from jaxsurv._models.terms.linear import CentredLinear

_CANCELLED = 0.01  # the share of a huge error that may be left in a sum


class _Run(NamedTuple):
    """A run of coefficients. An intercept is `centre` from where the parameters hold it."""

    names: tuple[str, ...]
    key: str
    inner: str | None = None
    slopes: str | None = None
    centre: np.ndarray | None = None
    cause: int | None = None  # whose intercept it is

    def of(self, tree: PyTree) -> np.ndarray:
        values = np.asarray(tree[self.key] if self.inner is None else tree[self.key][self.inner])
        values = values if self.cause is None else values[..., self.cause]
        return values if self.slopes is None else values[..., None]


class Layout:
    """The main predictor's coefficients, then each part's: an intercept, slopes and loadings."""

    def __init__(self, encoder: Encoder, fitted: Fitted) -> None:
        self._blocks = [
            x for own in (encoder, *encoder.parts.values()) for x in _blocks(own, fitted)
        ]
        self.names = tuple(name for block in self._blocks for name in block.names)

    def of(self, tree: PyTree) -> np.ndarray:
        """From a tree like the parameters, which may have a leading axis."""

        def at_zero(block: _Run) -> np.ndarray:
            if block.centre is None:
                return block.of(tree)
            return block.of(tree) - (tree[block.slopes] @ block.centre)[..., None]

        return np.concatenate(list(map(at_zero, self._blocks)), axis=-1, dtype=float)

    def errors(self, se: PyTree, root: PyTree) -> np.ndarray:
        """An intercept has a finite error if all its parts have one, or the infinite ones cancel.

        They do when a group other than the reference has no events.
        """
        errors, norms = [], iter(np.linalg.norm(self.of(root), axis=0))
        for block in self._blocks:
            own, found = block.of(se), np.array([next(norms) for _ in block.names])
            if block.centre is not None:
                worst, lost = own[0] + np.sum(se[block.slopes]), np.isinf(se[block.slopes])
                parts = np.linalg.norm(root[block.slopes] * block.centre, axis=0)[lost]
                cancels = lost.any() and found[0] < _CANCELLED * parts.min()
                own = found if np.isfinite(worst) or cancels else np.array([worst])
            errors += list(own)
        return np.array(errors, float)

    def flags(self, tree: PyTree) -> np.ndarray:
        return np.concatenate([block.of(tree) for block in self._blocks])


def _blocks(encoder: Encoder, fitted: Fitted) -> Iterator[_Run]:
    prefix = encoder.prefix
    linear = fitted.predictor[f"{prefix}coef"]
    is_further = encoder.part not in (None, *encoder.curves)
    if is_further or encoder.part in fitted._intercepts:
        assert isinstance(linear, CentredLinear)
        centre = np.asarray(linear.moments.centre) if fitted._centres_intercept else None
        block = _Run((f"{prefix}Intercept",), f"{prefix}intercept", None, linear.name, centre)
        if encoder.part in encoder.causes:
            block = block._replace(key="intercept", cause=encoder.causes.index(encoder.part))
        yield block
    yield _Run(encoder.coef_names, linear.name)
    if encoder.loading_names:
        yield _Run(encoder.loading_names, f"{prefix}index", "direction")
