"""What clusters of rows do to the error of a step baseline. Nothing here is traced."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxsurv._models.data import Data
from jaxsurv._nonparametric.step.curves import StepCurves
from jaxsurv._nonparametric.step.information import at_estimate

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

        blocks, weights, found = at_estimate(fitted, params, data)
        restart = np.asarray(fitted.jumps.restart)
        free = ~restart[blocks]
        places = np.broadcast_to(codes, blocks.shape)[free], blocks[free]
        scores = csr_array((found.level[free], places), (codes.max() + 1, restart.size))
        return cls(codes, weights, np.asarray(found.loglik), scores)

    def design_effect(self, loglik: ByRow) -> float:
        """How much clusters inflate the deviance of a baseline that gives the rows this `loglik`.

        It is the correction of Rao and Scott (1984), in the direction from the estimate to that
        baseline: the variance of the change by clusters, over its variance by subjects.
        """
        change = loglik - self.loglik
        alone = np.sum(change**2 / self.weights)
        return float(np.sum(np.bincount(self.codes, change) ** 2) / alone) if alone > 0 else 1.0
