"""The checked rows of a fit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._models.changes import Changes, period_weights, periods
from jaxsurv._numerics.arrays import using


class Observed(NamedTuple):
    """What a user's own response reads: its columns, and a column for each of its times.

    Attributes:
        units: Under the name of its `unit`, if it has one, a number for each row's label.
    """

    columns: dict[str, np.ndarray]
    times: np.ndarray
    units: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a table that a fit uses: checked, in the table's order, and not padded.

    Attributes:
        table: those rows of the user's table, with all its columns.
        encoder: the map from a table to `covariates`.
        left: 0 where left-censored (minus infinity if times may be negative); never below `entry`.
        right: infinity where right-censored.
        entry: None if no row is truncated.
        weights: positive frequencies; ones if none were given.
        covariates: by array-level name. With `changes`, each subject's first.
        changes: in a long table, the later covariates, if any differ.
        cluster: codes from 0, or None.
        dropped: positions in the user's table of the rows left out for a missing value.
        weightless: the number of rows left out because their weight is zero.
        origin: the start of time: 0, or minus infinity if times may be negative.
        notes: what the summary should say about the way the table was read.
        observed: for a user's own response. Then nothing is known of the events, and each row
            stands as right-censored at the last time that it reads.
        cause: under competing risks, each event's code from 1, and 0 for none.
        onset: for an uncertain origin, as in `Data`. The other times are then the widest delays.
        details: what else is known of how each row was observed, as in `Data`.
        warnings: reasons to doubt that the table was read as it was meant.
    """

    table: Table
    encoder: Encoder
    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray | None
    weights: np.ndarray
    covariates: dict[str, np.ndarray]
    changes: Changes | None
    cluster: np.ndarray | None
    dropped: np.ndarray
    weightless: int
    origin: float
    notes: tuple[str, ...]
    observed: Observed | None = None
    cause: np.ndarray | None = None
    onset: np.ndarray | None = None
    details: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def n(self) -> int:
        return len(self.left)

    @property
    def is_seen_once(self) -> bool:
        """Whether every row is of current status."""
        return self.observed is None and bool(((self.left == 0) | (self.right == np.inf)).all())

    @property
    def times(self) -> np.ndarray:
        """A line for each row, of the times at which it was seen; NaN fills the rest."""
        times = (
            np.column_stack([self.left, self.right])
            if self.observed is None
            else self.observed.times
        )
        return np.where((times > self.origin) & (times < np.inf), times, np.nan)

    @property
    def periods(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The covariates and a share of its subject's weight, for every period."""
        with using(np):
            weights = period_weights(self.weights, self.changes)  # type: ignore[arg-type]
            return periods(self.covariates, self.changes), weights  # type: ignore[arg-type, return-value]

    def need_intervals(self, purpose: str) -> "Rows":
        if self.observed is not None:
            raise DataError(
                f"{purpose} needs the interval in which each event lies, which your own response "
                "does not give. To check such a fit, use jaxsurv.compare or constant_effect_test."
            )
        if self.onset is not None:
            raise DataError(
                f"{purpose} needs each event's time from a known origin. To check such a fit, use "
                "jaxsurv.compare or constant_effect_test, or count from the windows' middles."
            )
        if self.details:
            raise DataError(
                f"{purpose} needs plain intervals, which a response with "
                f"{next(iter(self.details))}= does not give. To check such a fit, use "
                "jaxsurv.compare or constant_effect_test."
            )
        return self

    @property
    def kinds(self) -> dict[str, int]:
        """The number of rows of each kind. The first four add up to `n`, if they are known."""
        exact, right = self.left == self.right, np.isinf(self.right)
        left = (self.left <= self.origin) & ~exact & ~right
        masks = {"exact": exact, "left": left, "interval": ~(exact | left | right), "right": right}
        counts = {kind: int(np.count_nonzero(mask)) for kind, mask in masks.items()}
        counts = counts if self.observed is None else dict.fromkeys(counts, 0)
        return counts | {"truncated": 0 if self.entry is None else int(np.sum(self.entry > 0))}
