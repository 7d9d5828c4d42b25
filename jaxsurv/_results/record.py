"""What `js.fit` hands to `Fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.rows import Rows

if TYPE_CHECKING:
    from jaxsurv._engine.solution import Solution
    from jaxsurv._engine.uncertainty import Uncertainty
    from jaxsurv._models.data import Data
    from jaxsurv._models.model import Model


@dataclass(frozen=True, eq=False)
class FitRecord:
    """One finished fit. Every array in it is NumPy, in float64.

    Attributes:
        rows: the rows used.
        model: the model as fitted, after `adapt`.
        data: what the solver saw: `rows`, as arrays.
        cluster: cluster codes for the rows of `data`, or None.
        solution: the result of `model.fit(data)`.
        uncertainty: None if no standard errors were asked for. Its `se` is infinite for the
            coefficients in `unidentified`.
        se: the method used, with "auto" resolved: a name, a `Bootstrap`, a `Jackknife` or None.
        seed: the seed of the resampling.
        unidentified: names of the coefficients that must get no ordinary interval.
        notes: sentences for the summary.
        warnings: sentences that were raised as `FitWarning`; the summary repeats them.
        refit: `refit(formula=, model=, baseline=, terms=, se=)` fits the same rows with the same
            weights and clusters, and returns a record. What is not given stays as it was. It raises
            no `FitWarning`.
    """

    rows: Rows
    model: "Model"
    data: "Data"
    cluster: np.ndarray | None
    solution: "Solution"
    uncertainty: "Uncertainty | None"
    se: Any
    seed: int
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    refit: Callable[..., "FitRecord"]

    @property
    def encoder(self) -> Encoder:
        return self.rows.encoder
