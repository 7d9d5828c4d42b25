"""What a term is."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurv._compile.direct import alone, start_of
from jaxsurv._engine.chart import Chart, Point
from jaxsurv._engine.functions import push_forward, second_order
from jaxsurv._engine.parameters import is_parameter
from jaxsurv._errors import DataError
from jaxsurv._models.data import Covariates, Weights
from jaxsurv._numerics.arrays import (
    xp,
)
from jaxsurv._numerics.pytrees import Module, is_built_in

TIME = "(time)"  # the covariate that holds the time, for a term whose effect varies with it
Kind = TypeVar("Kind")


class Term(Module):
    """One summand of the predictor `eta(x)`. Its parameters are `params[name]`.

    To add one, give it a `name`, and define `start` and `__call__`. Leave out a constant, since
    the model has an intercept. In the additive family, start where the term is near zero.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsurv as js
        >>> class Saturating(js.Term):
        ...     name = "dose"
        ...     def start(self):
        ...         return {"height": jnp.array(0.1), "half": js.Positive(1.0)}
        ...     def __call__(self, params, covariates):
        ...         dose = covariates["dose"]
        ...         return params["height"] * dose / (params["half"] + dose)
        >>> model = js.Model("cox", terms=[Saturating(), js.Linear("age")])
    """

    if TYPE_CHECKING:  # a checker would take an AbstractVar for an argument of every subclass

        @property
        def name(self) -> str: ...

    else:
        name: eqx.AbstractVar[str]

    def prepare(self, covariates: Covariates, weights: Weights) -> "Term":
        """A copy that has learnt what it needs from the data, such as a centre or knots."""
        return self

    @abc.abstractmethod
    def start(self) -> PyTree:
        """The starting values, which may be constrained parameters."""

    @abc.abstractmethod
    def __call__(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        """The term's value in each row."""

    def penalty(self, params: PyTree) -> ArrayLike:
        """What is taken from the log-likelihood."""
        return 0.0

    # ---- What the library asks of a term. The defaults suit any.

    # Whether it is linear in its parameters.
    _is_linear: ClassVar[bool] = False
    # Whether the information leaves out its curvature, which has mean zero. In small samples that
    # can make the matrix indefinite, and the standard errors too small.
    _expected_information: ClassVar[bool] = False

    def _columns(self) -> tuple[str, ...] | None:
        """The covariates that it reads; None if that is not known."""
        return None

    def _prepare(self, covariates: Covariates, weights: Weights, unit: Array) -> "Term":
        if type(self).prepare is Term.prepare:
            return self
        return alone(type(self).prepare, self, covariates, weights)

    def _value(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        return alone(_call, self, params, covariates)

    def _push(self, params: PyTree, moves: PyTree, covariates: Covariates) -> Float[Array, "r n"]:
        """The value's derivatives along a stack of moves in the parameters."""
        return alone(_push, self, params, moves, covariates)

    def _curvature(
        self, chart: Chart, point: Point, covariates: Covariates, slopes: Array
    ) -> Float[Array, "p p"]:
        """The Hessian of `slopes @ value`, in the coordinates of the term's own chart."""
        return alone(_curvature, self, chart, point, covariates, slopes)

    def _scale(self, unit: Array) -> PyTree:
        """Each parameter's typical size, if eta's is `unit`."""
        return jax.tree.map(lambda _: 1.0, start_of(self), is_leaf=is_parameter)

    def _grid(self) -> tuple[Float[Array, " cuts"], bool] | None:
        """If it reads `TIME`: where to cut the time axis, and whether it moves between the cuts."""
        return None

    def _nuisance(self) -> tuple[str, ...]:
        return ()


def _call(term: Term, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
    return xp.atleast_1d(term(params, covariates))


def _push(term: Term, params: PyTree, moves: PyTree, covariates: Covariates) -> Array:
    arrays, rest = eqx.partition(params, eqx.is_array)
    return push_forward(lambda x: _call(term, eqx.combine(x, rest), covariates), arrays, moves)


def _curvature(
    term: Term, chart: Chart, point: Point, covariates: Covariates, slopes: Array
) -> Float[Array, "p p"]:
    return second_order(lambda x: xp.sum(slopes * term(chart(x), covariates)), point)[2]


class LinearTerm(Term):
    """A term that is linear in its parameters, takes a stack of them, and uses `xp`."""

    _is_linear = True

    def _value(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        return self(params, covariates)

    def _push(self, params: PyTree, moves: PyTree, covariates: Covariates) -> Float[Array, "r n"]:
        return self(moves, covariates)


class Renamed(Term):
    """A user's term under another key, so that each of several curves can have its own."""

    term: Term
    name: str = eqx.field(static=True)

    def start(self) -> PyTree:
        return start_of(self.term)

    def __call__(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        return self.term(params, covariates)

    def penalty(self, params: PyTree) -> ArrayLike:
        return self.term.penalty(params)

    @property
    def _expected_information(self) -> bool:  # type: ignore[override]
        return self.term._expected_information

    def _scale(self, unit: Array) -> PyTree:
        return self.term._scale(unit)

    def _nuisance(self) -> tuple[str, ...]:
        return tuple(
            self.name + path.removeprefix(self.term.name) for path in self.term._nuisance()
        )


def renamed(term: Term, name: str) -> Term:
    """Under another key of the parameters, if it is a built-in term that can take one."""
    can = is_built_in(term) and "name" in {field.name for field in dataclasses.fields(term)}
    return dataclasses.replace(term, name=name) if can else term  # type: ignore[call-arg]


class Recipe(Term):
    """A term that has no form until it has seen the data."""

    def start(self) -> PyTree:
        raise TypeError("This term takes its form in a fit: use solution.fitted.predictor.")

    def __call__(self, params: PyTree, covariates: Covariates) -> Float[Array, " n"]:
        return self.start()


def of_kind(terms: Iterable[object], kind: type[Kind]) -> list[Kind]:
    return [term for term in terms if isinstance(term, kind)]


def check_names(term: str, names: tuple[object, ...]) -> None:
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{term} takes names of covariates, as in {term}('age'), not {names}.")
    if len(set(names)) < len(names):
        raise ValueError(f"{term} names a covariate twice: {names}.")


def stack(covariates: Covariates, names: tuple[str, ...]) -> Float[Array, "columns n"]:
    for name in names:
        if xp.ndim(covariates[name]) != 1:
            raise DataError(
                f"'{name}' has shape {xp.shape(covariates[name])}, but should have one value per "
                "row. Give each column its own name, or pass changes= if it changes over time."
            )
    return xp.stack([covariates[name] for name in names])
