"""The rows behind a fit, which a loaded fit may lack."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.models import data_of
from jaxsurv._formulas.rows import Rows
from jaxsurv._formulas.sample import TableSample, encode
from jaxsurv._models.data import Data
from jaxsurv._models.model import Model
from jaxsurv._results.estimates import DataDigest, Estimates
from jaxsurv._results.probe import CodeProbe
from jaxsurv._results.record import FitRecord

Fitter = Callable[[Rows, Model], FitRecord]


@dataclass(frozen=True, eq=False)
class FittedData:
    """A new fit has its `record`. A loaded one has a `digest`, and perhaps `rows` and `model`."""

    rows: Rows | None
    model: Model | None
    fitter: Fitter
    record: FitRecord | None = None
    digest: DataDigest | None = None
    # The summary's table of strata, by level: as saved in place of the rows, or as last worked out.
    groups: dict[float, dict[str, np.ndarray]] = field(default_factory=dict)
    probe: CodeProbe | None = None  # if the model holds a user's code

    @property
    def has_rows(self) -> bool:
        return self.rows is not None

    def need_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise DataError(
                f"{purpose} needs the rows of the data, which were not saved with this fit. Save "
                "it with rows=True, or fit it again."
            )
        return self.rows

    def need_record(self, purpose: str) -> FitRecord:
        self.need_rows(purpose)
        self.check_code()
        return self.record or self._refitted

    def check_code(self) -> None:
        if self.probe is not None:
            self.probe.check_likelihood()

    def refit(self, baseline: Any) -> FitRecord:
        """The same rows, family and terms, without standard errors."""
        assert self.rows is not None and self.model is not None
        self.check_code()
        return self.fitter(self.rows, replace(self.model, baseline=baseline))

    def turnbull(
        self, table: dict[str, np.ndarray], *, errors: bool = False
    ) -> tuple[Estimates, "FittedData"]:
        """The nonparametric fit to the columns `left`, `right`, `entry` and `weights`."""
        sample = TableSample.of(table, "weights", None, None, None)
        rows = encode(sample, "Interval(left, right, entry=entry) ~ 1", (), 0.0)
        record = self.fitter(rows, Model("cox", "step"))
        record = record.refit(se="information") if errors else record
        return Estimates.of(record), FittedData(rows, record.model, self.fitter, record)

    @functools.cached_property
    def data(self) -> Data:
        return data_of(self.need_rows("This"))

    @functools.cached_property
    def fingerprint(self) -> DataDigest:
        return self.digest or DataDigest.of(self.need_rows("This"))

    @functools.cached_property
    def _refitted(self) -> FitRecord:
        return self.refit(self.model and self.model.baseline)
