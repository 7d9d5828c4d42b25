"""What every nonparametric curve offers, whichever search found its jumps."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxsurv._errors import DataError
from jaxsurv._models.changes import History
from jaxsurv._models.data import Covariates, as_floats, predicting
from jaxsurv._models.families.base import Wording
from jaxsurv._models.families.links import Link
from jaxsurv._models.families.names import LINKS
from jaxsurv._models.families.transformation import Transformation
from jaxsurv._models.fitted import Fitted, Surface


class Support(NamedTuple):
    """The intervals `(left, right]` that carry mass. An exact time has `left == right`."""

    stratum: np.ndarray
    left: np.ndarray
    right: np.ndarray


class JumpCurves(Fitted):
    """Survival curves that fall only on some support intervals.

    The data say how much mass each interval holds, and not where within it. Curves put it at the
    right end; `envelope` gives the range of all curves that fit equally well. Times have shape
    `(times,)` or `(rows, times)`, and `given` conditions on survival to that time.
    """

    def log_survival(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        given: ArrayLike | None = None,
        changes: History = None,
    ) -> Surface:
        with predicting(covariates) as columns:
            return self._log_survival(params, *self._asked(times, columns, given, changes))

    def envelope(
        self,
        params: PyTree,
        times: ArrayLike,
        covariates: Covariates,
        given: ArrayLike | None = None,
        changes: History = None,
    ) -> tuple[Surface, Surface]:
        """The least and the greatest log survival. They differ where the estimate is undefined."""
        return self._envelope(params, *self._asked(times, covariates, given, changes))

    @abc.abstractmethod
    def support(self) -> Support:
        """The intervals that carry mass; the last may be open-ended. It cannot be traced."""

    def breaks(self) -> list[tuple[int, float]]:
        """Each stratum and time at which follow-up resumes with no link to what came before."""
        return []

    @abc.abstractmethod
    def _log_survival(self, params: PyTree, *asked: PyTree) -> Surface:
        """At the times, covariates and start; and the changes, if the curves follow paths."""

    @abc.abstractmethod
    def _envelope(self, params: PyTree, *asked: PyTree) -> tuple[Surface, Surface]: ...

    @property
    @abc.abstractmethod
    def _band_method(self) -> str:
        """In words, for a summary or a legend."""

    @property
    def _link(self) -> Link:
        return LINKS["cox"]

    @property
    def _wording(self) -> Wording:
        return Transformation(self._link)._description.wording

    def _asked(
        self, times: ArrayLike, covariates: Covariates, given: ArrayLike | None, changes: History
    ) -> tuple:
        if changes is not None and not self._follows_paths:
            raise DataError("This step curve was fitted to covariates that do not change.")
        columns = {name: as_floats(values) for name, values in covariates.items()}
        asked = as_floats(times), columns, as_floats(0.0 if given is None else given)
        return (*asked, changes) if self._follows_paths else asked
