"""One Newton step in the blocks' levels and the terms together, that keeps the levels in order.

The step solves a quadratic programme by active sets. An active constraint is a very stiff spring,
which leaves the shape of the matrix as it is; its two blocks are then pooled exactly.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv._engine.chart import Point
from jaxsurv._nonparametric.step.likelihood import Levels, Scalar, StepDerivatives, StepLikelihood
from jaxsurv._numerics.arrays import while_loop, xp
from jaxsurv._numerics.block_matrices import Dense, Sparse, Vector
from jaxsurv._numerics.indexing import (
    first_of,
    following,
    last_marked,
    previous,
    sum_at,
    sum_products_at,
    take,
)
from jaxsurv._numerics.linalg import cholesky_solve

_MOST_PASSES = 60
# After this many passes no constraint is released, so that the sets cannot cycle.
_FREE_PASSES = 3
# A jump that is all the mass of some row keeps at least this share of its size.
_KEPT = 0.2


class Curvature(NamedTuple):
    """The information at the start of a step, by block."""

    profile: Float[Array, "p p"]  # in the terms, with the levels maximised out
    centre: Point  # the offset rises by `centre @ move`
    follow: Float[Array, "blocks p"]  # the levels fall by `follow @ move` when the terms move
    diagonal: Vector
    below: Vector


class Proposal(NamedTuple):
    levels: Levels
    move: Point
    slope: Scalar  # twice the rise that the quadratic promises; NaN if no step was found
    damping: Scalar
    block: Int[Array, " cells"]
    curvature: Curvature


class Position(NamedTuple):
    """Where a step starts from."""

    levels: Levels
    point: Point
    at: StepDerivatives
    score: Levels
    mass: Levels  # the weight of the ends in each cell
    restart: Bool[Array, " cells"]
    fixed: Bool[Array, " p"] | None
    damping: Scalar


class _Pass(NamedTuple):
    number: Array
    tries: Array  # with this damping
    done: Array
    damping: Scalar
    pooled: Bool[Array, " blocks"]
    held: Bool[Array, " p"]
    levels: Vector
    move: Point
    slope: Scalar
    follow: Array
    profile: Array


def propose(
    likelihood: StepLikelihood,
    here: Position,
    block: Int[Array, " cells"],
    *,
    size: int,
    form: type[Dense | Sparse],
    wanted: Array,
) -> Proposal:
    """The step over `size` blocks. Unless it is `wanted` no pass is made, even under `vmap`."""
    rows, floor, point = here.at.rows, likelihood.scale.floor, here.point
    eps, count = xp.finfo(point.dtype).eps, point.size
    first = first_of(block, size)
    level = take(here.levels, first)
    gap = level - take(here.levels, xp.maximum(first - 1, 0))
    used = first < block.size
    free = used & ~take(here.restart, first) & (level > -xp.inf)
    score, mass = sum_at(block, here.score, size), sum_at(block, here.mass, size)

    ends = take(block, likelihood.candidates.cells)
    diagonal = sum_at(ends, rows.level_level, size)
    cross = sum_products_at(ends, rows.level_eta, here.at.jacobian, size) * free[:, None]
    matrix, below = form.of(ends[:2], rows.left_right, free)
    ordered = free & xp.isfinite(gap)
    kept = xp.where(ordered & (below != 0), _KEPT * gap, 0)
    slack = xp.where(ordered, gap - kept, 0)
    joined = free & previous(free)
    total = xp.sum(mass)
    mass += total / block.size
    own = xp.abs(diagonal) + mass
    stiffness = (own + previous(own)) * eps**-0.45
    limits = _limits(likelihood, point)

    def attempt(last: _Pass) -> _Pass:
        spring = xp.where(last.pooled, stiffness, 0)
        force = score - spring * slack + following(spring * slack)
        solved = matrix.solve(
            xp.where(free, diagonal + last.damping * mass + spring + following(spring), 1),
            xp.where(joined, below - spring, 0),
            xp.column_stack([xp.where(free, force, 0), cross]),
        )
        rise, follow = solved[:, 0], solved[:, 1:]
        profile = here.at.information - cross.T @ follow
        move, held = point, last.held
        if count:
            damped = profile + xp.eye(count, dtype=point.dtype) * last.damping * total
            move, held = _move(damped, here.at.gradient - rise @ cross, here.fixed, limits, held)
            rise = rise - follow @ move

        pooled = ordered & (slack + rise - previous(rise) < 0)
        stubborn = last.tries >= _FREE_PASSES
        pooled, held = pooled | (last.pooled & stubborn), held | (last.held & stubborn)
        settled = xp.all(pooled == last.pooled) & xp.all(held == last.held)
        levels = xp.maximum(take(level + rise, last_marked(~pooled | (kept > 0))), floor)
        slope = score @ xp.where(free, levels - level, 0) + here.at.gradient @ move
        failed = ~xp.isfinite(slope + xp.sum(solved)) | (settled & (slope < -(eps**0.75) * total))
        more = last.damping * xp.where(last.damping < 1e-5, 1000, 5)
        return _Pass(
            number=last.number + 1,
            tries=xp.where(failed, 0, last.tries + 1),
            done=settled & ~failed,
            damping=xp.where(failed, more, last.damping),
            pooled=pooled & ~failed,
            held=held & ~failed,
            levels=levels,
            move=move,
            slope=slope,
            follow=follow,
            profile=profile,
        )

    zero, none = xp.int32(0), xp.zeros(size, bool)
    start = _Pass(
        zero, zero, ~wanted, here.damping, none, xp.zeros(count, bool), level, point, total, cross,
        here.at.information,
    )  # fmt: skip
    end = while_loop(lambda last: ~last.done & (last.number < _MOST_PASSES), attempt, start)
    # What is left of a direction that the levels can imitate is rounding.
    left, before = (xp.abs(xp.diagonal(x)) for x in (end.profile, here.at.information))
    real = left > eps**0.6 * before
    curvature = Curvature(
        xp.where(real & real[:, None], (end.profile + end.profile.T) / 2, 0),
        here.at.centre,
        end.follow,
        xp.where(free, diagonal, 1),
        xp.where(joined, below, 0),
    )
    slope = xp.where(end.done, end.slope, xp.nan)
    return Proposal(take(end.levels, block), end.move, slope, end.damping, block, curvature)


def _limits(likelihood: StepLikelihood, point: Point) -> tuple[Point, Point] | None:
    """The moves that go nearly all the way to the bounds of the terms' parameters, if any."""
    chart = likelihood.chart
    if not np.isfinite(chart.lower).any():
        return None
    lower, upper = (0.99 * (x.astype(point.dtype) - point) for x in (chart.lower, chart.upper))
    return lower, upper


def _move(
    matrix: Array, force: Point, fixed: Array | None, limits: tuple | None, held: Array
) -> tuple[Point, Array]:
    """The terms' step with those `held` at a limit, and which are to be held next."""
    if fixed is None and limits is None:
        return cholesky_solve(matrix, force), held
    still, known = held, xp.zeros_like(force)
    if limits is not None:
        nearest = xp.where(-limits[0] < limits[1], limits[0], limits[1])
        known = xp.where(held, nearest, 0)
    if fixed is not None:
        still, known = held | fixed, xp.where(fixed, 0, known)
    reduced = xp.where(still | still[:, None], xp.diag(still), matrix)
    move = cholesky_solve(reduced, xp.where(still, known, force - matrix @ known))
    if limits is None:
        return move, held
    outward = (force - matrix @ move) * xp.where(-limits[0] < limits[1], -1, 1) > 0
    beyond = (move < limits[0]) | (move > limits[1])
    return xp.clip(move, *limits), xp.where(held, outward, beyond & (move * nearest > 0))
