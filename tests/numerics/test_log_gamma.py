"""The incomplete gamma function, and its derivatives in the shape."""

import jax
import numpy as np
from pytest import approx
from scipy import special

from jaxsurv._numerics.log_gamma import log_survival_and_hazard


def exact(w, q):
    at = q**-2, np.exp(q * w) / q**2
    above, below = special.gammaincc(*at), special.gammainc(*at)
    above, below = np.where(q > 0, [above, below], [below, above])
    with np.errstate(divide="ignore"):
        return np.where(above < 0.5, np.log(above), np.log1p(-below))


def in_shape(function):
    return lambda w, q: jax.jvp(lambda q: function(w, q), (q,), (1 + 0 * q,))[1]


@jax.jit
def value(w, q):
    return log_survival_and_hazard(w, q)[0]


def test_both_tails_are_accurate_for_any_shape():
    w, q = np.meshgrid(np.linspace(-12, 12, 49), [-10, -3, -1, -0.3, -0.01, 0.01, 0.3, 1, 3, 10])
    found, wanted = np.asarray(value(w, q)), exact(w, q)
    known = np.isfinite(wanted) & (np.abs(wanted) > 1e-290)
    assert np.isfinite(found).all()
    assert found[known] == approx(wanted[known], rel=1e-9, abs=0)
    assert np.asarray(value(w, 0 * q)) == approx(special.log_ndtr(-w), rel=1e-12, abs=0)


def test_two_derivatives_in_the_shape_hold_through_zero():
    w, q = np.meshgrid([-2.0, -0.3, 0.0, 1.5], [-1.5, -0.35, 0.0, 1e-9, 0.4, 2.0])
    # A polynomial through values on both sides, none of them at a shape of 0.
    offsets = 0.02 * (np.arange(-5, 5) + 0.3)
    values = np.stack([exact(w, q + offset).ravel() for offset in offsets])
    taylor, function = np.polynomial.polynomial.polyfit(offsets, values, 9), value
    for order in (1, 2):
        function = in_shape(function)
        wanted = taylor[order] * special.factorial(order)
        assert np.ravel(jax.jit(function)(w, q)) == approx(wanted, rel=1e-5, abs=1e-6)
