"""Groups with baselines of their own."""

import equinox as eqx
from jaxtyping import Array, Int

from jaxsurv._models.data import Covariates
from jaxsurv._models.options import check_size
from jaxsurv._models.terms.base import check_names
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.pytrees import Module


class Strata(Module):
    """Gives each group its own baseline and intercept, on common knots.

    Args:
        name: A covariate that holds the codes 0 to `levels - 1`.
        levels: The number of groups.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("cox", terms=[js.Linear("age"), js.Strata("site", 3)])
    """

    name: str = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_names("Strata", (self.name,))
        check_size("levels", self.levels, 1)

    def _codes(self, covariates: Covariates) -> Int[Array, " n"]:
        return xp.clip(xp.nan_to_num(covariates[self.name]), 0, self.levels - 1).astype(xp.int32)

    def _known(self, covariates: Covariates) -> Array:
        """Whether each row's code is one of the levels."""
        return self._codes(covariates) == covariates[self.name]
