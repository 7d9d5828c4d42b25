"""Curves for some subjects at some times, ready to be evaluated and differentiated."""

import abc
import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsurv._compile.direct import alone
from jaxsurv._likelihood.blocks import Blocks, Histories, Units, in_blocks
from jaxsurv._likelihood.design import Design, Observations
from jaxsurv._likelihood.form import Form
from jaxsurv._likelihood.paths import ETA, PathCurve, Periods, Predictors, columns_read
from jaxsurv._likelihood.row import RowFunction
from jaxsurv._models.changes import Changes, Covariates
from jaxsurv._models.families.base import Scalar, accelerates
from jaxsurv._models.families.cure import as_cure
from jaxsurv._models.fitted import Surface
from jaxsurv._models.frailty import VARIANCE, Law
from jaxsurv._models.responses.base import Response, Row, Times
from jaxsurv._models.responses.curve import Curve, with_limits
from jaxsurv._numerics.arrays import map_over, xp
from jaxsurv._numerics.pytrees import Module

Stack = Float[Array, "stack rows times"]


class AtTime(Response):
    """A prediction, as a row whose log-likelihood is log S(time), or the hazard there."""

    hazard: bool = eqx.field(static=True, default=False)
    columns = ()

    def times(self, row: Row) -> Times:
        return [row["time"]]

    def loglik(self, row: Row, curve: Curve) -> Scalar:
        return (curve.hazard if self.hazard else curve.log_survival)[0]


def design_of(
    form: Form,
    rows: Observations,
    count: int,
    response: Response | None = None,
    hazards: tuple[int, ...] = (),
) -> Design:
    """Of plain rows with `count` times each. A prediction reads only the family's parameters."""
    further = tuple(x for x in form.further if x != VARIANCE and (x.of_family or response))
    linked = xp.array(list(map(form.is_linked, further)), bool)
    response = response or AtTime(bool(hazards))
    function = RowFunction(form.family, response, form.axis, linked, further, count, hazards)
    return Design(function, form.baseline, form.predictor, form.strata, rows, form.place)


class Prediction(abc.ABC):
    @abc.abstractmethod
    def values(self, params: PyTree) -> Surface: ...

    @abc.abstractmethod
    def linearized(self, params: PyTree, moves: PyTree) -> tuple[Surface, Stack]:
        """The values, and their derivatives along a stack of moves."""

    def for_each(self, draws: PyTree) -> Stack:
        """The values for each of a stack of parameters."""
        each = (
            jax.tree.map(lambda x, k=k: x[k] if eqx.is_array(x) else x, draws)
            for k in range(len(draws["coef"]))
        )
        return xp.stack([self.values(params) for params in each])


class PlainPrediction(Prediction):
    """One curve, whose predictors are fixed. Each subject at each time is a plain row."""

    def __init__(self, form: Form, times: Surface, covariates: Covariates, hazard: bool) -> None:
        flat, self.shape = times.ravel(), times.shape
        rows = Observations({"time": flat}, [flat], covariates, each=times.shape[1])
        self.design = design_of(form, rows, 1, hazards=(0,) * hazard)

    def values(self, params: PyTree) -> Surface:
        return self.design.loglik(params, self.design.rows).reshape(self.shape)

    def linearized(self, params: PyTree, moves: PyTree) -> tuple[Surface, Stack]:
        design, count = self.design, len(moves["coef"])
        value, slopes = design.function.first_order(design.arguments(params))
        pushed = design.inputs(design.sums(params, moves), design.baseline_times(params))
        changes = xp.broadcast_to(sum(map(xp.multiply, slopes, pushed)), (count, value.size))
        return value.reshape(self.shape), changes.reshape(count, *self.shape)

    def for_each(self, draws: PyTree) -> Stack:
        design, count = self.design, len(draws["coef"])
        parts = design.baseline, *design.predictor.terms
        if accelerates(design.function.family) or not all(x is None or x._is_linear for x in parts):
            return super().for_each(draws)
        inputs = design.inputs(design.sums(draws, draws), design.baseline_times(draws))
        arguments, shape = design.with_inputs(inputs, []), (count, design.rows.size)
        arguments = jax.tree.map(lambda x: xp.broadcast_to(x, shape).ravel(), arguments)
        return design.function.values(arguments).reshape(count, *self.shape)


class _Population(Module):
    """Survival on all of some curves, averaged over any frailty; or a hazard among the survivors.

    Attributes:
        hazard_of: The positions of the curves whose hazards are added up. None for log S.
    """

    forms: tuple[Form, ...]
    frailty: Law | None
    hazard_of: tuple[int, ...] | None = eqx.field(static=True)

    def __call__(
        self, params: PyTree, predictors: list[Predictors], periods: Periods, time: Scalar
    ) -> Scalar:
        pairs = zip(self.forms, predictors, strict=True)
        curves: list[Curve] = [PathCurve(form, params, periods, own, []) for form, own in pairs]
        finite = jnp.where(time < jnp.inf, time, 0)

        def at(curves: Sequence[Curve]) -> tuple[Scalar, Scalar]:
            hazard = sum((curves[k].at(time).hazard for k in self.hazard_of or ()), 0 * finite)
            return sum((curve.at(finite).log_survival for curve in curves), 0 * finite), hazard

        if (law := self.frailty) is None:
            log_s, hazard = at(curves)
        else:
            log_s, hazard = law.population(
                lambda value: at([law.given(curve, value) for curve in curves]),
                params[VARIANCE.name],
                all(as_cure(form.family) is None for form in self.forms),
            )
        return with_limits(log_s, time) if self.hazard_of is None else hazard


class PathPrediction(Prediction):
    """Any curves, read as a likelihood reads them. Each subject at each time is a unit."""

    def __init__(
        self,
        forms: Sequence[Form],
        frailty: Law | None,
        times: Surface,
        covariates: Covariates,
        changes: Changes | None,
        hazard_of: tuple[int, ...] | None,
    ) -> None:
        self.forms, self.times = forms, times
        self.function = _Population(tuple(form.inner for form in forms), frailty, hazard_of)
        self.histories = Histories.of(covariates, changes, len(times))
        self.subjects = xp.repeat(xp.arange(len(times)), times.shape[1])
        everyone = Units.of(None, xp.ones(times.size, bool))
        self.blocks = in_blocks(everyone, self.histories.repeated(times.shape[1]))

    def values(self, params: PyTree) -> Surface:
        shared, predictors = self._inputs(params, None)

        def one(numbers: Array, *rows: PyTree) -> Array:
            own = jax.tree.map(lambda x: x[numbers], predictors)
            return alone(_values, self.function, shared, own, *rows)

        return self._over_blocks(one).reshape(self.times.shape)

    def linearized(self, params: PyTree, moves: PyTree) -> tuple[Surface, Stack]:
        (shared, predictors), count = self._inputs(params, None), len(moves["coef"])
        shared_moves, predictor_moves = map(jax.tree.leaves, self._inputs(params, moves))

        def one(numbers: Array, *rows: PyTree) -> Array:
            own = jax.tree.map(lambda x: x[numbers], predictors)
            value, slopes = alone(_with_slopes, self.function, shared, own, *rows)
            pairs = zip(jax.tree.leaves(slopes[0]), shared_moves, strict=True)
            changes = sum(x.reshape(len(x), -1) @ move.reshape(count, -1).T for x, move in pairs)
            for x, move in zip(jax.tree.leaves(slopes[1]), predictor_moves, strict=True):
                changes = changes + xp.sum(x * move[:, numbers], axis=-1).T
            return xp.column_stack([value, changes])

        both = self._over_blocks(one).T.reshape(1 + count, *self.times.shape)
        return both[0], both[1:]

    def _inputs(self, params: PyTree, moves: PyTree) -> tuple[PyTree, list[Predictors]]:
        """The shared parameters and each period's predictors; or their changes along moves."""
        covariates, size = self.histories.covariates, self.histories.starts.size
        zeros = xp.zeros(size if moves is None else (len(moves["coef"]), size), self.times.dtype)

        def total(form: Form, part: str | None) -> Array:
            terms = form.outer_terms(part)
            if moves is None:
                return sum((t._value(params[t.name], covariates) for t in terms), zeros)
            return sum((t._push(params[t.name], moves[t.name], covariates) for t in terms), zeros)

        shared = {key: (moves or params)[key] for x in self.function.forms for key in x.all_keys}
        return shared, [{k or ETA: total(form, k) for k in form.outer_parts} for form in self.forms]

    def _over_blocks(self, function: Callable[..., Array]) -> Array:
        def one(blocks: Blocks) -> Array:
            rows, names = blocks.rows[:, 0], columns_read(self.function.forms)
            numbers, periods = self.histories.of_rows(self.subjects[rows], blocks.periods, names)
            return function(numbers, periods, self.times.ravel()[rows])

        each = (x.by_row(map_over(one, x), self.times.size) for x in self.blocks)
        return functools.reduce(xp.add, each)


def _values(function: _Population, shared: PyTree, *rows: PyTree) -> Array:
    return jax.vmap(functools.partial(function, shared))(*rows)


def _with_slopes(function: _Population, shared: PyTree, *rows: PyTree) -> tuple[Array, PyTree]:
    def one(predictors: list[Predictors], *row: PyTree) -> tuple[Scalar, PyTree]:
        return eqx.filter_value_and_grad(lambda x: function(*x, *row))((shared, predictors))

    return jax.vmap(one)(*rows)
