"""The estimating equations of Groeneboom and Hendrickx (2018).

Each is signed to rise with the slopes. In the pilot's coordinates its Jacobian and its variance
are near the identity.
"""

from jaxtyping import Array

from jaxsurv._linear.crossings.sample import Ranked, Slopes, Vector
from jaxsurv._numerics.arrays import xp
from jaxsurv._numerics.isotonic import block_means
from jaxsurv._numerics.kernels import Windows


def counted(law: Vector, trim: float) -> Array:
    # Even with no trimming, a law that is 0 or 1 but for rounding adds nothing to a score.
    edge = max(trim, 64 * float(xp.finfo(law.dtype).eps))
    return (law >= edge) & (law <= 1 - edge)


def over_variance(values: Vector, law: Vector, trim: float) -> Vector:
    """`values / (F (1 - F))` in the rows that count, and 0 in the rest."""
    return xp.where(counted(law, trim), values / (law * (1 - law)), 0)


def simple_score(rows: Ranked, trim: float) -> Slopes:
    """`sum x (event - F)`, with `F` the isotonic estimate: equation 4.1."""
    law, _ = rows.isotonic()
    return rows.columns @ xp.where(counted(law, trim), rows.weights * (rows.event - law), 0)


def efficient_score(rows: Ranked, trim: float, bandwidth: Array) -> Slopes:
    """`sum (x - E[x | u]) f (event - F) / (F (1 - F))`: equation 4.6, with `x` centred.

    Uncentred, it would depend on the covariates' origin. `E[x | u]` is the mean in a level set.
    """
    law, block = rows.isotonic()
    locations, masses = rows.jumps(law)
    density = Windows.of(locations, rows.residual, bandwidth).density(masses)
    terms = density * over_variance(rows.event - law, law, trim)
    # Centring the terms gives the same sum as centring every covariate.
    return rows.columns @ (rows.weights * (terms - block_means(terms, rows.weights, block)))


def plugin_score(rows: Ranked, trim: float, bandwidth: Array) -> Slopes:
    """Minus the gradient of the log-likelihood with a Nadaraya-Watson `F`: equation 4.11."""
    windows, weights = rows.windows(bandwidth), rows.weights
    (mass, events), (mass_slope, events_slope) = windows.density_and_slope(
        xp.stack([weights, weights * rows.event])
    )
    law = events / mass
    pull = weights * over_variance(rows.event - law, law, trim) / mass
    # A row moves as a target and as a neighbour. The kernel's slope is odd, so the second part
    # is a kernel sum too, and the cost does not grow with the number of covariates.
    _, (pulled, expected) = windows.density_and_slope(xp.stack([pull, pull * law]))
    as_target = pull * (events_slope - law * mass_slope)
    return rows.columns @ (as_target + weights * (rows.event * pulled - expected))


def kernel_law(rows: Ranked, bandwidth: Array) -> Vector:
    """The Nadaraya-Watson estimate of the error law at each row: equation 4.8."""
    columns = xp.stack([rows.weights, rows.weights * rows.event])
    mass, events = rows.windows(bandwidth).density(columns)
    return events / mass
