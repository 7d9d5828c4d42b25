"""Competing causes, each with its own baseline, coefficients and further parameters."""

import equinox as eqx

from jaxsurv._models.families.base import Family
from jaxsurv._numerics.pytrees import Module

CAUSE = "_cause"  # the covariate that says whose hazard a row of a design is, counting from 0


class Causes(Module):
    """Cause-specific hazards (Prentice et al., 1978), for a `Data` that has a `cause`.

    Each cause gets the model's terms, or those under its name in `parts`. Their parameters have
    keys such as "relapse~coef"; the baseline and the intercept have a leading axis of causes.

    Args:
        *names: Of the causes that `Data` codes as 1, 2 and so on.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("cox", terms=[js.Linear("age"), js.Causes("relapse", "death")])
    """

    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, *names: str) -> None:
        sound = all(isinstance(name, str) and name and not set(name) & set("~/") for name in names)
        if not names or not sound or len(set(names)) < len(names):
            raise ValueError(
                f"The causes need distinct names, with no '~' or '/' in them; not {names}."
            )
        self.names = names

    def _columns(self) -> tuple[str, ...]:
        return ()

    def _check(self, family: object) -> None:
        if not isinstance(family, Family):
            raise ValueError("Competing risks need a model of the hazard, such as 'cox'.")
        if family._accelerates or family._uncured or family._needs_only_rising_rows:
            raise ValueError(
                f"{family._title} takes no competing risks. Use 'cox', 'additive', or a parametric "
                "law such as 'weibull'."
            )
