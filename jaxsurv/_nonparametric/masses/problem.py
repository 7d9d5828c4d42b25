"""The fit of masses to each stratum's rows, and its bootstrap."""

from dataclasses import replace
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsurv._engine.solution import Problem, Solution, Status, first_failure
from jaxsurv._engine.weights import Clusters, bootstrap_weights
from jaxsurv._errors import DataError
from jaxsurv._models.causes import Causes
from jaxsurv._models.cutoffs import last_cutoffs
from jaxsurv._models.data import Data, weights_of
from jaxsurv._models.estimator import Specification
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._nonparametric.masses.cells import Cells
from jaxsurv._nonparametric.masses.curves import MassCurves, Places
from jaxsurv._nonparametric.search import MAX_ROUNDS, JumpSearch, Trial, Vector
from jaxsurv._numerics.arrays import is_direct, xp

# A chance of being sampled that only a search on its way to zero reaches.
_VANISHING = 1e-6


class _MassSearch(JumpSearch):
    """A row's chance is the ratio of its two sums. Their total is free, and is kept at 1."""

    def at(self, sizes: Vector) -> Trial:
        masses = sizes / sizes.sum()
        seen, sampled = self.seen(masses), self.sampled(masses)
        loglik = self.weights @ np.log(seen / sampled) if seen.min() > 0 else -np.inf
        return Trial(masses, seen, sampled, float(loglik))

    def slopes(self, point: Trial) -> tuple[Vector, Vector]:
        return 1 / point.seen, 1 / point.sampled

    def bends(self, point: Trial) -> tuple[Vector, Vector, float]:
        return point.seen**-2, point.sampled**-2, self.weights.sum()


class _Strata:
    """Each stratum's rows and cells. This is no pytree, so that refits pass it on untouched."""

    def __init__(self, data: Data, codes: Vector, causes: int) -> None:
        real = np.asarray(weights_of(data)) > 0
        self.codes = np.unique(codes[real])
        self.rows = [np.flatnonzero(real & (codes == code)) for code in self.codes]
        self.cells = [Cells.of(data, rows, causes) for rows in self.rows]
        self.sizes = [len(cells.closes) for cells in self.cells]


class MassProblem(Problem):
    strata: _Strata
    weights: Array
    others: PyTree  # the parameters of a predictor with no terms

    runs_directly = True
    compiles = False
    default_method = "bootstrap"

    @property
    def interest(self) -> Vector:
        return np.zeros(sum(self.strata.sizes), bool)

    def params(self, point: Array) -> PyTree:
        return self.others | {"masses": point}

    def solve(self, start: Array) -> Solution:
        starts = np.split(start, np.cumsum(self.strata.sizes)[:-1])
        each = zip(self.strata.cells, self.strata.rows, starts, strict=True)
        found = [
            _MassSearch(cells.seen, cells.sampled, np.asarray(self.weights)[rows]).maximum(own)
            for cells, rows, own in each
        ]
        points, rounds = [point for point, _ in found], max(rounds for _, rounds in found)
        masses, loglik = xp.concatenate([x.sizes for x in points]), sum(x.loglik for x in points)
        status = first_failure(
            (not np.isfinite(loglik), Status.NOT_FINITE),
            (min(x.sampled.min() for x in points) < _VANISHING, Status.NUISANCE_DIVERGES),
            (rounds > MAX_ROUNDS, Status.STEP_LIMIT),
            otherwise=Status.CONVERGED,
        )
        params = self.params(masses)
        runaway = jax.tree.map(lambda x: np.zeros(np.shape(x), bool), params)
        return Solution(params, xp.asarray(loglik), status, xp.int32(rounds), runaway, self, masses)

    def resample(self, solution: Solution, key: PRNGKeyArray, cluster: Clusters) -> Solution:
        weights = bootstrap_weights(key, self.weights, cluster)
        # A weight of exactly 0 would leave a row free to lose all its mass.
        return replace(self, weights=xp.maximum(weights, 1e-8 * self.weights)).solve(
            solution._point
        )

    def refit(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "With a cutoff, an imperfect test or competing causes, the bands of a step curve come "
            "only from the bootstrap. Use se='bootstrap' or se=None, or baseline='spline'."
        )

    covariance = scores = refit


def check(model: Specification, data: Data) -> None:
    terms = [*model.terms, *(term for part in model.parts.values() for term in part)]
    if not all(isinstance(term, Strata | Causes) for term in terms) or not is_direct():
        raise DataError(
            f"With {next(iter(data.details), 'cause')}=, the step baseline gives curves alone, for "
            "'~ 1' or '~ strata(group)', and outside jit and vmap. Otherwise use baseline='spline'."
        )
    if data.changes is not None:
        raise DataError("This step curve cannot follow subjects between strata. Use a spline.")
    if (data.cause is None) == bool(model._causes) or (model._causes and data.details):
        raise ValueError("Competing risks need cause= in the Data, Causes, and no cutoff.")


def fit_masses(model: Specification, data: Data) -> Solution:
    """For standardised rows that are all possible."""
    weights, strata = weights_of(data), model._strata
    predictor = Predictor.prepare((), {}, weights, xp.ones(()))
    for name in model._causes:
        predictor = predictor.with_part(name, predictor.terms[0])
    codes = np.zeros(weights.size, int) if strata is None else strata._codes(data.covariates)
    parts = _Strata(data, np.asarray(codes), max(len(model._causes), 1))
    solution = MassProblem(parts, weights, predictor.start()).solve(xp.ones(sum(parts.sizes)))
    cause, opens, closes = (np.concatenate([x[k] for x in parts.cells]) for k in range(3))
    used = np.asarray(solution._point) > 0
    places = Places(np.repeat(parts.codes, parts.sizes), cause, opens, closes, used)
    dof, last_cutoff = xp.asarray(used.sum() - len(parts.codes), float), last_cutoffs(data, strata)
    return replace(
        solution,
        fitted=MassCurves(
            predictor=predictor,
            strata=strata,
            jumps=places,
            dof=dof,
            last_cutoff=last_cutoff,
            name=_name(data),
        ),
    )


def _name(data: Data) -> str:
    if "sensitivity" in data.details or ((data.left != data.right) & data.event).any():
        return "Nonparametric maximum likelihood"
    if data.cause is not None:
        return "Aalen-Johansen"
    return "Lynden-Bell" if data.entry is None else "Efron-Petrosian"
