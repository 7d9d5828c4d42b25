"""Times that are equal but for rounding."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv._formulas import ties
from jaxsurv._formulas.sample import TableSample, encode
from tests.formulas.test_responses import read

INF, ABOVE, BELOW = np.inf, 0.1 + 0.2, 0.7 - 0.4  # both are meant to be 0.3


@pytest.mark.parametrize("unit", [1, 1e-12, 365.25, 1e12])
def test_all_columns_are_tied_together_in_any_unit(unit):
    rows = [(0.3, ABOVE, 0), (ABOVE, BELOW, 0), (0.3, 1, ABOVE), (1, 1 + 1e-8, 0), (2, INF, 0)]
    times = read(
        "Interval(a, b, entry=c)", **dict(zip("abc", np.array(rows).T * unit, strict=True))
    )
    assert len({*times.left[:3], *times.right[:2], times.entry[2]}) == 1
    assert times.right[3:].tolist() == [(1 + 1e-8) * unit, INF]
    assert times.raised == 0


@pytest.mark.parametrize(
    "times",
    [
        1.7e9 + np.arange(5.0),
        np.array([1e-30, 2e-30, 1e-15, 1, 2, 3, 4, 1e15]),
        np.random.default_rng(0).exponential(size=20_000),
        np.random.default_rng(0).exponential(size=20_000).astype(np.float32),
    ],
)
def test_real_gaps_stay(times):
    found = read("Interval(a, a)", a=times)
    np.testing.assert_array_equal([found.left, found.right], [times, times])
    assert found.rounded == 0


def test_differences_of_large_numbers_are_ties():
    start = 2000 + np.arange(200) / 10
    assert len(set(read("Surv(b - a, 1)", a=start, b=start + 0.1).right)) == 1
    start = 1.7e9 * np.linspace(0.5, 1, 200)
    assert len(set(read("Surv(b, 1, origin=a)", a=start, b=start + 0.1).right)) == 1
    start = pd.date_range("2020-01-01", periods=200, freq="437min")
    found = read("Surv(b, 1, origin=a)", a=start, b=start + pd.Timedelta(hours=1))
    assert (set(found.right), found.rounded) == ({1 / 24}, 0)


def test_a_column_in_single_precision_meets_one_in_double():
    times = read("Interval(a, b)", a=np.float32([0.3, 0.7, 1]), b=[0.3, 0.7, 1 + 1e-8])
    assert (times.left == times.right).tolist() == [True, True, False]


def test_a_start_that_misses_zero_by_rounding_is_zero():
    near = [ABOVE - 0.3, BELOW - 0.3]
    times = read("Interval(a, b, entry=a)", a=near, b=[1, 2])
    assert (times.left.tolist(), times.entry) == ([0, 0], None)


def test_periods_share_the_ties_and_a_note_says_so():
    table = {"id": [1, 1, 2, 2, 3], "start": [0, 0.1, 0, 0.3, ABOVE], "x": [0, 1, 1, 0, 2]}
    table |= {"entry": [0, 0, 0, 0, 0.3], "t": [0.3, ABOVE, 1, 1, 2]}
    sample = TableSample.of(table, None, None, "id", "start")
    rows = encode(sample, "Surv(t, 1, entry=entry) ~ x", (), 0.0)
    assert rows.right.tolist() == [0.3, 1, 2]
    assert "Times equal but for rounding were taken as ties in 2 rows." in rows.notes


def test_visits():
    visits = {"id": [1, 2], "t": [ABOVE, 0.3], "found": [1, 0]}
    found = js.intervals_from_visits(visits, "id", "t", "found")
    assert found.right[0] == found.left[1] == 0.3
    with pytest.raises(js.DataError, match="negative at or after a positive"):
        js.intervals_from_visits(visits | {"id": [1, 1]}, "id", "t", "found")


def test_only_a_tied_time_is_snapped():
    asked = np.array([[0.3, 0.3 - 1e-9, 0.7], [0, 1 - 1e-9, INF]])
    known = np.array([0, ABOVE, np.float32(0.7), 1, INF])
    expected = [[ABOVE, 0.3 - 1e-9, known[2]], [0, 1 - 1e-9, INF]]
    assert ties.snapped(asked, known).tolist() == expected


@pytest.mark.filterwarnings("error::jaxsurv.FitWarning")
@pytest.mark.parametrize("shared", [0.3, ABOVE])
def test_a_step_curve_has_jumped_at_every_spelling_of_the_time(shared):
    # The three intervals are disjoint, so their masses are their shares of the rows.
    table = {"l": [0, shared, shared, 0.6], "r": [ABOVE, 0.6, 0.6, INF]}
    fit = js.fit("Interval(l, r) ~ 1", table, baseline="step", se=None)
    asked = [BELOW, 0.3, ABOVE, 0.2 * 3]
    curve = fit.survival(asked)
    assert list(curve.estimate) == pytest.approx([0.75, 0.75, 0.75, 0.25], abs=1e-6)
    assert (list(curve.time), curve.defined.all()) == (asked, True)
    assert fit.survival(0.6, given=BELOW).estimate[0] == pytest.approx(1 / 3, abs=1e-6)
