"""What every estimator returns, and what standard errors ask of it."""

import abc
import enum
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxsurv._engine.chart import Point
from jaxsurv._engine.functions import push_forward
from jaxsurv._engine.weights import bootstrap_weights
from jaxsurv._numerics.arrays import first_code, xp
from jaxsurv._numerics.pytrees import Module


class Status(enum.IntEnum):
    """How a fit ended. `solution.status` holds one of these numbers.

    Example:
        >>> import jaxsurv as js
        >>> js.Status(0).name, js.Status(0).converged
        ('CONVERGED', True)
    """

    CONVERGED = 0
    NUISANCE_DIVERGES = 1
    DIVERGES = 2
    STEP_LIMIT = 3
    STALLED = 4
    NOT_FINITE = 5
    INFEASIBLE = 6
    SADDLE = 7
    INVALID_DATA = 8
    NO_EVENTS = 9
    COLLINEAR = 10
    SMOOTHING_UNSETTLED = 11
    BUFFER_FULL = 12
    NO_ROOT = 13
    PRECISION_EXHAUSTED = 14
    INEXACT = 15

    @property
    def converged(self) -> bool:
        """Whether the log-likelihood and the parameters of interest have settled."""
        return self <= Status.NUISANCE_DIVERGES

    @property
    def advice(self) -> str:
        """What happened, and what to do about it."""
        return _ADVICE[self]


_KINK = (
    "A kink in your own likelihood or penalty, such as abs in a lasso, has this effect: split that "
    "parameter into the difference of two Positive parts."
)
_ADVICE = {
    Status.CONVERGED: "The fit converged.",
    Status.NUISANCE_DIVERGES: "The log-likelihood and the coefficients have settled, but part of "
    "the baseline or of a curve runs to infinity: there is no finite maximum. The coefficients "
    "can be used; read the curve only where there are data.",
    Status.DIVERGES: "A coefficient runs to infinity, as it does when a group has no events or "
    "only events. Merge that group with another, or leave the covariate out. A likelihood of your "
    "own may instead rise without limit: look for a missing term.",
    Status.STEP_LIMIT: "The fit had not settled after the most steps allowed. Start nearer the "
    "optimum, or use fewer terms. " + _KINK,
    Status.STALLED: "No step improved the fit, though it is not at a maximum. Check that the "
    "likelihood is smooth and bounded, or use fewer terms. " + _KINK,
    Status.NOT_FINITE: "The log-likelihood or a derivative is not finite at the starting values, "
    "or the weights are not usable. To find the rows, give a model's parts to jaxsurv.fit, or the "
    "arguments of maximize to check_likelihood.",
    Status.INFEASIBLE: "No parameters were found that satisfy the constraints. Check that they "
    "can all hold, and start where they do.",
    Status.SADDLE: "The gradient is zero, but this is not a maximum. Start somewhere else.",
    Status.INVALID_DATA: "A row is impossible or incomplete: right below left, a negative time or "
    "weight, an event at or before entry, a missing value, or weights that differ within a unit. "
    "jaxsurv.fit names such rows.",
    Status.NO_EVENTS: "No row has an event, or none is ever seen event-free, so there is nothing "
    "to estimate. Check the coding of the response.",
    Status.COLLINEAR: "A covariate is constant, or a combination of the others. Leave it out.",
    Status.SMOOTHING_UNSETTLED: "The choice of smoothness did not settle. Give the term a df or a "
    "penalty.",
    Status.BUFFER_FULL: "A traced fit needs more room than it was given: more jumps than "
    "Step(jumps=), or a unit whose rows do not suit the response's most_rows. Set that; "
    "jaxsurv.fit needs neither.",
    Status.NO_ROOT: "The estimating equation has no zero crossing near its starting value. Check "
    "that the thresholds overlap the responses, or use a likelihood family.",
    Status.PRECISION_EXHAUSTED: "Precision ran out before the maximum: rounding hides the "
    "difference between two parameters' effects. Centre covariates such as a calendar year, and "
    "use float64, by jax.config.update('jax_enable_x64', True).",
    Status.INEXACT: "An integral in the likelihood is not accurate enough. Under jit, give it more "
    "points, as in Frailty(points=100) or Data(points=48). Otherwise the data may allow an "
    "infinite variance of the frailty, or a curve that falls all at once; or your own integrand "
    "has a narrow peak, and its limits should lie closer to that.",
}


class Pin(NamedTuple):
    """Holds the coordinates marked `where` at `point`, while the rest are fitted."""

    where: Bool[Array, " p"]
    point: Point


class Covariance(NamedTuple):
    """The covariance of a point is `root.T @ root`; the rows of `flat` are not identified."""

    root: Float[Array, "r p"]
    flat: Float[Array, "s p"]


class Problem(Module):
    """An estimator with its data. Every kind of standard error is built on these methods."""

    if TYPE_CHECKING:  # a checker would take an AbstractVar for an argument of every subclass

        @property
        def weights(self) -> Float[Array, " n"]: ...

    else:
        weights: eqx.AbstractVar[Float[Array, " n"]]

    # Whether it can also be traced, so that many refits may be compiled.
    compiles: ClassVar[bool] = True

    @property
    def runs_directly(self) -> bool:
        """Whether its methods are written against `xp`, and so run on the direct route."""
        return False

    @property
    def units(self) -> Int[Array, " n"] | None:
        """Codes for groups of rows that the likelihood joins, which are resampled as one."""
        return None

    @property
    def default_method(self) -> str:
        """The standard errors that "auto" stands for."""
        return "information"

    @property
    def df(self) -> ArrayLike:
        """Of Student's t, for intervals from `covariance` or `scores`; inf for the normal law."""
        return np.inf

    @property
    @abc.abstractmethod
    def interest(self) -> np.ndarray:
        """True at the coordinates that are not a nuisance."""

    @property
    def profiled(self) -> np.ndarray:
        """True at the coordinates that profile standard errors step in, both ways."""
        return self.interest

    @abc.abstractmethod
    def params(self, point: Point) -> PyTree:
        """The parameters at a point, differentiably."""

    def push(self, point: Point, moves: Float[Array, "r p"]) -> PyTree:
        """The parameters' derivatives along each move."""
        return push_forward(lambda x: eqx.filter(self.params(x), eqx.is_array), point, moves)

    @abc.abstractmethod
    def refit(self, solution: "Solution", weights: Array, pin: Pin | None = None) -> "Solution":
        """Fit again with other weights, starting from `solution`, in the same coordinates."""

    @abc.abstractmethod
    def covariance(self, solution: "Solution", *, held: bool = False) -> Covariance:
        """The inverse information, with active constraints `held` or left free."""

    @abc.abstractmethod
    def scores(self, solution: "Solution") -> Float[Array, "n p"]:
        """Each row's score at the solution, unweighted."""

    def scores_along(self, solution: "Solution", moves: Float[Array, "k p"]) -> Float[Array, "n k"]:
        """Each row's slope along a few moves, which may cost far less than all the scores."""
        return self.scores(solution) @ moves.T

    def information(self, solution: "Solution") -> Float[Array, "p p"]:
        root = self.covariance(solution).root
        return xp.linalg.pinv(root.T @ root, hermitian=True)

    def dispersion(self, solution: "Solution") -> ArrayLike:
        """The variance of the estimates, over what the profile likelihood would make it."""
        return 1.0

    def penalty_at(self, solution: "Solution") -> ArrayLike:
        return 0.0

    def resample(
        self, solution: "Solution", key: PRNGKeyArray, cluster: Int[Array, " n"] | None
    ) -> "Solution":
        """One bootstrap draw."""
        return self.refit(solution, bootstrap_weights(key, self.weights, cluster))


class Solution(Module):
    """The result of `maximize` or `Model.fit`: a pytree, so `jit` and `vmap` can return it.

    Attributes:
        params: The estimates, as plain arrays.
        loglik: The weighted sum of the rows' log-likelihoods, without the penalty.
        status: An integer array; `Status(int(status)).advice` explains it.
        steps: The number of steps taken.
        runaway: A tree like `params`, true where an estimate was still running to infinity.
        fitted: For a model, its curves with knots and centring frozen; they hold no rows.
    """

    params: PyTree
    loglik: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    runaway: PyTree = eqx.field(repr=False)
    _problem: Problem = eqx.field(repr=False)
    _point: Point = eqx.field(repr=False)
    _state: PyTree = eqx.field(default=None, repr=False)
    fitted: PyTree = eqx.field(default=None, repr=False)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the log-likelihood and the parameters of interest have settled."""
        return self.status <= int(Status.NUISANCE_DIVERGES)

    @property
    def _runs_directly(self) -> bool:
        return self._problem.runs_directly


def first_failure(*checks: tuple[ArrayLike, Status], otherwise: ArrayLike) -> Int[Array, ""]:
    """The status of the first condition that is true."""
    return first_code(checks, otherwise)
