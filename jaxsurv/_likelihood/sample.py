"""The rows of a fit, as a likelihood reads them."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxsurv._errors import DataError
from jaxsurv._likelihood.blocks import Units
from jaxsurv._models.changes import Changes, Covariates, period_weights, periods
from jaxsurv._models.data import Data, Weights, changes_of, weights_of
from jaxsurv._models.families.base import Family
from jaxsurv._models.frailty import Frailty
from jaxsurv._models.responses.base import ENTRY, Response, Row, Times, times_of_rows
from jaxsurv._models.responses.declarations import Reads, curves_of, reads_of, unit_of, usable_width
from jaxsurv._numerics.arrays import is_direct, sum_by, xp
from jaxsurv._numerics.pytrees import Module, is_built_in
from jaxsurv._numerics.quadrature import Rule

_LATENT_POINTS = 24  # to start with
_TRACED_LATENT_POINTS = 48
_TRACED_WIDTHS = 16, 2, 3, 4  # of a unit, if its class does not say; the first that suits it


class Sample(Module):
    """A response with its rows.

    Attributes:
        weights: In a unit, the first row holds the unit's weight and the others have none.
        units: The rows by unit, if the response has units.
        width: The number of rows that each unit is padded to, if that is fixed.
        clusters: With a frailty, each row's label.
        rule: Of the likelihood's integrals.
    """

    response: Response
    seen: Row
    covariates: Covariates
    changes: Changes | None
    weights: Weights
    units: Units | None
    width: int | None = eqx.field(static=True)
    clusters: Float[Array, " n"] | None
    rule: Rule
    reads: Reads = eqx.field(static=True)

    @classmethod
    def of(cls, response: Response, data: Data, curves: int, frailty: Frailty | None) -> "Sample":
        seen, weights, units, width = response._read(data), weights_of(data), None, None
        if (column := unit_of(response)) is None:
            reads = reads_of(response, seen, curves)
        else:
            units, width, reads = _units(response, seen, data.covariates[column], weights != 0)
            heads, is_real = units.padded(xp.arange(units.sizes.size), 1)
            weights = weights * sum_by(heads[:, 0], is_real[:, 0].astype(int), weights.size)
        latent = _TRACED_LATENT_POINTS if frailty is None else frailty.points
        rule = Rule(data.points, _LATENT_POINTS if is_direct() else latent)
        clusters = None if frailty is None else data.covariates[frailty.name]
        rows = seen, data.covariates, changes_of(data), weights
        return cls(response, *rows, units, width, clusters, rule, reads)

    @property
    def size(self) -> int:
        return self.weights.size

    @property
    def entry(self) -> Float[Array, " n"] | None:
        return self.seen.get(ENTRY)

    @property
    def periods(self) -> tuple[Covariates, Weights]:
        """The covariates and a share of the weight, for every period."""
        return periods(self.covariates, self.changes), period_weights(self.weights, self.changes)

    @property
    def is_plain(self) -> bool:
        """Whether each row's likelihood is its own, and reads fixed covariates at fixed times."""
        joined = self.changes, self.units, self.clusters
        return self.reads.only_declared and all(part is None for part in joined)

    @property
    def fits_its_units(self) -> Bool[Array, ""]:
        """False if the traced route has left out a row, or padded one where it may not."""
        if self.units is None or self.width is None:
            return xp.asarray(True)
        sizes, least = self.units.sizes, 1 if self.reads.padded else self.width
        return xp.all((sizes == 0) | ((sizes >= least) & (sizes <= self.width)))

    @property
    def has_several_curves(self) -> bool:
        """Of its response's own; competing causes do not count."""
        return len(curves_of(self.response)) > 1

    @property
    def works_in_logs(self) -> bool:
        """A user's integrand cannot: it holds the chance of surviving, and not its logarithm."""
        return is_built_in(self.response) or not self.reads.integrates

    def is_on_ridge(self, family: Family) -> bool:
        """Whether late entry may let the level of its baseline rise as the slope shrinks.

        One of several curves may always be entered late, as that of death after an illness is.
        """
        is_late = self.entry is not None or self.has_several_curves
        return is_late and family.baseline == "transformation"

    def times(self, curve: str | None) -> Times:
        return times_of_rows(self.response, self.seen, curve if curves_of(self.response) else None)

    def covariates_at(self, times: Float[Array, " n"]) -> Covariates:
        """Those in force at one time in each row."""
        if self.changes is None:
            return self.covariates
        current = self.changes.in_force(xp.where(times < xp.inf, times, 0)[None])[0]
        return {name: x[current] for name, x in self.periods[0].items()}


def _units(
    response: Response, seen: Row, labels: Array, real: Bool[Array, " n"]
) -> tuple[Units, int | None, Reads]:
    """A likelihood that does not ask which rows are present must be given no padding."""
    if is_direct():
        units = Units.of(labels, real)
        sizes = units.sizes[units.sizes > 0]
        least, most = int(sizes.min()), int(sizes.max())
        reads = reads_of(response, seen, width=most)
        if least < most and not reads.padded:
            raise DataError(
                f"The units of {unit_of(response)!r} have from {least} to {most} rows, so the "
                "shorter ones are padded with their last row. But "
                f"{type(response).__name__}.loglik never reads rows['present'], and would count "
                "that padding. Use it to leave the padding out, or give every unit as many rows."
            )
        return units, most if least == most else None, reads
    declared = getattr(response, "most_rows", None)
    width = declared or usable_width(response, _TRACED_WIDTHS)
    if not (reads := reads_of(response, seen, width=width)).padded:
        width = declared or usable_width(response, _TRACED_WIDTHS[1:])
    return Units.of(labels, real, None if reads.padded else -(-real.size // width)), width, reads
