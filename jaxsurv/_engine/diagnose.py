"""Finding out why a user's likelihood does not fit."""

from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxsurv._engine.arguments import check_function, named_leaves, read_rows
from jaxsurv._engine.chart import Chart, named_entries
from jaxsurv._engine.functions import push_forward
from jaxsurv._engine.labels import shared_labels
from jaxsurv._engine.maximize import maximize
from jaxsurv._engine.solution import Solution, Status
from jaxsurv._numerics.linalg import inverse_root

_SHOWN = 8
_UNMEASURED = Status.NOT_FINITE, Status.PRECISION_EXHAUSTED  # the scores then show nothing


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `check_likelihood` found. Print it for the findings and their remedies.

    Attributes:
        bad_values: The rows whose log-likelihood is not finite at the start.
        bad_gradients: For each parameter concerned, the rows whose gradient is not finite there.
        unidentified: Directions that change no row, each as {parameter: its share of the move}.
        runaway: The parameters that run to infinity.
        status: How a trial fit ended; None if none could start.
    """

    bad_values: list[int] = field(default_factory=list)
    bad_gradients: dict[str, list[int]] = field(default_factory=dict)
    unidentified: list[dict[str, float]] = field(default_factory=list)
    runaway: list[str] = field(default_factory=list)
    status: Status | None = None

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return self.status == Status.CONVERGED and not self.unidentified

    def __repr__(self) -> str:
        lines = []
        if self.bad_values:
            lines.append(
                f"The log-likelihood is not finite in {_rows(self.bad_values)}. Look there for a "
                "missing value or a probability of zero, or start elsewhere."
            )
        lines += [
            f"The gradient for {name} is not finite in {_rows(rows)}."
            for name, rows in self.bad_gradients.items()
        ]
        if self.bad_gradients:
            lines.append(
                "An infinity in the unused branch of jnp.where spoils the gradient: replace that "
                "branch's input by a harmless value first."
            )
        for direction in self.unidentified:
            moves = ", ".join(f"{name} by {share:+.3g}" for name, share in direction.items())
            lines.append(f"Not identified: no row changes if you move {moves}. Fix one of them.")
        if self.runaway:
            lines.append(f"Running to infinity: {', '.join(self.runaway)}.")
        if self.status not in (None, Status.CONVERGED):
            lines.append(f"A trial fit ended so: {Status(self.status or 0).advice}")
        return "\n".join(lines) or "All is finite and identified, and a trial fit converged."


def _rows(rows: list[int]) -> str:
    listed = ", ".join(map(str, rows[:_SHOWN])) + (", ..." if len(rows) > _SHOWN else "")
    return f"{len(rows)} row{'s' * (len(rows) > 1)} ({listed})"


def _unidentified(solution: Solution) -> list[dict[str, float]]:
    problem = solution._problem
    scores = jnp.where(problem.weights[:, None] > 0, problem.scores(solution), 0)
    flat = inverse_root((scores.T * problem.weights) @ scores)[1]
    flat = flat[np.any(np.asarray(flat) != 0, axis=1)]
    moves = named_entries(
        push_forward(lambda x: eqx.filter(problem.params(x), eqx.is_array), solution._point, flat),
        leading=1,
    )
    found = [{n: float(x[k]) for n, x in moves.items() if x[k] != 0} for k in range(len(flat))]
    return [{n: x / max(move.values(), key=abs) for n, x in move.items()} for move in found]


def check_likelihood(
    loglik: Callable[[PyTree, PyTree], Array],
    start: PyTree,
    data: PyTree,
    weights: ArrayLike | None = None,
    penalty: Callable[[PyTree], ArrayLike] | None = None,
    constraints: Callable[[PyTree, PyTree], PyTree] | None = None,
) -> Diagnosis:
    """Look for what would spoil `maximize` with the same arguments. It cannot be traced.

    It names the rows and the parameters where the value or the gradient is not finite at the
    start. If there are none, it fits, and names the directions that the data do not identify and
    the parameters that run to infinity. The result has `ok`, and prints its findings.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> check = js.check_likelihood(lambda b, x: b * jnp.log(x), 1.0, jnp.array([1.0, 0.0]))
        >>> check.ok, check.bad_values
        (False, [1])
    """
    check_function(loglik)
    shared_labels(named_leaves(data) | {"weights": weights})
    chart = Chart(start)
    data = read_rows(loglik, chart(chart.origin), data)[1]
    arrays, rest = eqx.partition(chart(chart.origin), eqx.is_array)
    values = loglik(eqx.combine(arrays, rest), data)

    # Backwards, as the fit does, and one row at a time, since a NaN would spread to the others.
    def gradient(row: PyTree) -> PyTree:
        alone = jax.tree.map(lambda x: x[None], row)
        return jax.grad(lambda a: jnp.sum(loglik(eqx.combine(a, rest), alone)))(arrays)

    finite = np.isfinite(values)
    gradients = named_entries(jax.jit(jax.vmap(gradient))(data), leading=1)
    bad = {name: np.flatnonzero(finite & ~np.isfinite(x)).tolist() for name, x in gradients.items()}
    bad = {name: rows for name, rows in bad.items() if rows}
    if bad or not finite.all():
        return Diagnosis(np.flatnonzero(~finite).tolist(), bad)
    solution = maximize(loglik, start, data, weights, penalty, constraints)
    status = Status(int(solution.status))
    return Diagnosis(
        unidentified=[] if status in _UNMEASURED else _unidentified(solution),
        runaway=[name for name, flag in named_entries(solution.runaway).items() if flag],
        status=status,
    )
