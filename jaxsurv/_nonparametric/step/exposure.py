"""Cox's likelihood in the sizes of a step baseline's jumps, when the predictor changes with time.

A subject's cumulative hazard is the sum of the jumps, each times the hazard ratio in force at it
(Zeng, Mao and Lin, 2016). Stretches of time are ranges of jumps, so sums over them are differences.
All of this is NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsurv._models.changes import Changes
from jaxsurv._nonparametric.curves import Support
from jaxsurv._nonparametric.search import MAX_ROUNDS, JumpSearch, JumpSums, Trial
from jaxsurv._nonparametric.step.candidates import Ends

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Numbers = Float[np.ndarray, " n"]
Places = Int[np.ndarray, " n"]

_RIDGE = 1e-10  # of the information's diagonal: two jumps may lie in just the same brackets


class Exposures(NamedTuple):
    """In each, one subject has one predictor.

    It is seen to survive the jumps from `first` up to `middle`, and those from there up to `last`
    are in the bracket of its event.
    """

    owner: Places
    period: Places
    first: Places
    middle: Places
    last: Places

    def take(self, kept: np.ndarray) -> "Exposures":
        return Exposures(*(x[kept] for x in self))


def stretches_of(ends: Ends, changes: Changes, stratum: Places) -> tuple[Support, Exposures]:
    """The candidate jumps, at the subjects' own times; and the stretch of each period."""
    left, right = np.asarray(ends.left), np.asarray(ends.right)
    entry = 0 * left if ends.entry is None else np.asarray(ends.entry)
    owner, (begin, end) = np.asarray(changes.owners(left.size)), changes.spans(left.size)
    seen = np.stack([entry, left, np.where(right < np.inf, right, left)])
    times = np.unique(np.append(seen, 0))

    def key(stratum: Places, time: Numbers) -> Places:
        return stratum * times.size + np.searchsorted(times, time, "right") - 1

    keys = key(stratum[changes.in_force(seen)], seen)  # type: ignore[arg-type]
    exact, keys = keys[1, left == right], np.unique(keys)
    # An exact time is the interval from the number just below it.
    bounds = entry, np.where(left == right, np.nextafter(left, 0), left), seen[2]
    places = (
        np.searchsorted(keys, key(stratum, np.clip(x[owner], begin, end)), "right") for x in bounds
    )
    whole = Exposures(owner, np.arange(owner.size), *places)
    closes = times[keys % times.size]
    opens = np.where(np.diff(keys // times.size, prepend=-1) == 0, np.roll(closes, 1), 0)
    found = Support(keys // times.size, np.where(np.isin(keys, exact), closes, opens), closes)
    # A jump that is in no bracket only lowers the likelihood.
    useful = over_jumps(whole.middle, whole.last, np.ones(owner.size), keys.size) > 0
    before = np.append(0, np.cumsum(useful))
    whole = Exposures(*whole[:2], *(before[x] for x in whole[2:]))
    return Support(*(x[useful] for x in found)), whole.take(whole.first < whole.last)


def over_jumps(low: Places, high: Places, values: Numbers, size: int) -> Numbers:
    """For each jump, the sum of the values whose range holds it. The small late sums come first."""
    edges = np.bincount(high, values, size + 1) - np.bincount(low, values, size + 1)
    return np.cumsum(edges[::-1])[::-1][1:]


def spread(low: Places, high: Places) -> tuple[Places, Places]:
    """Each range's number, once for each of its members; and the members."""
    which = np.repeat(np.arange(low.size), high - low)
    return which, np.arange(which.size) + (high - np.cumsum(high - low))[which]


class Exposure(NamedTuple):
    """Weighted subjects with their hazard ratios.

    Attributes:
        endless: The jumps that nobody is seen to survive. They are infinite, so an event whose
            bracket holds one is certain, and its bracket is left out of the `stretches`.
        bracketed: Whether each subject has a bracket left.
    """

    stretches: Exposures
    weights: Numbers
    ratio: Numbers
    endless: Bool[np.ndarray, " jumps"]
    bracketed: Bool[np.ndarray, " n"]

    @classmethod
    def of(cls, stretches: Exposures, weights: Numbers, size: int) -> "Exposure":
        owner, _, first, middle, last = stretches
        real = 1.0 * (weights[owner] > 0)
        endless = over_jumps(first, middle, real, size) == 0
        endless &= over_jumps(middle, last, real, size) > 0
        before = np.append(0, np.cumsum(endless))
        bracketed = np.bincount(owner, before[last] - before[middle], weights.size) == 0
        bracketed &= np.bincount(owner, real * (last - middle), weights.size) > 0
        stretches = stretches._replace(last=np.where(bracketed[owner], last, middle))
        return cls(stretches, weights, np.ones(owner.size), endless, bracketed)

    def spent(self, sizes: Numbers) -> tuple[Numbers, Numbers]:
        """Each stretch's cumulative hazard before the bracket, and in it."""
        first, middle, last = (np.append(0, np.cumsum(sizes))[x] for x in self.stretches[2:])
        return self.ratio * (middle - first), self.ratio * (last - middle)

    def by_subject(self, values: Numbers) -> Numbers:
        return np.bincount(self.stretches.owner, values, self.weights.size)

    def loglik(self, sizes: Numbers) -> float:
        before, within = map(self.by_subject, self.spent(sizes))
        chance = np.where(self.bracketed, -np.expm1(-within), 1)
        return float(self.weights @ (np.log(chance) - before))

    def odds(self, sizes: Numbers) -> Numbers:
        """Against the event in each bracket: the derivative in the hazard within it."""
        return np.where(self.bracketed, 1 / np.expm1(self.by_subject(self.spent(sizes)[1])), 0)

    def pulls(self, odds: Numbers, factor: Numbers | float = 1.0) -> tuple[Numbers, Numbers]:
        """What each jump gains from the brackets, and what it costs the survivors."""
        owner, _, first, middle, last = self.stretches
        values, size = self.weights[owner] * self.ratio * factor, self.endless.size
        gain = over_jumps(middle, last, values * odds[owner], size)
        return gain, over_jumps(first, middle, values, size)

    def brackets(self, odds: Numbers, jumps: Places) -> "csc_array":
        """A root of the information about these jumps, with a row for each subject."""
        from scipy.sparse import csc_array

        owner, _, _, middle, last = self.stretches
        which, jump = spread(np.searchsorted(jumps, middle), np.searchsorted(jumps, last))
        values = (np.sqrt(self.weights * odds * (1 + odds))[owner] * self.ratio)[which]
        return csc_array((values, (owner[which], jump)), (self.weights.size, jumps.size))

    def best(self, sizes: Numbers | None) -> tuple[Numbers, bool]:
        """The jumps that maximise the likelihood, which is concave in them; and whether they do."""
        if sizes is None or not np.isfinite(self.loglik(sizes)):
            sizes = self._first_sizes()
        (owner, _, first, middle, last), shape = self.stretches, (self.weights.size, sizes.size)
        ranges = (middle, last), (first, middle)
        within, before = (JumpSums.of(owner, *ends, self.ratio, shape) for ends in ranges)
        found, rounds = _HazardSearch(within, before, self.weights, self.bracketed).maximum(sizes)
        # The likelihood does not read a jump that is endless, or that comes after all follow-up.
        is_read = over_jumps(middle, last, np.ones(owner.size), sizes.size) > 0
        return found.sizes * is_read, rounds <= MAX_ROUNDS

    def _first_sizes(self) -> Numbers:
        """As few jumps as leave one in every bracket, after some self-consistent steps."""
        _, _, _, low, high = self.stretches.take(self.stretches.middle < self.stretches.last)
        order, sizes, place = np.argsort(low), np.zeros(self.endless.size), 0
        low, soonest = low[order], np.minimum.accumulate(high[order][::-1])[::-1] - 1
        while place < low.size:
            sizes[soonest[place]] = 1
            place = int(np.searchsorted(low, soonest[place], "right"))
        sizes /= max(sizes.sum(), 1) * np.mean(self.ratio)
        at_risk = sum(self.pulls(np.ones(self.weights.size)))
        for _ in range(5):
            sizes *= np.where(sizes > 0, self.pulls(1 + self.odds(sizes))[0] / at_risk, 0)
        return sizes


@dataclass(frozen=True)
class _HazardSearch(JumpSearch):
    """The two sums are a subject's cumulative hazard within its bracket, and before it."""

    bracketed: Bool[np.ndarray, " n"]

    def at(self, sizes: Numbers) -> Trial:
        within, before = np.where(self.bracketed, self.seen(sizes), np.inf), self.sampled(sizes)
        return Trial(sizes, within, before, self.weights @ (np.log(-np.expm1(-within)) - before))

    def slopes(self, point: Trial) -> tuple[Numbers, Numbers]:
        return 1 / np.expm1(point.seen), np.ones_like(point.sampled)

    def bends(self, point: Trial) -> tuple[Numbers, Numbers, float]:
        odds = self.slopes(point)[0]
        return odds * (1 + odds), np.zeros_like(odds), 0.0


def solver(information: "csc_array") -> Callable[[np.ndarray], np.ndarray]:
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    if not information.shape[0]:
        return np.asarray
    ridge = diags_array(_RIDGE * information.diagonal() + 1e-100)
    return splu(csc_array(information + ridge), "NATURAL", 0).solve
