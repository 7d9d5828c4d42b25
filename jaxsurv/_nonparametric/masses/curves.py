"""Fitted masses, as curves."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxsurv._models.data import Covariates
from jaxsurv._models.families.base import Wording
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.strata import Strata
from jaxsurv._nonparametric.curves import JumpCurves, Support
from jaxsurv._numerics.pytrees import Module

Vector = np.ndarray


class Places(Module):
    """Each cell's stratum, cause from 0, and interval `(opens, closes]`; and whether it is used."""

    stratum: Vector
    cause: Vector
    opens: Vector
    closes: Vector
    used: Vector


class Query(NamedTuple):
    """A line of times for each subject, and a column of starts."""

    stratum: Vector
    times: Vector
    given: Vector


class MassCurves(JumpCurves):
    """`params["masses"]` has a value for each cell, and perhaps a leading axis of refits."""

    predictor: Predictor
    strata: Strata | None
    jumps: Places
    dof: Array
    last_cutoff: Array | None
    name: str = eqx.field(static=True)
    needs_rows: ClassVar[bool] = False
    _has_own_bands: ClassVar[bool] = False

    def _log_survival(self, params: PyTree, *asked: PyTree) -> Any:
        at, masses = self._query(*asked), params["masses"]
        return _log_ratio(self._after(masses, at, at.times), self._after(masses, at, at.given))

    def incidence(
        self, params: PyTree, times: ArrayLike, covariates: Covariates, given: ArrayLike = 0.0
    ) -> Vector:
        """Of shape (rows, causes, times)."""
        at, masses = self._query(times, covariates, given), params["masses"]
        own = (masses * (self.jumps.cause == k) for k in range(self.jumps.cause.max() + 1))
        falls = [self._after(x, at, at.given) - self._after(x, at, at.times) for x in own]
        with np.errstate(invalid="ignore"):
            return np.stack(falls / self._after(masses, at, at.given), axis=-2)

    def _envelope(self, params: PyTree, *asked: PyTree) -> tuple[Any, Any]:
        at, masses, cells = self._query(*asked), params["masses"], self.jumps
        soonest = np.minimum(np.nextafter(cells.opens, np.inf), cells.closes)
        lower = self._after(masses, at, at.times, soonest), self._after(masses, at, at.given)
        upper = self._after(masses, at, at.times), self._after(masses, at, at.given, soonest)
        return np.where(at.times > at.given, _log_ratio(*lower), 0), _log_ratio(*upper)

    def support(self) -> Support:
        cells = self.jumps
        return Support(*(x[cells.used] for x in (cells.stratum, cells.opens, cells.closes)))

    @property
    def _wording(self) -> Wording:
        return Wording(None, None, None)

    @property
    def _corners(self) -> list[Vector]:
        return [self.jumps.opens, self.jumps.closes]

    @property
    def _band_method(self) -> str:
        return "bootstrap percentile"

    @property
    def _last_cutoff(self) -> Array | None:
        return self.last_cutoff

    def _query(self, times: ArrayLike, covariates: Covariates, given: ArrayLike) -> Query:
        codes = 0 if self.strata is None else covariates[self.strata.name]
        stratum, start = np.reshape(codes, (-1, 1)), np.reshape(given, (-1, 1))
        stratum, later, start = np.broadcast_arrays(stratum, np.maximum(times, start), start)
        return Query(stratum[:, :1].ravel(), later, start[:, :1])

    def _after(
        self, masses: Vector, at: Query, times: Vector, when: Vector | None = None
    ) -> Vector:
        """The mass of each subject's stratum that comes after its times."""
        when = self.jumps.closes if when is None else when
        found = np.full((*masses.shape[:-1], *times.shape), np.nan)
        for code in np.unique(at.stratum):
            own, rows = np.flatnonzero(self.jumps.stratum == code), at.stratum == code
            own = own[np.argsort(when[own])]
            tails = np.cumsum(masses[..., own[::-1]], axis=-1)[..., ::-1]
            tails = np.concatenate([tails, np.zeros((*tails.shape[:-1], 1))], axis=-1)
            found[..., rows, :] = tails[..., np.searchsorted(when[own], times[rows], "right")]
        return found


def _log_ratio(part: Vector, whole: Vector) -> Vector:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(part == 0, -np.inf, np.minimum(np.log(part / whole), 0))
