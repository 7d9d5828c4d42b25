"""A design's inputs and constraints as matrices in the solver's coordinates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxsurv._compile.direct import alone
from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.functions import Affine, second_order
from jaxsurv._engine.jacobians import Groups, Jacobian, Matrix, PerRow
from jaxsurv._engine.newton import Scalar, Slacks
from jaxsurv._likelihood.design import Design, Sums
from jaxsurv._likelihood.row import Arguments
from jaxsurv._models.data import Covariates
from jaxsurv._models.families.base import accelerates, is_bounded
from jaxsurv._models.responses.base import Times
from jaxsurv._models.terms.penalties import Placed
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._numerics.arrays import is_direct, xp
from jaxsurv._numerics.fusion import computed_once
from jaxsurv._numerics.pytrees import Module

_BLOCK_VALUES = 2**16  # of a design matrix, built at one time on the direct route
_TOUCHING = 1e-6  # a slack, in units of eta's size


class Limit(NamedTuple):
    """A bound on the intercepts under a key, whose level truncation can hide."""

    key: str
    sign: int  # 1 for a lower bound, and -1 for an upper one
    level: Scalar


class Bounds(NamedTuple):
    """Constraints on single coordinates: `signs * point[coordinates] + offsets >= 0`."""

    coordinates: np.ndarray
    signs: np.ndarray
    offsets: list[Array]

    @classmethod
    def of(cls, chart: Chart, limits: Sequence[Limit]) -> "Bounds":
        """The chart's own come first."""
        below, above = (np.flatnonzero(np.isfinite(x)) for x in (chart.lower, chart.upper))
        sides: list[tuple[np.ndarray, int, np.ndarray | Scalar]]
        sides = [(below, 1, chart.lower[below]), (above, -1, chart.upper[above])]
        sides += [(np.flatnonzero(chart.select([key])), *rest) for key, *rest in limits]  # type: ignore[misc]
        return cls(
            np.concatenate([where for where, _, _ in sides]),
            np.concatenate([np.full(where.size, sign) for where, sign, _ in sides]),
            [xp.broadcast_to(-sign * level, where.shape) for where, sign, level in sides],
        )


NO_BOUNDS = Bounds(np.zeros(0, int), np.zeros(0, int), [])


class Linearized(NamedTuple):
    """The inputs and the slacks at a point, and their derivatives if those were asked for."""

    arguments: Arguments
    times: Times
    slacks: Slacks
    jacobians: list[Jacobian]
    normals: Jacobian


class Matrices(Module):
    """The share of the parameters that act linearly is held as matrices, and the rest is redone.

    Attributes:
        moves: The moves of the point that the matrices' lines stand for. On the direct route one
            move takes the same coordinate of every stratum, since a row reads only its own.
        constraints: The bounds that it was given, and then the family's constraints on each row.
        moving: The keys of the parameters that do not act linearly.
        curved: Those of them that are terms.
    """

    design: Design
    moves: Float[Array, "q p"]
    inputs: list[Jacobian]
    constraints: Affine
    curved: tuple[Placed, ...]
    moving: tuple[str, ...] = eqx.field(static=True)
    bounds: int = eqx.field(static=True)

    @classmethod
    def of(cls, design: Design, chart: Chart, bounds: Bounds) -> "Matrices":
        origin, curved = chart.origin, curved_terms(chart, design.predictor)
        moving = tuple(placed.term.name for placed in curved)
        if design.baseline is not None and (
            not design.baseline._is_linear or accelerates(design.function.family)
        ):
            moving += (design.place.key("baseline"),)
        moves, stratum, groups = _moves(design, chart)
        params, pushed = chart(origin), chart.push(origin, xp.asarray(moves, origin.dtype))
        keys, constrained = params.keys() - set(moving), design
        if design.working_set is None:
            inputs, constraints = _matrices(design, params, pushed, keys)
        else:
            inputs = _matrices(replace(design, windowed=False), params, pushed, keys)[0]
            constrained = design.block(design.working_set)
            constraints = _matrices(constrained, params, pushed, keys)[1]

        bounded, each = bounds.coordinates, constraints.shape[-1] // constrained.rows.size
        offsets = xp.concatenate([*bounds.offsets, constrained.constraint_offsets(each).ravel()])
        sides = xp.asarray(moves[:, bounded] * bounds.signs, origin.dtype)
        constraints = xp.concatenate([sides, constraints], axis=1)
        normals = Jacobian.of(constraints)
        if groups is not None and (own := constrained.codes) is not None:
            codes = xp.concatenate([stratum[bounded], xp.repeat(own, each)])
            normals = Jacobian.of(constraints, replace(groups, code=codes))
        return cls(
            design=design,
            moves=xp.asarray(moves, origin.dtype),
            inputs=[Jacobian.of(matrix, groups) for matrix in inputs],
            constraints=Affine(offsets.astype(origin.dtype), normals),
            curved=curved,
            moving=moving,
            bounds=bounded.size,
        )

    def with_terms(self, predictor: Predictor, chart: Chart) -> "Matrices":
        """With other forms of the terms that do not act linearly, in the same coordinates."""
        own = self.design.predictor.with_terms(*(predictor[x.term.name] for x in self.curved))
        design = replace(self.design, predictor=own)
        return replace(self, design=design, curved=curved_terms(chart, own))

    def slacks(self, chart: Chart, point: Point) -> Slacks:
        if self.moving and is_bounded(self.design.function.family):
            return self.linearized(chart, point, derivatives=False).slacks
        return self.constraints(point)

    def linearized(self, chart: Chart, point: Point, *, derivatives: bool = True) -> Linearized:
        design, jacobians, normals = self.design, self.inputs, self.constraints.jacobian
        inputs, slacks = [jacobian.along(point) for jacobian in jacobians], self.constraints(point)
        if not self.moving:
            return Linearized(design.with_inputs(inputs, []), [], slacks, jacobians, normals)
        params = chart(point)
        times = design.baseline_times(params)
        added, constraints = _share(design, params, None, self.moving, times)
        inputs, slacks = list(map(xp.add, inputs, added)), _add_to_end(slacks, constraints)
        if derivatives:
            pushed = chart.push(point, self.moves)
            added, constraints = _share(design, params, pushed, self.moving, times)
            pairs = zip(jacobians, added, strict=True)
            jacobians = [Jacobian.of(j.matrix + extra, j.groups) for j, extra in pairs]
            if constraints.size:
                normals = Jacobian.of(_add_to_end(normals.matrix, constraints), normals.groups)
        return Linearized(design.with_inputs(inputs, times), times, slacks, jacobians, normals)

    def pulled(
        self, at: Linearized, part: str | None, slopes: list[PerRow], multipliers: Slacks | None
    ) -> tuple[Array, Array]:
        """The derivatives, in a predictor's value in each row, of two weighted sums.

        One is of the inputs, and the other of the constraints.
        """
        design, dtype = self.design, self.moves.dtype
        sums = Sums(xp.zeros(1, dtype), {part: xp.ones(1, dtype)}, None)
        usable = map(design.function.axis.usable, design.rows.times)
        inputs = design.inputs(sums, at.times or list(usable))
        by_inputs = sum(map(xp.multiply, slopes, inputs), xp.zeros(design.rows.size, dtype))
        if multipliers is None:
            return by_inputs, 0 * by_inputs
        constraints = design.constraints(sums, inputs)
        pulls = multipliers[multipliers.size - constraints.size :].reshape(constraints.shape)
        return by_inputs, xp.sum(constraints * pulls, axis=-1)

    def curvature(
        self, chart: Chart, point: Point, at: Linearized, slopes: list[PerRow], multipliers: Slacks
    ) -> tuple[Matrix, Matrix]:
        """What the moving parameters add to the information, and the `bend` of `Local`."""
        design, pulls = (
            self.design,
            multipliers if is_bounded(self.design.function.family) else None,
        )
        observed = bend = xp.zeros((point.size,) * 2, point.dtype)
        for placed in self.curved:
            by_inputs, by_constraints = self.pulled(
                at, design.predictor.part_of(placed.term), slopes, pulls
            )
            pull = None if pulls is None else by_constraints
            both = term_curvature(placed, point, design.rows.covariates, by_inputs, pull)
            observed, bend = observed + both[0], bend + both[1]
        if design.baseline is not None and not design.baseline._is_linear:
            both = alone(_baseline_curvature, design, chart, point, at.times, slopes, multipliers)
            observed, bend = observed + both[0], bend + both[1]
        return observed, bend

    def held_rows(self, slacks: Slacks, multipliers: Slacks) -> Bool[Array, " n"]:
        """Whether the family's bound holds each row back."""
        size, working_set = self.design.rows.size, self.design.working_set
        held = is_held(slacks, multipliers)[self.bounds :]
        if not held.size:
            return xp.zeros(size, bool)
        held = xp.any(held.reshape(size if working_set is None else len(working_set), -1), axis=1)
        return held if working_set is None else xp.isin(xp.arange(size), working_set[held])


def is_held(slacks: Slacks, multipliers: Slacks) -> Bool[Array, " constraints"]:
    return (slacks < _TOUCHING) & (multipliers > slacks)


def curved_terms(chart: Chart, predictor: Predictor) -> tuple[Placed, ...]:
    return tuple(Placed.of(chart, predictor, t) for t in predictor.terms if not t._is_linear)


def term_curvature(
    placed: Placed,
    point: Point,
    covariates: Covariates,
    by_inputs: Array,
    by_constraints: Array | None,
) -> tuple[Matrix | float, Matrix | float]:
    """What a term that is not linear adds to the information, and to the `bend` of `Local`.

    `by_inputs` and `by_constraints` are the derivatives, in its value in each row, of the loss and
    of the constraints with their multipliers.
    """

    def weighted_by(pull: Array) -> Matrix:
        own = placed.term._curvature(placed.chart, placed.own(point), covariates, pull)
        return placed.embedded(own)

    if placed.term._expected_information:
        return 0.0, weighted_by(
            -by_inputs if by_constraints is None else by_constraints - by_inputs
        )
    return weighted_by(by_inputs), 0.0 if by_constraints is None else weighted_by(by_constraints)


def _share(
    design: Design, params: PyTree, moves: PyTree, keys: set | tuple, times: Times
) -> tuple[list[Array], Array]:
    """Some parameters' share of the inputs, and of the constraints as one vector."""
    sums = design.sums(params, moves, keys)
    inputs = design.inputs(sums, times)
    constraints = design.constraints(sums, inputs)
    return inputs, constraints.reshape(
        *constraints.shape[:-2], constraints.shape[-2] * constraints.shape[-1]
    )


def _add_to_end(whole: Array, end: Array) -> Array:
    start = whole.shape[-1] - end.shape[-1]
    return xp.concatenate([whole[..., :start], whole[..., start:] + end], -1) if end.size else whole


def _moves(design: Design, chart: Chart) -> tuple[np.ndarray, np.ndarray, Groups | None]:
    """The moves, each coordinate's stratum, and the rows' groups if there are any."""
    size = len(chart.lower)
    if not is_direct() or (codes := design.codes) is None:
        return np.eye(size), np.zeros(size, int), None
    own = chart.select(map(design.place.key, ("baseline", "intercept")))
    stratum = np.where(own, chart.leading_index(), 0)
    count = design.place.stacked(design.strata)
    places = np.stack([np.flatnonzero(~own | (stratum == k)) for k in range(count)])
    moves = np.zeros((places.shape[1], size))
    moves[np.arange(len(moves)), places] = 1
    return moves, stratum, Groups(codes, xp.asarray(places), size)


def _matrices(
    design: Design, params: PyTree, pushed: PyTree, keys: set
) -> tuple[list[Array], Array]:
    """The derivatives of the inputs and of the constraints, a block of rows at a time if direct."""
    count, lines = design.rows.size, len(pushed["coef"])
    step = max(_BLOCK_VALUES // lines, 1024) if is_direct() else count
    matrices: list[np.ndarray] = []
    for start in range(0, count, step):
        block = design if step >= count else design.block(slice(start, start + step))
        times = computed_once(list(map(block.function.axis.usable, block.rows.times)))
        inputs, constraints = _share(block, params, pushed, keys, times)
        found = [xp.broadcast_to(x, (lines, x.shape[-1])) for x in (*inputs, constraints)]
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
    keys = (design.place.key("baseline"),)

    def by_inputs(x: Point) -> Scalar:
        inputs = _share(design, chart(x), None, keys, times)[0]
        return sum(map(xp.dot, slopes, inputs), xp.zeros((), x.dtype))

    def by_constraints(x: Point) -> Scalar:
        constraints = _share(design, chart(x), None, keys, times)[1]
        return pulls[pulls.size - constraints.size :] @ constraints

    return second_order(by_inputs, point)[2], second_order(by_constraints, point)[2]
