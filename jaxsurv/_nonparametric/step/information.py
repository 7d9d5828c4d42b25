"""The whole information of a step baseline's levels, from the rows. Nothing here is traced."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxsurv._compile.direct import directly, to_numpy
from jaxsurv._models.data import Data, standardize, weights_of
from jaxsurv._models.responses.intervals import Intervals
from jaxsurv._nonparametric.step.candidates import Ends
from jaxsurv._nonparametric.step.curves import StepCurves
from jaxsurv._nonparametric.step.likelihood import RowDerivatives, _row_derivatives

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import SuperLU


def at_estimate(
    fitted: StepCurves, params: PyTree, data: Data
) -> tuple[Int[np.ndarray, "ends n"], Float[np.ndarray, " n"], RowDerivatives]:
    """The block at each end of each row, the rows' weights, and their derivatives."""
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
        period = np.cumsum(jumps.restart)[blocks]
        bracketed = (period[0] == period[1]) & (blocks[0] < blocks[1])
        eta = fitted.predictor(params, rows.covariates) - np.full(left.size, fitted.offset)
        hazard = fitted.scale.hazard(jumps.levels, blocks, eta)
        found = _row_derivatives(hazard, weights, bracketed)  # type: ignore[arg-type]
    return np.asarray(blocks), weights, found


class BracketedErrors(NamedTuple):
    """Like `LevelErrors`, where an interval may link any two levels.

    One level has no normal law then, but an area under the curve has (Geskus and Groeneboom, 1999).

    Attributes:
        df: For Student's t. Where the data have chosen a few jumps among many times, the variance
            rests on those few. On a grid of visits, with a jump at each, it is infinite.
    """

    factors: "SuperLU"
    scores: "csr_array | None"
    df: float

    @classmethod
    def of(
        cls, fitted: StepCurves, params: PyTree, data: Data, scores: "csr_array | None"
    ) -> "BracketedErrors":
        from scipy.sparse import csc_array, diags_array
        from scipy.sparse.linalg import splu

        blocks, _, found = at_estimate(fitted, params, data)
        restart = np.asarray(fitted.jumps.restart)
        own = np.bincount(blocks.ravel(), np.ravel(found.level_level), restart.size)
        free = ~restart & (own > 0)
        linked = free[blocks[0]] & free[blocks[1]]
        links = csc_array(
            (found.left_right[linked], blocks[:2, linked]), (restart.size, restart.size)
        )
        information = (diags_array(np.where(free, own, 1)) + links + links.T).tocsc()
        factors, jumps = splu(information, "MMD_AT_PLUS_A", diag_pivot_thresh=0), int(free.sum())
        times = np.stack([data.left, data.right])
        seen = (times > 0) & (times < np.inf)
        spare = np.unique([times[seen], blocks[:2][seen]], axis=1).shape[1] - jumps
        return cls(factors, scores, jumps + jumps**2 / spare if spare > 0 else np.inf)

    def slopes(self, gradients: Float[np.ndarray, "blocks k"]) -> Float[np.ndarray, "depth k"]:
        """A root of the covariance of the functions that have these gradients in the levels."""
        moves, upper = self.factors.solve(gradients), self.factors.U
        if self.scores is not None:
            return self.scores @ moves
        return upper @ moves[np.argsort(self.factors.perm_c)] / np.sqrt(upper.diagonal())[:, None]
