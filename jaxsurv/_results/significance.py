"""Critical values and p-values. Infinite degrees of freedom mean the normal or chi-squared law."""

import math
import numbers
from statistics import NormalDist

import numpy as np


def check_level(level: float) -> float:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def critical_value(level: float, df: float = math.inf) -> float:
    """How many standard errors a two-sided interval reaches."""
    tail = (1 - check_level(level)) / 2
    if math.isinf(df):
        return -NormalDist().inv_cdf(tail)
    from scipy.special import stdtrit

    return float(-stdtrit(df, tail))


def two_sided_p(statistics: np.ndarray, df: float = math.inf) -> np.ndarray:
    if math.isinf(df):
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistics], dtype=float)
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(statistics))


def boundary_test(statistic: float, rank: int) -> dict[str, float]:
    """A likelihood ratio in which one parameter is held at its bound (Self and Liang, 1987)."""
    if statistic < 1e-6:
        return {"statistic": 0.0, "df": rank, "p": 1.0}
    fewer = joint_test(statistic, rank - 1)["p"] if rank > 1 else 0.0
    return {"statistic": statistic, "df": rank, "p": (joint_test(statistic, rank)["p"] + fewer) / 2}


def joint_test(quadratic: float, rank: float, df: float = math.inf) -> dict[str, float]:
    """Refers a quadratic form to chi-squared or, if its covariance has `df`, to Hotelling's law.

    For a jackknife of `m` blocks that is `F(rank, m - rank)` (Ma and Kosorok, 2005).
    """
    from scipy.special import chdtrc, fdtrc

    if math.isinf(df):
        return {"statistic": quadratic, "df": rank, "p": float(chdtrc(rank, quadratic))}
    rest = df + 1 - rank
    ratio = quadratic * rest / (rank * df) if rest > 0 else math.nan
    return {"statistic": ratio, "df": rank, "df2": rest, "p": float(fdtrc(rank, rest, ratio))}
