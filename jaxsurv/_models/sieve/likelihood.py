"""A model's likelihood: the row function's derivatives, times design matrices."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import reduce
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.direct import alone
from jaxsurv._engine.functions import Affine, second_order
from jaxsurv._engine.jacobians import Groups, Jacobian, Matrix, PerRow, chain_rule
from jaxsurv._engine.likelihood import Expansion, Likelihood
from jaxsurv._engine.newton import Local, Result, Scalar, Slacks
from jaxsurv._models.responses.base import Times
from jaxsurv._models.sieve.design import Design, Sums
from jaxsurv._models.sieve.row import Arguments
from jaxsurv._models.terms.penalties import Penalty, Placed
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import is_direct, xp
from jaxsurv._numerics.fusion import computed_once

_BLOCK_VALUES = 2**16  # of a design matrix, built at one time on the direct route
_TOUCHING = 1e-6  # a slack, in units of eta's size

Extended = TypeVar("Extended", bound="SieveLikelihood")


class Derivatives(NamedTuple):
    """A weighted sum over the rows, and its derivatives in their inputs, as `chain_rule` takes.

    Attributes:
        coupling: What the Hessian has besides, if rows share a unit.
    """

    value: Scalar
    slopes: list[PerRow]
    curvatures: list[list[PerRow]]
    coupling: Matrix | float = 0.0


class Limits(NamedTuple):
    """Bounds on the intercepts, whose level truncation can hide."""

    lowest: Scalar | None
    highest: Scalar | None


class Linearized(NamedTuple):
    """The inputs and the slacks at a point, and their derivatives if those were asked for."""

    arguments: Arguments
    times: Times
    slacks: Slacks
    jacobians: list[Jacobian]
    normals: Jacobian


class SieveLikelihood(Likelihood):
    """The share of the parameters that act linearly is held as matrices, and the rest is redone.

    Attributes:
        moves: The moves of the point that the matrices' lines stand for. On the direct route one
            move takes the same coordinate of every stratum, since a row reads only its own.
        moving: The keys of the parameters that do not act linearly.
        curved: Those of them that are terms.
    """

    design: Design
    penalty: Penalty
    moves: Float[Array, "q p"]
    inputs: list[Jacobian]
    walls: Affine
    curved: tuple[Placed, ...]
    moving: tuple[str, ...] = eqx.field(static=True)
    limited: int = eqx.field(static=True)  # the number of walls on the intercepts
    runs_directly: ClassVar[bool] = True

    @classmethod
    def of(cls, design: Design, chart: Chart, limit: Limits) -> "SieveLikelihood":
        predictor, origin = design.predictor, chart.origin
        curved = tuple(Placed.of(chart, predictor, t) for t in predictor.terms if not t._is_linear)
        moving = tuple(placed.term.name for placed in curved)
        if design.baseline is not None and (
            not design.baseline._is_linear or design.function.family._accelerates
        ):
            moving += ("baseline",)
        moves, stratum, groups = _moves(design, chart)
        params, pushed = chart(origin), chart.push(origin, xp.asarray(moves, origin.dtype))
        keys, walled = params.keys() - set(moving), design
        if design.guarded is None:
            inputs, walls = _matrices(design, params, pushed, keys)
        else:
            inputs = _matrices(replace(design, windowed=False), params, pushed, keys)[0]
            walled = design.block(design.guarded)
            walls = _matrices(walled, params, pushed, keys)[1]

        below, above = (np.flatnonzero(np.isfinite(x)) for x in (chart.lower, chart.upper))
        sides: list[tuple[np.ndarray, int, np.ndarray | Scalar]]
        sides = [(below, 1, chart.lower[below]), (above, -1, chart.upper[above])]
        for sign, level in zip((1, -1), limit, strict=True):
            if level is not None:
                sides.append((np.flatnonzero(chart.select(["intercept"])), sign, level))
        bounded = np.concatenate([where for where, _, _ in sides])
        signs = np.concatenate([np.full(where.size, sign) for where, sign, _ in sides])
        offsets = [xp.broadcast_to(-sign * level, where.shape) for where, sign, level in sides]
        each = walls.shape[-1] // walled.rows.size
        offsets.append(walled.wall_offsets(each).ravel())
        walls = xp.concatenate([xp.asarray(moves[:, bounded] * signs, origin.dtype), walls], axis=1)
        normals = Jacobian.of(walls)
        if groups is not None and (own := walled.codes) is not None:
            codes = xp.concatenate([stratum[bounded], xp.repeat(own, each)])
            normals = Jacobian.of(walls, replace(groups, code=codes))
        return cls(
            chart=chart,
            design=design,
            penalty=Penalty.of(chart, predictor, design.baseline),
            moves=xp.asarray(moves, origin.dtype),
            inputs=[Jacobian.of(matrix, groups) for matrix in inputs],
            walls=Affine(xp.concatenate(offsets).astype(origin.dtype), normals),
            curved=curved,
            moving=moving,
            limited=bounded.size - below.size - above.size,
        )

    def extended(self, kind: type[Extended], **more: object) -> Extended:
        """The same matrices, in a likelihood that combines the rows in another way."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        make: Callable[..., Extended] = kind
        return make(**own | more)

    def with_terms(self, predictor: Predictor, chart: Chart) -> "SieveLikelihood":
        """With other forms of the terms that do not act linearly, in the same coordinates."""
        curved = tuple(Placed.of(chart, predictor, predictor[x.term.name]) for x in self.curved)
        return replace(
            self, chart=chart, design=replace(self.design, predictor=predictor), curved=curved
        )

    def rows(self, point: Point) -> PerRow:
        return self.design.function.values(self.linearized(point, derivatives=False).arguments)

    def penalty_at(self, point: Point) -> Scalar:
        return self.penalty.value(point)

    def slacks(self, point: Point) -> Slacks:
        if self.moving and self.design.function.family._is_bounded:
            return self.linearized(point, derivatives=False).slacks
        return self.walls(point)

    def scores(self, point: Point) -> Float[Array, "n p"]:
        return self.scores_at(self.linearized(point))

    def scores_at(self, at: Linearized) -> Float[Array, "n p"]:
        return chained(at.jacobians, self._slopes(at))

    def differentiated(self, at: Linearized, weights: PerRow) -> Derivatives:
        rows, slopes, curvatures = self.design.function.second_order(at.arguments, weights)
        return Derivatives(xp.sum(rows), slopes, curvatures)

    def with_further(
        self, at: Linearized, lines: list[Float[Array, "r n"]], weights: PerRow
    ) -> tuple[Float[Array, "n p+r"], Matrix]:
        """The scores and the Hessian, had it more coordinates that move the first inputs so."""
        pairs = zip(at.jacobians, [*lines, *[0 * lines[0]] * len(at.jacobians)], strict=False)
        at = at._replace(jacobians=[Jacobian.of(xp.concatenate([j.dense, x])) for j, x in pairs])
        _, slopes, curvatures, coupling = self.differentiated(at, weights)
        return self.scores_at(at), chain_rule(at.jacobians, slopes, curvatures)[1] + coupling

    def checked(self, result: Result) -> Result:
        """The result of a search, with whatever only this likelihood knows of it."""
        return result

    def predictor_scores(self, point: Point, part: str | None) -> PerRow:
        """How each row's log-likelihood changes with one of its predictors."""
        at = self.linearized(point, derivatives=False)
        return self._pulled(at, part, self._slopes(at), None)[0]

    def derivatives(self, point: Point, weights: PerRow) -> Expansion:
        return Expansion(*self.local(point, 0 * self.walls.offset, weights)[:3])

    def local(self, point: Point, multipliers: Slacks, weights: PerRow) -> Local:
        at, total = self.linearized(point), xp.sum(weights)
        value, slopes, curvatures, coupling = self.differentiated(at, weights / -total)
        gradient, hessian = chain_rule(at.jacobians, slopes, curvatures)
        loss = Expansion(value, gradient, hessian + coupling)
        if not self.penalty.is_zero:
            penalty = self.penalty.expansion(point)
            loss = Expansion(*(a + b / total for a, b in zip(loss, penalty, strict=True)))
        if not self.moving:
            return Local(*loss, at.slacks, at.normals, 0)
        observed, bend = self._curvature(point, at, slopes, multipliers)
        return Local(
            loss.value, loss.gradient, loss.hessian + observed, at.slacks, at.normals, bend
        )

    def on_bound(self, result: Result) -> Bool[Array, " n"]:
        """Whether the family's bound holds each row back."""
        size, guarded = self.design.rows.size, self.design.guarded
        if guarded is None:
            return self._held(result, size)
        return xp.isin(xp.arange(size), guarded[self._held(result, len(guarded))])

    def _held(self, result: Result, count: int) -> Bool[Array, " n"]:
        first = sum(map(len, self.bounded())) + self.limited
        slacks, multipliers = result.slacks[first:], result.multipliers[first:]
        held = (slacks < _TOUCHING) & (multipliers > slacks)
        return xp.any(held.reshape(count, -1), axis=1) if held.size else xp.zeros(count, bool)

    def _slopes(self, at: Linearized) -> list[PerRow]:
        # From the function that the fit has compiled already.
        return self.design.function.second_order(at.arguments, xp.ones(self.design.rows.size))[1]

    def linearized(self, point: Point, *, derivatives: bool = True) -> Linearized:
        design, jacobians, normals = self.design, self.inputs, self.walls.jacobian
        inputs, slacks = [jacobian.along(point) for jacobian in jacobians], self.walls(point)
        if not self.moving:
            return Linearized(design.with_inputs(inputs, []), [], slacks, jacobians, normals)
        params = self.chart(point)
        times = design.baseline_times(params)
        added, walls = _share(design, params, None, self.moving, times)
        inputs, slacks = list(map(xp.add, inputs, added)), _add_to_end(slacks, walls)
        if derivatives:
            pushed = self.chart.push(point, self.moves)
            added, walls = _share(design, params, pushed, self.moving, times)
            pairs = zip(jacobians, added, strict=True)
            jacobians = [Jacobian.of(j.matrix + extra, j.groups) for j, extra in pairs]
            if walls.size:
                normals = Jacobian.of(_add_to_end(normals.matrix, walls), normals.groups)
        return Linearized(design.with_inputs(inputs, times), times, slacks, jacobians, normals)

    def _pulled(
        self, at: Linearized, part: str | None, slopes: list[PerRow], multipliers: Slacks | None
    ) -> tuple[Array, Array]:
        """The derivatives, in a predictor's value in each row, of two weighted sums.

        One is of the inputs, and the other of the walls.
        """
        design, dtype = self.design, slopes[0].dtype
        sums = Sums(xp.zeros(1, dtype), {part: xp.ones(1, dtype)}, None)
        inputs = design.inputs(
            sums, at.times or list(map(design.function.usable, design.rows.times))
        )
        by_inputs = xp.asarray(sum(map(xp.multiply, slopes, inputs)))
        if multipliers is None:
            return by_inputs, 0 * by_inputs
        walls = design.walls(sums, inputs)
        pulls = multipliers[multipliers.size - walls.size :].reshape(walls.shape)
        return by_inputs, xp.sum(walls * pulls, axis=-1)

    def _curvature(
        self, point: Point, at: Linearized, slopes: list[PerRow], multipliers: Slacks
    ) -> tuple[Matrix, Matrix]:
        """What the moving parameters add to the information, and the `bend` of `Local`."""
        design, bounded = self.design, self.design.function.family._is_bounded
        covariates = design.rows.covariates
        observed = bend = xp.zeros((point.size,) * 2, point.dtype)

        def of_term(placed: Placed, pull: Array) -> Matrix:
            own = placed.term._curvature(placed.chart, placed.own(point), covariates, pull)
            return placed.embedded(own)

        for placed in self.curved:
            part = design.predictor.part_of(placed.term)
            by_inputs, by_walls = self._pulled(at, part, slopes, multipliers if bounded else None)
            if placed.term._expected_information:
                bend = bend + of_term(placed, by_walls - by_inputs)
            else:
                observed = observed + of_term(placed, by_inputs)
                bend = bend + of_term(placed, by_walls) if bounded else bend
        if design.baseline is not None and not design.baseline._is_linear:
            both = alone(
                _baseline_curvature, design, self.chart, point, at.times, slopes, multipliers
            )
            observed, bend = observed + both[0], bend + both[1]
        return observed, bend


def chained(jacobians: list[Jacobian], slopes: list[PerRow]) -> Float[Array, "n p"]:
    """Each row's derivatives in the coordinates, from those in its inputs."""
    lines = reduce(xp.add, (s * j.matrix for s, j in zip(slopes, jacobians, strict=True)))
    return Jacobian(lines, None, jacobians[0].groups).dense.T


def _share(
    design: Design, params: PyTree, moves: PyTree, keys: set | tuple, times: Times
) -> tuple[list[Array], Array]:
    """Some parameters' share of the inputs, and of the walls as one vector."""
    sums = design.sums(params, moves, keys)
    inputs = design.inputs(sums, times)
    walls = design.walls(sums, inputs)
    return inputs, walls.reshape(*walls.shape[:-2], walls.shape[-2] * walls.shape[-1])


def _add_to_end(whole: Array, end: Array) -> Array:
    start = whole.shape[-1] - end.shape[-1]
    return xp.concatenate([whole[..., :start], whole[..., start:] + end], -1) if end.size else whole


def _moves(design: Design, chart: Chart) -> tuple[np.ndarray, np.ndarray, Groups | None]:
    """The moves, each coordinate's stratum, and the rows' groups if there are any."""
    size = len(chart.lower)
    if not is_direct() or (codes := design.codes) is None:
        return np.eye(size), np.zeros(size, int), None
    own = chart.select(["baseline", "intercept"])
    stratum = np.where(own, chart.leading_index(), 0)
    places = np.stack([np.flatnonzero(~own | (stratum == k)) for k in range(design.baselines)])
    moves = np.zeros((places.shape[1], size))
    moves[np.arange(len(moves)), places] = 1
    return moves, stratum, Groups(codes, xp.asarray(places), size)


def _matrices(
    design: Design, params: PyTree, pushed: PyTree, keys: set
) -> tuple[list[Array], Array]:
    """The derivatives of the inputs and of the walls, a block of rows at a time if direct."""
    count, lines = design.rows.size, len(pushed["coef"])
    step = max(_BLOCK_VALUES // lines, 1024) if is_direct() else count
    matrices: list[np.ndarray] = []
    for start in range(0, count, step):
        block = design if step >= count else design.block(slice(start, start + step))
        times = computed_once(list(map(block.function.usable, block.rows.times)))
        inputs, walls = _share(block, params, pushed, keys, times)
        found = [xp.broadcast_to(x, (lines, x.shape[-1])) for x in (*inputs, walls)]
        if not is_direct():
            return found[:-1], found[-1]
        widths = [x.shape[1] // block.rows.size for x in found]
        matrices = matrices or [np.empty((lines, width * count)) for width in widths]
        for whole, part, width in zip(matrices, found, widths, strict=True):
            whole[:, start * width : start * width + part.shape[1]] = part
    return list(map(xp.asarray, matrices[:-1])), xp.asarray(matrices[-1])


def _baseline_curvature(
    design: Design, chart: Chart, point: Point, times: Times, slopes: list[PerRow], pulls: Slacks
) -> tuple[Matrix, Matrix]:
    def by_inputs(x: Point) -> Scalar:
        inputs = _share(design, chart(x), None, ("baseline",), times)[0]
        return reduce(xp.add, map(xp.dot, slopes, inputs))

    def by_walls(x: Point) -> Scalar:
        walls = _share(design, chart(x), None, ("baseline",), times)[1]
        return pulls[pulls.size - walls.size :] @ walls

    return second_order(by_inputs, point)[2], second_order(by_walls, point)[2]
