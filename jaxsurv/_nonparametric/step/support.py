"""Support reduction (Groeneboom, Jongbloed and Wellner, 2008): which jumps a step may use.

Cells of one level form a block. A step moves whole blocks, after each has been cut at the
candidate where a new jump would raise the likelihood fastest.
"""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurv._nonparametric.step.likelihood import Levels
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.indexing import following, last_marked, max_at, positions, previous, take
from jaxsurv._numerics.running import least_ahead, running_sum


class Offer(NamedTuple):
    """How many blocks begin, and how many new jumps are wanted, up to each cell."""

    blocks: Int[Array, " cells"]
    wanted: Int[Array, " cells"]

    def cut(self, size: int, turn: Array) -> Int[Array, " cells"]:
        """Each cell's block, with as many new jumps as `size` blocks allow, varied by `turn`."""
        room = xp.maximum(size - self.blocks[-1], 0)
        share = xp.minimum(room / xp.maximum(self.wanted[-1], 1), 1).astype(xp.float32)
        phase = xp.where(share < 1, turn.astype(xp.float32) * 0.618 % 1, 0)
        taken = xp.minimum((self.wanted * share + phase).astype(xp.int32), room)
        return xp.minimum(self.blocks + taken, size) - 1


def make_offer(
    levels: Levels,
    score: Float[Array, " cells"],
    restart: Bool[Array, " cells"],
    floor: float,
    tolerance: ArrayLike,
) -> Offer:
    """Test every candidate, and want the worst in each block that fails by over `tolerance`.

    A new jump raises the rest of its block, so at a maximum no such sum of scores is positive.
    """
    size = levels.size
    cell = positions(size)
    begins = restart | (levels > previous(levels))
    first = last_marked(begins)
    last = least_ahead(xp.where(following(begins, True), cell, size))
    total = running_sum(score)
    before, end = previous(total), take(total, last)
    # Until the search has settled, a block as a whole wants to move too. That is no reason to cut.
    whole = xp.where(levels > floor, end - take(before, first), 0)
    rise = end - before - whole * (last + 1 - cell) / (last + 1 - first)
    rise = xp.where(begins, 0, rise)
    best = max_at(first, rise, size, 0)
    wanted = (rise > tolerance) & (rise == take(best, first))
    return Offer(running_sum(begins), running_sum(wanted))
