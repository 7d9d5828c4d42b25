"""How far right-truncated rows can see."""

from jaxtyping import Array, Float

from jaxsurv._models.data import Data
from jaxsurv._models.terms.strata import Strata
from jaxsurv._numerics.arrays import xp


def last_cutoffs(data: Data, strata: Strata | None) -> Float[Array, " strata"] | None:
    """Rows say nothing of the share whose event comes later than this."""
    if (cutoff := data.details.get("cutoff")) is None:
        return None
    if strata is None:
        return xp.max(cutoff)[None]
    codes = strata._codes(data.covariates)
    order = xp.lexsort((cutoff, codes))
    return cutoff[order[xp.searchsorted(codes[order], xp.arange(strata.levels), side="right") - 1]]
