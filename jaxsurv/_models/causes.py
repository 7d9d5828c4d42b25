"""Competing causes, each with its own baseline, coefficients and further parameters."""

import equinox as eqx

from jaxsurv._models.families.base import Family
from jaxsurv._models.families.cure import as_cure
from jaxsurv._models.responses.declarations import are_curve_names
from jaxsurv._numerics.pytrees import Module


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
        if not are_curve_names(names):
            raise ValueError(
                f"The causes need distinct names, with no '~' or '/' in them; not {names}."
            )
        self.names = names

    def _columns(self) -> tuple[str, ...]:
        return ()

    def _check(self, family: Family | None) -> None:
        if family is None:
            raise ValueError("Competing risks need a model of the hazard, such as 'cox'.")
        if as_cure(family):
            raise ValueError(
                f"{family._description.title} takes no competing risks: whoever is cured of one "
                "cause can still have another, so the share is no chance that the data could "
                "show. Use 'cox', whose hazards may fade to nothing, and read the plateau of "
                "fit.incidence."
            )
        if family._needs_only_rising_rows:
            raise ValueError(
                f"{family._description.title} takes no competing risks: a cause's chance is an "
                "integral of its hazard, which must then be valid at all times. Use 'additive' or "
                "'cox'."
            )
