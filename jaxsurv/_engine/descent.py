"""First-order optimisers from Optax, in place of Newton's method."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurv._compile.compiling import jit_batch
from jaxsurv._engine.chart import Point
from jaxsurv._engine.implicit import no_derivative
from jaxsurv._engine.likelihood import Functions
from jaxsurv._engine.newton import Result
from jaxsurv._engine.optimum import Optimum
from jaxsurv._engine.solution import Pin, Solution, Status, first_failure

if TYPE_CHECKING:
    import optax


class Descent(eqx.Module):
    """Fit with an Optax optimiser: for networks, and for data too large for Newton's method.

    The optimiser works on the unconstrained parameters, and minimises the penalty less the
    log-likelihood, per row. The fit counts as converged when no entry of the gradient over all
    rows exceeds `tolerance`. Without minibatches, the result is the best point visited.
    Resampling refits with the same optimiser.

    Args:
        optimizer: Any Optax optimiser, those with a line search included.
        steps: The number of updates.
        batch_size: The rows drawn for each update. By default, all of them.
        key: Seeds the minibatches.
        tolerance: The largest gradient that counts as converged.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxsurv as js
        >>> solver = js.Descent(optax.sgd(0.25), steps=50)
        >>> fit = js.maximize(lambda m, y: -(y - m) ** 2, 0.0, jnp.arange(5.0), solver=solver)
        >>> round(float(fit.params), 4)
        2.0
    """

    optimizer: "optax.GradientTransformation" = eqx.field(static=True)
    steps: int = eqx.field(static=True, default=1000, kw_only=True)
    batch_size: int | None = eqx.field(static=True, default=None, kw_only=True)
    key: PRNGKeyArray | None = eqx.field(default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=1e-3, kw_only=True)

    def __check_init__(self) -> None:
        if self.steps < 1 or (self.batch_size is not None and self.batch_size < 1):
            raise ValueError("steps and batch_size must be at least 1.")
        if self.batch_size is not None and self.key is None:
            raise ValueError("Minibatches are random: pass key=jax.random.key(0) to Descent.")


class Descended(Optimum):
    """A likelihood's maximum as an Optax optimiser finds it."""

    likelihood: Functions
    solver: Descent
    batch_loglik: Callable  # the log-likelihood, for the rows of one update

    def solve(
        self, near: Point | None = None, pin: Pin | None = None, warm: ArrayLike = True
    ) -> Solution:
        problem = no_derivative(
            self,
            "A fit by Descent cannot be differentiated: it does not end at an exact optimum. "
            "Leave out solver=, to use Newton's method.",
        )
        return self.solution(problem._descend(near, pin))

    def _descend(self, near: Point | None, pin: Pin | None) -> Result:
        import optax

        likelihood, chart, solver = self.likelihood, self.likelihood.chart, self.solver
        optimizer = optax.with_extra_args_support(solver.optimizer)
        count, total = self.weights.size, jnp.sum(self.weights)

        def bounded(free: Point) -> Point:
            point = chart.from_unconstrained(free)
            return point if pin is None else jnp.where(pin.where, pin.point, point)

        def loss(free: Point, rows: Array | None = None) -> Array:
            point = bounded(free)
            if rows is None:
                return likelihood.loss(point, self.weights)
            batch, weights = jax.tree.map(lambda x: x[rows], (likelihood.data, self.weights))
            estimate = count * jnp.mean(weights * self.batch_loglik(chart(point), batch))
            return (likelihood.penalty_at(point) - estimate) / total

        def update(step: Array, state: tuple) -> tuple:
            free, memory, best, least = state
            rows = None
            if solver.batch_size is not None and solver.key is not None:
                key = jax.random.fold_in(solver.key, step)
                rows = jax.random.randint(key, (solver.batch_size,), 0, count)
            value, gradient = jax.value_and_grad(loss)(free, rows)
            change, memory = optimizer.update(
                gradient, memory, free, value=value, grad=gradient, value_fn=lambda x: loss(x, rows)
            )
            # Once a quasi-Newton method has arrived, rounding can throw it anywhere. So the best
            # point is kept, unless minibatches make the values incomparable.
            better = (value <= least) | (rows is not None)
            best, least = jnp.where(better, free, best), jnp.where(better, value, least)
            moved = free + change
            return jnp.where(jnp.all(jnp.isfinite(moved)), moved, free), memory, best, least

        # A refit starts a little off the bounds, where unconstrained gradients vanish.
        retreat = 0.01 * np.isfinite(chart.lower)
        start = chart.origin if near is None else near + retreat * (chart.origin - near)
        free = chart.to_unconstrained(start.astype(self.weights.dtype))
        first = free, optimizer.init(free), free, jnp.full((), jnp.inf, free.dtype)
        # One more pass judges the last update.
        free = jax.lax.fori_loop(0, solver.steps + 1, update, first)[2]
        value, gradient = jax.value_and_grad(loss)(free)
        point = bounded(free)
        slacks = likelihood.slacks(point)
        force = jax.grad(likelihood.loss)(point, self.weights)
        below, above = likelihood.bounded()
        return Result(
            point=point,
            slacks=slacks,
            multipliers=jnp.maximum(jnp.concatenate([force[below], -force[above]]), 0),
            value=value,
            hessian=None,
            drift=jnp.zeros_like(point),
            status=first_failure(
                (~jnp.isfinite(value + jnp.sum(gradient)), Status.NOT_FINITE),
                (jnp.max(jnp.abs(gradient)) > solver.tolerance, Status.STEP_LIMIT),
                otherwise=Status.CONVERGED,
            ),
            steps=jnp.int32(solver.steps),
        )


def descend(solver: Descent, problem: Optimum, batch_loglik: Callable) -> Solution:
    if not isinstance(solver, Descent):
        raise TypeError("solver must be a Descent, such as jaxsurv.Descent(optax.adam(0.01)).")
    assert isinstance(problem.likelihood, Functions)
    if problem.likelihood.constraints is not None:
        raise ValueError(
            "An Optax optimiser cannot keep constraints=. Express them with Monotone, Positive "
            "or UnitInterval, or leave out solver=, to use Newton's method."
        )
    fields = problem.likelihood, problem.weights, problem.nuisance, problem.max_steps
    return _solve(Descended(*fields, solver, batch_loglik))


@jit_batch
def _solve(problem: Descended) -> Solution:
    return problem.solve()
