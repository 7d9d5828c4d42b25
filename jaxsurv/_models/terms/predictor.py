"""All of a model's terms, frozen, as one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxsurv._compile.direct import start_of
from jaxsurv._engine.chart import Chart
from jaxsurv._models.data import Covariates, Weights, predicting
from jaxsurv._models.terms.base import TIME, Term, of_kind, renamed
from jaxsurv._models.terms.index import Index, IndexCurve
from jaxsurv._models.terms.linear import Level, Linear
from jaxsurv._models.terms.smooth import Curved
from jaxsurv._models.terms.varying import Varying, VaryingCurve
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.moments import Standardizer
from jaxsurv._numerics.pytrees import Module


class TimeGrid(NamedTuple):
    """The times at which effects that vary cut every period, and whether they move between."""

    cuts: Float[Array, " cuts"]
    smooth: bool


class Predictor(Module):
    """Prepared terms. The first is always eta's linear one, even if it has no columns.

    Attributes:
        unit: The typical size of eta. That of any other predictor is 1, or its `Level`'s.
        parts: The names of the terms that are not eta's, each with its further parameter.
            With several curves, each one's eta is a part too.
        units: With several curves, the `unit` of each one's eta.
    """

    terms: tuple[Term, ...]
    unit: Float[Array, ""]
    parts: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    units: dict[str, Float[Array, ""]] | None = None

    @classmethod
    def prepare(
        cls,
        terms: Iterable[object],
        covariates: Covariates,
        weights: Weights,
        unit: Array,
        times: Array | None = None,
    ) -> "Predictor":
        """Prepare every term but strata, and indices, which need a fit without them first.

        An effect that varies takes its knots from `times`.
        """
        terms = list(terms)
        linear = Linear(*(name for term in of_kind(terms, Linear) for name in term.names))
        rest = [t for t in terms if isinstance(t, Term) and not isinstance(t, Linear | Index)]
        timed = covariates if times is None else covariates | {TIME: times}
        given = [(t, timed if isinstance(t, Varying) else covariates) for t in (linear, *rest)]
        return cls(tuple(t._prepare(columns, weights, unit) for t, columns in given), unit)

    def __call__(
        self, params: PyTree, covariates: Covariates, part: str | None = None
    ) -> Float[Array, " n"]:
        """eta, or another `part`, for each row; with no covariates at all, for one row."""
        with predicting(covariates) as columns:
            values = (term._value(params[term.name], columns) for term in self.of(part))
            return sum(values, xp.zeros(1))

    def __getitem__(self, name: str) -> Term:
        return {term.name: term for term in self.terms}[name]

    def of(self, part: str | None) -> list[Term]:
        return [term for term in self.terms if self.part_of(term) == part]

    def part_of(self, term: Term) -> str | None:
        return dict(self.parts).get(term.name)

    def unit_of(self, term: Term) -> Float[Array, ""]:
        if (part := self.part_of(term)) is None:
            return self.unit
        if not isinstance(first := self.of(part)[0], Level):
            return (self.units or {}).get(part, self.unit)
        return xp.ones_like(self.unit) if first.unit is None else first.unit

    @property
    def curves(self) -> tuple[Curved, ...]:
        return tuple(of_kind(self.terms, Curved))

    @property
    def indices(self) -> tuple[IndexCurve, ...]:
        return tuple(of_kind(self.terms, IndexCurve))

    @property
    def grid(self) -> TimeGrid | None:
        """None if no term reads the time."""
        if not (grids := [grid for term in self.terms if (grid := term._grid()) is not None]):
            return None
        cuts, smooth = zip(*grids, strict=True)
        return TimeGrid(xp.sort(xp.concatenate(cuts)), any(smooth))

    @property
    def nuisance(self) -> tuple[str, ...]:
        return tuple(path for term in self.terms for path in term._nuisance())

    @property
    def collinear(self) -> Array:
        """Whether a built-in term's covariates are constant or collinear."""
        moments = [getattr(term, "moments", None) for term in self.terms]
        return xp.any(xp.array([m.collinear for m in moments if isinstance(m, Standardizer)]))

    def start(self) -> dict[str, PyTree]:
        return {term.name: start_of(term) for term in self.terms}

    def scale(self) -> dict[str, PyTree]:
        return {term.name: term._scale(self.unit_of(term)) for term in self.terms}

    def penalty(self, params: PyTree) -> Float[Array, ""]:
        return xp.zeros(()) + sum(term.penalty(params[term.name]) for term in self.terms)

    def with_terms(self, *changed: Term) -> "Predictor":
        """With these terms in place of those of the same names, or added to eta."""
        terms = {term.name: term for term in (*self.terms, *changed)}
        return replace(self, terms=tuple(terms.values()))

    def with_part(self, part: str | None, *terms: Term) -> "Predictor":
        """With these terms added to a further parameter's predictor, keyed as in "a~coef"."""
        if part is None:
            return self.with_terms(*terms)
        terms = tuple(
            t if t.name == part else renamed(t, f"{part}~{t.name.removeprefix(f'{part}~')}")
            for t in terms
        )
        parts = (*self.parts, *((term.name, part) for term in terms))
        return replace(self.with_terms(*terms), parts=parts)

    def only(self, parts: Mapping[str | None, str | None], kept: Callable = bool) -> "Predictor":
        """The terms of some parts, which get new names; and of those terms, only the `kept`."""
        terms = tuple(t for t in self.terms if self.part_of(t) in parts and kept(t))
        renamed = ((term.name, parts[self.part_of(term)]) for term in terms)
        main = next((old for old, new in parts.items() if new is None), None)
        unit = self.unit if self.units is None or main is None else self.units[main]
        return Predictor(terms, unit, tuple((key, part) for key, part in renamed if part))

    def with_errors(self, chart: Chart, root: Float[Array, "r p"]) -> "Predictor":
        """With each varying effect's covariance, from a root of that of the chart's coordinates."""
        terms = of_kind(self.terms, VaryingCurve)
        roots = [root[:, chart.select([term.name])] * self.unit_of(term) for term in terms]
        pairs = zip(terms, roots, strict=True)
        return self.with_terms(*(term.with_curve(covariance=x.T @ x) for term, x in pairs))

    def settle(self, params: PyTree, covariates: Covariates, weights: Weights) -> "Predictor":
        """With each index oriented and centred at its estimate."""
        return self.with_terms(
            *(t.settle(params[t.name], covariates, weights) for t in self.indices)
        )
