"""The search for the maximum: one loop that tries a point, and then plans or shortens a step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxsurv._engine.chart import Point
from jaxsurv._engine.solution import Status, first_failure
from jaxsurv._models.data import Weights
from jaxsurv._nonparametric.step.likelihood import Levels, Scalar, StepLikelihood
from jaxsurv._nonparametric.step.newton import Curvature, Position, Proposal, propose
from jaxsurv._nonparametric.step.periods import RiskPeriods
from jaxsurv._nonparametric.step.support import Offer, make_offer
from jaxsurv._numerics.arrays import is_direct, switch, while_loop, xp
from jaxsurv._numerics.block_matrices import Dense, Sparse
from jaxsurv._numerics.indexing import either, sum_at

LARGEST_DENSE = 1024
# On the direct route, a dense matrix may have this many entries for each row, and for 1,024 more.
_ENTRIES_PER_ROW = 16

_RUNNING = -1
_MOST_STEPS = 300
# New jumps that promise nothing this many times in a row are rounding, and are not tried again.
_QUIET_STEPS = 3
# Along a valley that rises for ever, the promise may shrink too slowly to reach the tolerance.
_SLOW_STEPS = 15


class Buffers(NamedTuple):
    """The most blocks that each form of the matrix takes; 0 leaves it out of the program.

    The direct route sizes each step as it comes, and heeds only the larger number, as a limit.
    """

    dense: int
    sparse: int

    @classmethod
    def of(cls, blocks: int) -> "Buffers":
        """One form, the better for this many blocks."""
        return cls(blocks, 0) if blocks <= LARGEST_DENSE else cls(0, blocks)


class StepEstimate(NamedTuple):
    """A baseline, whose levels belong to `eta = offset`, and a point of the terms' chart."""

    levels: Levels
    point: Point
    offset: Scalar


class StepResult(NamedTuple):
    estimate: StepEstimate
    value: Scalar  # the penalised log-likelihood
    restart: Bool[Array, " cells"]
    block: Int[Array, " cells"]
    curvature: Curvature
    drifting: Bool[Array, " p"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class _Trend(NamedTuple):
    """How the search has been going, up to the step that is planned."""

    quiet: Int[Array, ""]  # steps in a row that promised nothing
    slow: Int[Array, ""]  # and that promised little
    rise: Scalar  # the most that the step changes a level
    rising: Bool[Array, ""]
    drifting: Bool[Array, " p"]


class _Iterate(NamedTuple):
    """An accepted estimate, and the step that leaves it."""

    estimate: StepEstimate
    value: Scalar
    trend: _Trend
    step: Proposal
    length: Scalar
    status: Array
    steps: Array


def search(
    likelihood: StepLikelihood,
    weights: Weights,
    periods: RiskPeriods,
    start: StepEstimate,
    fixed: Bool[Array, " p"] | None,
    buffers: Buffers,
) -> StepResult:
    """Maximise, with the coordinates that are `fixed` left at `start`.

    It ends when no candidate's directional derivative is positive and the Newton decrement on
    the support vanishes: the optimality conditions of the whole problem.
    """
    cells, size = likelihood.candidates.cells, start.levels.size
    eps, total = xp.finfo(weights.dtype).eps, xp.sum(weights)
    mass = sum_at(cells, xp.broadcast_to(weights, cells.shape), size)
    capacity = max(buffers)

    def advance(state: _Iterate) -> _Iterate:
        old = state.step
        levels, point, _ = trial = _along(state.estimate, old, state.length)
        at = likelihood.local(*trial, weights, periods.bracketed)
        score = sum_at(cells, at.rows.level, size)
        enough = state.value + 1e-4 * state.length * old.slope
        accept = xp.isfinite(at.value + xp.sum(at.information) + xp.sum(score))
        accept &= at.value >= enough - 16 * eps * (total + xp.abs(at.value))

        strictness = xp.where(state.trend.quiet < _QUIET_STEPS, eps**0.6 * total, xp.inf)
        offer = make_offer(levels, score, periods.restart, likelihood.scale.floor, strictness)
        blocks, wanted = offer.blocks[-1], offer.wanted[-1] > 0
        damping = xp.where(old.damping > 1e-4, old.damping / 10, eps**0.85)
        here = Position(levels, point, at, score, mass, periods.restart, fixed, damping)
        step = _plan(likelihood, here, offer, state, buffers, accept & (blocks <= capacity))

        rise = xp.where(levels > -xp.inf, xp.abs(step.levels - levels), 0)
        trend = _follow(state, step, point, xp.max(rise), xp.abs(step.slope) / total)
        settled = (trend.quiet > 0) & ((step.damping < 1e-6) | (trend.quiet > 2 * _QUIET_STEPS))
        running_away = (trend.slow >= _SLOW_STEPS) & (trend.rising | xp.any(trend.drifting))
        reach = xp.maximum(
            xp.max(rise / (3 + xp.abs(levels))),
            xp.max(xp.abs(step.move) / (3 + xp.abs(point)), initial=0),
        )
        length = xp.where(accept, xp.minimum(1, 1 / reach), 0.4 * state.length)
        stuck = ~accept & (length < eps**0.5)
        status = first_failure(
            (~accept & (state.steps == 0), Status.NOT_FINITE),
            (accept & (blocks + (settled & wanted) > capacity), Status.BUFFER_FULL),
            (accept & ((settled & ~wanted) | running_away), Status.CONVERGED),
            (stuck & (state.trend.slow > 0), Status.CONVERGED),
            (stuck | xp.isnan(step.slope), Status.STALLED),
            (state.steps + 1 >= _MOST_STEPS, Status.STEP_LIMIT),
            otherwise=_RUNNING,
        )
        estimate, value, trend = either(accept, (trial, at.value, trend), state[:3])
        return _Iterate(estimate, value, trend, step, length, status, state.steps + 1)

    first = _first_state(start, 2 if is_direct() else capacity)
    end = while_loop(lambda state: state.status == _RUNNING, advance, first)
    return _conclude(end, periods.restart)


def _along(start: StepEstimate, step: Proposal, length: ArrayLike) -> StepEstimate:
    # A whole step must land exactly, so that pooled levels are equal.
    lands = (length == 1) | (start.levels == step.levels)
    levels = xp.where(lands, step.levels, start.levels + length * (step.levels - start.levels))
    move = length * step.move
    return StepEstimate(levels, start.point + move, start.offset + step.curvature.centre @ move)


def _plan(
    likelihood: StepLikelihood,
    here: Position,
    offer: Offer,
    last: _Iterate,
    buffers: Buffers,
    new: Array,
) -> Proposal:
    """A `new` step, with a dense matrix if it has room to spare; or else the last step again."""
    if is_direct():
        if not new:
            return last.step
        # One block to spare ends the last stratum, as padding does.
        size = min(int(offer.blocks[-1] + offer.wanted[-1]) + 1, max(buffers))
        small = size**2 <= _ENTRIES_PER_ROW * (here.at.rows.eta.size + 1024)
        block, form = offer.cut(size, last.steps), Dense if small else Sparse
        return propose(likelihood, here, block, size=size, form=form, wanted=new)
    both: list[tuple[type[Dense | Sparse], int]] = [
        (Dense, buffers.dense),
        (Sparse, buffers.sparse),
    ]
    forms = [pair for pair in both if pair[1]]
    crowded = (8 * offer.blocks[-1] > 7 * buffers.dense) & (len(forms) > 1)
    choice = xp.where(new, 1 + crowded, 0)

    def pad(values: Array, like: Array) -> Array:
        return xp.pad(values, [(0, a - b) for a, b in zip(like.shape, values.shape, strict=True)])

    def plan(which: int) -> Proposal:
        form, size = forms[which]
        block = offer.cut(size, last.steps)
        step = propose(likelihood, here, block, size=size, form=form, wanted=choice == which + 1)
        return step._replace(curvature=jax.tree.map(pad, step.curvature, last.step.curvature))

    plans: list[Callable[[], Proposal]] = [lambda: last.step]
    plans += [functools.partial(plan, which) for which in range(len(forms))]
    return switch(choice, plans)


def _follow(last: _Iterate, step: Proposal, point: Point, rise: Scalar, promise: Scalar) -> _Trend:
    """Near a maximum, steps shrink fast. Those that stay long lead to infinity."""
    eps, trend = xp.finfo(point.dtype).eps, last.trend
    long = xp.maximum(1e-3 * (xp.abs(point) + 0.1), 0.2 * xp.abs(point - last.estimate.point))
    return _Trend(
        quiet=xp.where(promise < eps**0.75, trend.quiet + 1, 0),
        slow=xp.where(promise < eps**0.5, trend.slow + 1, 0),
        rise=rise,
        rising=rise > xp.maximum(0.02, 0.2 * trend.rise),
        drifting=xp.abs(step.move) > long,
    )


def _first_state(start: StepEstimate, capacity: int) -> _Iterate:
    """A step of no length, whose trial is accepted if it is finite."""
    still, count = xp.zeros_like(start.point), xp.int32(0)
    zero, size = xp.zeros_like(start.offset), still.size
    shapes = (size, size), size, (capacity, size), capacity, capacity
    curvature = Curvature(*(xp.zeros(shape, still.dtype) for shape in shapes))
    block = xp.zeros(start.levels.size, xp.int32)
    step = Proposal(start.levels, still, zero, zero, block, curvature)
    trend = _Trend(count, count, zero, zero > 0, still > 0)
    return _Iterate(start, zero - xp.inf, trend, step, zero + 1, xp.int32(_RUNNING), count)


def _conclude(end: _Iterate, restart: Bool[Array, " cells"]) -> StepResult:
    step, converged = end.step, end.status == Status.CONVERGED
    drifting = converged & end.trend.drifting
    runs = (converged & end.trend.rising) | xp.any(drifting)
    # The last step squares the error, and is too short to need checking.
    polish = converged & ~runs & (end.trend.quiet > 0)
    polished = _along(end.estimate, step, 1), end.value + step.slope / 2
    estimate, value = either(polish, polished, end[:2])
    status = first_failure(
        (runs, Status.NUISANCE_DIVERGES),
        (converged & (step.damping > 0.01), Status.SADDLE),
        otherwise=end.status,
    )
    return StepResult(
        estimate, value, restart, step.block, step.curvature, drifting, status, end.steps
    )
