"""A piecewise-constant baseline hazard."""

from jaxsurv._models.baselines.splines import PiecewiseLinear


class PiecewiseConstant(PiecewiseLinear):
    """A baseline hazard that is constant between knots (Friedman, 1982), for "cox" and "additive".

    A piece includes its right end, and the last runs on. A `Family` of your own can have it if its
    baseline is a "cumulative_hazard".

    Args:
        pieces: How many, cut at quantiles of the distinct times. By default the cube root of the
            number of rows, rounded down. In `jaxsurv.fit`, "bic" chooses it.
        knots: Or the interior knots, in the data's time units.

    Example:
        >>> import jaxsurv as js
        >>> model = js.Model("cox", baseline=js.PiecewiseConstant(knots=[6.0, 12.0]))
    """
