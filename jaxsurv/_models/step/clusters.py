"""What clusters of rows do to the error of a step baseline. Nothing here is traced."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxsurv._engine.direct import directly, to_numpy
from jaxsurv._models.data import Data, standardize, weights_of
from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._models.step.candidates import Ends
from jaxsurv._models.step.curves import StepCurves
from jaxsurv._models.step.likelihood import _row_derivatives

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ByRow = Float[np.ndarray, " n"]


class Clustering(NamedTuple):
    """The fitted rows, at the estimate.

    Attributes:
        codes: Each row's cluster, from 0.
        loglik: Each row's, times its weight.
        scores: Each cluster's, by the levels of the baseline's blocks.
    """

    codes: Int[np.ndarray, " n"]
    weights: ByRow
    loglik: ByRow
    scores: "csr_array"

    @classmethod
    def of(cls, fitted: StepCurves, params: PyTree, data: Data, codes: np.ndarray) -> "Clustering":
        from scipy.sparse import csr_array

        fitted, params, data = to_numpy((fitted, params, data))
        with directly():
            jumps, data = fitted.jumps, standardize(data, None)
            rows, weights = Intervals(data), np.asarray(weights_of(data))
            ends = Ends.of(rows, fitted.strata)
            # An exact time is the interval from the number just below it.
            left = np.where(ends.left == ends.right, np.nextafter(ends.left, 0), ends.left)
            times = [left, ends.right] + ([] if ends.entry is None else [np.fmin(ends.entry, left)])
            stratum = np.zeros(1) if ends.stratum is None else ends.stratum
            blocks = jumps.find(stratum, np.stack(times))  # type: ignore[arg-type]
            period = np.cumsum(jumps.wall)[blocks]
            bracketed = (period[0] == period[1]) & (blocks[0] < blocks[1])
            eta = fitted.predictor(params, rows.covariates) - np.full(left.size, fitted.offset)
            hazard = fitted.scale.hazard(jumps.levels, blocks, eta)
            found = _row_derivatives(hazard, weights, bracketed)  # type: ignore[arg-type]
        free = ~jumps.wall[blocks]
        places = np.broadcast_to(codes, blocks.shape)[free], blocks[free]
        scores = csr_array((found.level[free], places), (codes.max() + 1, jumps.wall.size))
        return cls(codes, weights, np.asarray(found.loglik), scores)

    def design_effect(self, loglik: ByRow) -> float:
        """How much clusters inflate the deviance of a baseline that gives the rows this `loglik`.

        It is the correction of Rao and Scott (1984), in the direction from the estimate to that
        baseline: the variance of the change by clusters, over its variance by subjects.
        """
        change = loglik - self.loglik
        alone = np.sum(change**2 / self.weights)
        return float(np.sum(np.bincount(self.codes, change) ** 2) / alone) if alone > 0 else 1.0
