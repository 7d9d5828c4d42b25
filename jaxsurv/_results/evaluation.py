"""The one place where fitted curves are evaluated: compiled, in float64, at two padded sizes."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._engine.compiling import jit_summary
from jaxsurv._engine.uncertainty import push_forward
from jaxsurv._results.bands import Kind, Uncertain
from jaxsurv._results.estimates import Errors, Estimates
from jaxsurv._results.subjects import Subjects

# One subject at one time: `times` has shape (cells, 1).
Cells = dict[str, Any]

_SMALL, _LARGE = 512, 8192
_VALUES = 2_000_000  # held at once


class Evaluator:
    """Evaluates a fit for subjects at times, with the sampling error unless `level` is None.

    `level` matters only to an estimator that supplies its own bands.
    """

    def __init__(self, fit: Estimates, level: float | None) -> None:
        self.fit, self.level = fit, level
        self.kind: Kind = "none"
        self.stack, self.factor, self.depth = None, 1.0, 0
        if fit.errors is None or level is None:
            return
        self.kind, self.stack = "slopes", fit.errors.root
        if fit.is_regression or fit.baseline == "step":
            self.kind = "ends"
        elif fit.errors.draws is not None:
            self.kind = "jackknife" if fit.errors.method == "jackknife" else "bootstrap"
            self.stack, self.factor = usable_draws(fit.errors)
        self.depth = 2 if self.kind == "ends" else len(jax.tree.leaves(self.stack)[0])

    def blocks(self, subjects: Subjects, times: int) -> Iterator[tuple[np.ndarray, Subjects]]:
        """As many subjects at a time as memory allows."""
        return subjects.blocks(max(1, _VALUES // (times * (1 + self.depth))))

    def log_survival(self, subjects: Subjects, times: np.ndarray) -> Uncertain:
        """Of shape (subjects, times). `times` is one vector, or has a row for each subject."""
        if self.kind != "ends":
            return self._uncertain(_log_survival, subjects, times)
        level = np.asarray(self.level)
        value, ends = self._run(functools.partial(_own_band, level, self.stack), subjects, times)
        return Uncertain(value, ends, "ends")

    def hazard(self, subjects: Subjects, times: np.ndarray) -> Uncertain:
        return self._uncertain(_hazard, subjects, times)

    def steps(self, subjects: Subjects, times: np.ndarray, given: Any) -> np.ndarray:
        """A step curve's log survival since `given`; then the least and greatest as likely."""
        return self._run(_steps, subjects, times, np.broadcast_to(given, len(subjects)))[0]

    def beyond_thresholds(self, subjects: Subjects, times: np.ndarray) -> np.ndarray:
        """Where a linear regression's curve rests on no data."""
        return self._run(_extrapolated, subjects, times)[0]

    def negative_hazard(self, subjects: Subjects) -> np.ndarray:
        """Whether an additive model implies a negative hazard for each subject."""
        if self.fit.family != "additive":
            return np.zeros(len(subjects), dtype=bool)
        return self._run(_negative_hazard, subjects, np.zeros(1))[0][:, 0]

    def _uncertain(self, function: Callable, subjects: Subjects, times: np.ndarray) -> Uncertain:
        kernel = functools.partial(_with_errors, function, self.kind == "slopes", self.stack)
        value, others = self._run(kernel, subjects, times)
        return Uncertain(value, others, self.kind, self.fit.df, self.factor)

    def _run(
        self, kernel: Callable, subjects: Subjects, times: np.ndarray, given: Any = None
    ) -> list[np.ndarray]:
        shape = len(subjects), np.shape(times)[-1]
        flat = np.broadcast_to(np.asarray(times, dtype=float), shape).ravel()
        size = _LARGE if flat.size > 8 * _LARGE and self.depth * _LARGE <= _VALUES else _SMALL
        parts = []
        with jax.enable_x64(True):
            for start in range(0, flat.size, size):
                cell = np.minimum(np.arange(start, start + size), flat.size - 1)
                row = cell // shape[1]
                covariates = {k: np.asarray(x[row], float) for k, x in subjects.covariates.items()}
                cells = {"times": flat[cell, None], "covariates": covariates}
                if subjects.changes is not None:
                    cells["changes"] = subjects.changes[row]
                if given is not None:
                    cells["given"] = np.asarray(given[row], float)
                parts.append(kernel(self.fit.fitted, self.fit.params, cells))
        joined = (np.concatenate(x, axis=-1)[..., : flat.size] for x in zip(*parts, strict=True))
        return [x.reshape(*x.shape[:-1], *shape) for x in joined]


def usable_draws(errors: Errors) -> tuple[PyTree, float]:
    """The refits that succeeded, and the ratio of the variance to their sample variance."""

    def matrix(tree: PyTree) -> np.ndarray:
        return np.column_stack([x.reshape(len(x), x[0].size) for x in jax.tree.leaves(tree)])

    draws = matrix(errors.draws)
    usable = ~np.isnan(draws).all(axis=1)
    if usable.sum() < 2:
        return jax.tree.map(lambda x: np.full_like(x[:2], np.nan), errors.draws), 1.0
    variances = np.var(draws[usable], axis=0, ddof=1)
    widest = np.argmax(np.nan_to_num(variances, posinf=0))
    factor = np.sum(matrix(errors.root)[:, widest] ** 2) / max(variances[widest], 1e-300)
    return jax.tree.map(lambda x: x[usable], errors.draws), float(factor)


def _log_survival(fitted: Any, params: PyTree, cells: Cells) -> Float[Array, " cells"]:
    return fitted.log_survival(params, **cells)[:, 0]


def _hazard(fitted: Any, params: PyTree, cells: Cells) -> Float[Array, " cells"]:
    def at(times: Array) -> Array:
        return _log_survival(fitted, params, cells | {"times": times})

    return -jax.jvp(at, (cells["times"],), (jnp.ones_like(cells["times"]),))[1]


@jit_summary
def _with_errors(
    function: Callable, slopes: bool, stack: PyTree, fitted: Any, params: PyTree, cells: Cells
) -> tuple[Array, Array]:
    arrays, rest = eqx.partition(params, eqx.is_array)

    def at(arrays: PyTree) -> Array:
        return function(fitted, eqx.combine(arrays, rest), cells)

    value = at(arrays)
    if stack is None:
        return value, jnp.zeros((0, value.size))
    return value, push_forward(at, arrays, stack) if slopes else jax.lax.map(at, stack)


@jit_summary
def _own_band(
    level: ArrayLike, root: PyTree, fitted: Any, params: PyTree, cells: Cells
) -> tuple[Array, Array]:
    ends = fitted.survival_band(params, root, cells["times"], cells["covariates"], level=level)
    return _log_survival(fitted, params, cells), jnp.log(jnp.stack(ends)[..., 0])


@jit_summary
def _steps(fitted: Any, params: PyTree, cells: Cells) -> tuple[Array]:
    curves = fitted.log_survival(params, **cells), *fitted.envelope(params, **cells)
    return (jnp.stack(curves)[..., 0],)


@jit_summary
def _extrapolated(fitted: Any, params: PyTree, cells: Cells) -> tuple[Array]:
    return (fitted.extrapolated(params, **cells)[:, 0],)


@jit_summary
def _negative_hazard(fitted: Any, params: PyTree, cells: Cells) -> tuple[Array]:
    rows = cells["covariates"], cells.get("changes")
    never = jnp.zeros(len(cells["times"]), bool)
    possible = jnp.any(fitted.eta(params, *rows) < 0)
    return (
        jax.lax.cond(
            possible, lambda: never | fitted.negative_hazard(params, *rows), lambda: never
        ),
    )
