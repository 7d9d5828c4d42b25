"""A fitted Cox model with a step baseline, whose predictor may change with time."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxsurv._compile.direct import directly, to_numpy
from jaxsurv._engine.chart import Chart
from jaxsurv._models.changes import Changes, Covariates, History, aligned, periods
from jaxsurv._models.fitted import Surface
from jaxsurv._models.terms.base import TIME
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._nonparametric.curves import JumpCurves, Support
from jaxsurv._nonparametric.step.exposure import Numbers, solver
from jaxsurv._nonparametric.step.likelihood import slopes_of
from jaxsurv._numerics.arrays import xp

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_VALUES = 2**19  # subjects times jumps, held at once


class _Subjects(NamedTuple):
    """Some subjects, with their covariates and hazard ratios at every jump."""

    covariates: Covariates
    ratio: Float[np.ndarray, "rows jumps"]
    times: Float[np.ndarray, "rows times"]
    since: Float[np.ndarray, "rows 1"]


class PathCurves(JumpCurves):
    """Each jump counts with the hazard ratio in force at it. Its methods cannot be traced.

    Attributes:
        stratum, opens, closes, sizes: Of the jumps, in order of time. A size may be infinite.
        point: The estimate, in the coordinates of the terms' chart.
        follow: How the finite sizes move with the point.
        places, information: The entries of the information about the sizes, with the point held.
    """

    predictor: Predictor
    strata: Strata | None
    stratum: Int[np.ndarray, " jumps"]
    opens: Numbers
    closes: Numbers
    sizes: Numbers
    point: Numbers
    follow: Float[np.ndarray, "jumps p"]
    places: Int[np.ndarray, "2 entries"]
    information: Numbers
    dof: Float[Array, ""]
    needs_rows: ClassVar[bool] = False
    _follows_paths: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        strata: Strata | None,
        candidates: Support,
        endless: np.ndarray,
        point: Numbers,
        sizes: Numbers,
        follow: np.ndarray,
        information: "coo_array",
    ) -> "PathCurves":
        """`follow` and `information` are about the `sizes` above zero."""
        kept = np.flatnonzero((sizes > 0) | endless)
        kept = kept[np.argsort(candidates.right[kept], kind="stable")]
        place = np.zeros(sizes.size, int)
        place[kept] = np.arange(kept.size)
        place, moves = place[sizes > 0], np.zeros((kept.size, point.size))
        moves[place] = follow
        return cls(
            predictor=predictor,
            strata=strata,
            stratum=candidates.stratum[kept],
            opens=candidates.left[kept],
            closes=candidates.right[kept],
            sizes=np.where(endless, np.inf, sizes)[kept],
            point=point,
            follow=moves,
            places=place[np.stack([information.row, information.col])],
            information=information.data,
            dof=xp.asarray(place.size + point.size, float),
        )

    @property
    def _free_jumps(self) -> int:
        """The baseline's share of `dof`: the jumps that the information is about."""
        return np.unique(self.places).size

    def _log_survival(self, params: PyTree, *asked: PyTree) -> Surface:
        return self._curves(params, *asked)[0]

    def _envelope(self, params: PyTree, *asked: PyTree) -> tuple[Surface, Surface]:
        _, lower, upper = self._curves(params, *asked)
        return lower, upper

    def band(
        self,
        params: PyTree,
        root: PyTree,
        level: float,
        times: ArrayLike,
        covariates: Covariates,
        given: ArrayLike | None,
        changes: History,
    ) -> Float[np.ndarray, "2 rows times"]:
        """Wald's limits for survival, on the log-log scale, with the places of the jumps held."""
        from scipy.sparse import csc_array

        z, finite = NormalDist().inv_cdf((1 + level) / 2), np.isfinite(self.sizes)
        sizes, limits = np.where(finite, self.sizes, 0), []
        solve = solver(csc_array((self.information, tuple(self.places)), (sizes.size,) * 2))
        with directly():
            chart = Chart(self.predictor.start(), self.predictor.scale())
            units = _flat(chart.push(self.point, np.eye(self.point.size)))  # type: ignore[arg-type]
            moves = np.linalg.lstsq(units.T, _flat(root).T)[0]
            for block in self._blocks(params, times, covariates, given, changes):
                slopes = slopes_of(self.predictor.terms, chart, self.point, block.covariates)  # type: ignore[arg-type]
                lines = np.broadcast_to(slopes, (self.point.size, block.ratio.size))
                for row, (ratio, at, since) in enumerate(zip(*block[1:], strict=True)):
                    counted = (self.closes > since) & (self.closes <= at[:, None])
                    own = lines[:, row * sizes.size : (row + 1) * sizes.size].T
                    by_size = counted * ratio * finite
                    by_point = by_size @ (own * sizes[:, None] + self.follow) @ moves
                    variance = np.sum(by_size.T * solve(by_size.T), axis=0)
                    spent = by_size @ sizes
                    margin = np.exp(z * np.sqrt(variance + np.sum(by_point**2, axis=1)) / spent)
                    limits.append(np.nan_to_num([spent * margin, spent / margin], posinf=np.inf))
        return np.exp(-np.stack(limits, axis=1))

    def support(self) -> Support:
        order = np.argsort(self.stratum, kind="stable")
        return Support(*(np.asarray(x)[order] for x in (self.stratum, self.opens, self.closes)))

    def breaks(self) -> list[tuple[int, float]]:
        """Each stratum and time at which survival has fallen to zero, and follow-up resumes."""
        stratum, sizes, closes = map(np.asarray, (self.stratum, self.sizes, self.closes))
        later = (
            np.isfinite(sizes[k:][stratum[k:] == stratum[k]])
            for k in np.flatnonzero(sizes == np.inf)
        )
        pairs = zip(np.flatnonzero(sizes == np.inf), later, strict=True)
        return [(int(stratum[k]), float(closes[k])) for k, finite in pairs if finite.any()]

    @property
    def _corners(self) -> list[Numbers]:
        return [self.opens, self.closes]

    @property
    def _band_method(self) -> str:
        return "Wald"

    def _curves(self, params: PyTree, *query: PyTree) -> Array:
        """The log survival, and the ends of its envelope."""
        found = []
        with directly():
            own, params = to_numpy((self, params))
            for block in own._blocks(params, *query):
                found.append(np.stack([own._between(block, *x) for x in ((0, 0), (0, 1), (1, 0))]))
        return np.concatenate(found, axis=1)  # type: ignore[return-value]

    def _between(
        self, block: _Subjects, early_start: int, early_end: int
    ) -> Float[np.ndarray, "rows times"]:
        """An early end counts a jump once its interval has opened; an early start leaves it out."""
        hazards = np.where(block.ratio == 0, 0, block.ratio * self.sizes)
        opened = np.where(self.opens < self.closes, np.nextafter(self.opens, np.inf), self.closes)
        start, end = (opened if early else self.closes for early in (early_start, early_end))
        order = np.argsort(end, kind="stable")
        spent = np.cumsum(np.where(start > block.since, hazards, 0)[:, order], axis=1)
        passed = np.searchsorted(end[order], block.times, "right")
        spent = np.take_along_axis(np.pad(spent, ((0, 0), (1, 0))), passed, axis=1)
        return np.where(
            block.times == np.inf, -np.inf, np.where(block.times <= block.since, 0, -spent)
        )

    def _blocks(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        given: ArrayLike | None,
        changes: History,
    ) -> Iterator[_Subjects]:
        times = np.atleast_2d(np.asarray(times, float))
        covariates, changes, count = aligned(covariates, changes, len(times))
        times = np.broadcast_to(times, (count, times.shape[1]))
        since = np.broadcast_to(np.reshape(0.0 if given is None else given, (-1, 1)), (count, 1))
        for rows in np.array_split(
            np.arange(count), min(count * self.sizes.size // _VALUES + 1, count)
        ):
            own = Changes.none() if changes is None else changes[rows]
            at = np.repeat(self.closes[:, None], rows.size, axis=1)
            period = own.in_force(at).T.ravel()  # type: ignore[arg-type]
            first = {name: x[rows] for name, x in covariates.items()}
            columns = {name: x[period] for name, x in periods(first, own).items()}
            columns[TIME] = xp.ravel(at.T)
            eta = self.predictor(params, columns)
            ratio = (np.exp(eta) + np.zeros(at.size)).reshape(at.T.shape)
            if self.strata is not None:
                known = np.where(self.strata._known(columns), columns[self.strata.name], np.nan)
                known = known.reshape(ratio.shape)
                ratio = ratio * (known == self.stratum) + 0 * known
            yield _Subjects(columns, ratio, times[rows], since[rows])


def _flat(stack: PyTree) -> Float[np.ndarray, "depth values"]:
    return np.column_stack(
        [np.reshape(x, (len(x), math.prod(np.shape(x)[1:]))) for x in jax.tree.leaves(stack)]
    )
