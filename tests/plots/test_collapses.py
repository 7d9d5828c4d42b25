"""Under late entry, a few early entrants can take a nonparametric curve to 0."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("error::jaxsurv.FitWarning")

# In group a, one subject dies at 1 before any other enters. Ten enter at 2 and die at 3, ..., 12.
# The last enters at 13, which makes a late collapse. From 2, survival to 6 is 6 / 10.
A = pd.DataFrame({"entry": [0, *[2] * 10, 13], "t": [1, *range(3, 13), 14], "g": "a"})
# In group b, ten enter at 0 and die at 2, 4, ..., 20. From 2, survival to 6 is 7 / 9.
B = pd.DataFrame({"entry": 0, "t": range(2, 21, 2), "g": "b"})
ROWS = pd.concat([A, B], ignore_index=True)


def fitted(terms, rows=ROWS, response="Surv(t, 1, entry=entry)", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        return js.fit(f"{response} ~ {terms}", rows, **options)


def height(line, time):
    times, heights = line.get_data()
    return heights[np.searchsorted(times, time, side="right") - 1]


@pytest.fixture(scope="module")
def rates():
    """The rates are 12 events in 57 units of time, and 10 in 110."""
    return fitted("g", model="exponential")


def test_calibration_counts_both_risks_from_after_an_early_collapse(rates):
    ax = rates.plot_calibration(time=6)
    known = [[1 - np.exp(-4 * 10 / 110), 2 / 9], [1 - np.exp(-4 * 12 / 57), 4 / 10]]
    assert_allclose(ax.lines[0].get_xydata(), known, rtol=1e-5)
    assert ax.get_xlabel() == "predicted risk by t = 6, from 2"


def test_the_check_starts_each_group_after_its_early_collapses_only(rates):
    ax = rates.plot_check("g")
    assert [line.get_xdata()[0] for line in ax.lines] == [2, 2, 0, 0]
    times, mean = ax.lines[0].get_data()
    assert_allclose(mean, np.exp(-(times - 2) * 12 / 57), rtol=1e-5)
    assert_allclose([height(line, 6) for line in ax.lines[1::2]], [0.6, 0.7], rtol=1e-6)
    assert [text.get_text() for text in ax.get_legend().texts[:2]] == ["g = a, from 2", "g = b"]


def test_a_given_start_is_kept_with_a_warning_that_names_a_better_one(rates):
    with pytest.warns(js.FitWarning, match=r"for g = a falls to 0 at 1,.* given=2\.$"):
        assert height(rates.plot_check("g", given=0).lines[1], 6) == 0
    with pytest.warns(js.FitWarning, match=r"falls to 0 at 1,.* given=2\.$"):
        rates.plot_calibration(time=6, given=0.5)
    rates.plot_check("g", given=2), rates.plot_calibration(time=6, given=2)


def test_a_gap_with_no_collapse_warns_and_does_not_move_the_start():
    fit = fitted("g", response="Surv(t, t > 1, entry=entry)", model="exponential")
    with pytest.warns(js.FitWarning, match="nobody is at risk between 1 and 2.*given=2"):
        assert fit.plot_calibration(time=6).get_xlabel().endswith("t = 6")


def test_a_late_collapse_before_the_time_warns_and_does_not_move_the_start(rates):
    with pytest.warns(js.FitWarning, match="falls to 0 at 12,.* given=13"):
        assert rates.plot_calibration(time=13.5).get_xlabel().endswith("from 2")


def test_plots_of_a_step_baseline_start_after_its_early_collapse():
    fit = fitted("strata(g)", ROWS[ROWS["entry"] < 13], baseline="step")
    for ax in (fit.plot()[0], fit.plot_survival(), fit.plot_survival(by="g")):
        assert ax.get_ylabel() == "survival, given survival to 2"
        assert_allclose([height(line, 6) for line in ax.lines], [6 / 10, 7 / 9], rtol=1e-6)
    assert fit.plot_survival({"g": "b"}).get_ylabel() == "survival"
    with pytest.warns(js.FitWarning, match="in stratum 'a' falls to 0 at 1,.* given=2"):
        fit.plot_survival(by="g", given=0)


def test_a_shared_start_never_passes_the_end_of_a_curve():
    rows = pd.concat([A[:-1], pd.DataFrame({"entry": 0, "t": [0.5, 1.5], "g": "b"})])
    with pytest.warns(js.FitWarning, match="falls to 0 at 1,.* given=2"):
        ax = fitted("strata(g)", rows, baseline="step").plot_survival(by="g")
    assert [line.get_xdata()[0] for line in ax.lines] == [0, 0]


def test_risks_are_ranked_after_a_collapse_of_the_fitted_baseline():
    fit = fitted("x", A.assign(x=[1, 1, 1, 0, 1, 1, 0, 1, 0, 0, 0, 0]), baseline="step")
    ax = fit.plot_calibration(time=6)
    assert_allclose(ax.lines[0].get_ydata(), [1 / 5, 3 / 5], rtol=1e-6)
    assert ax.lines[0].get_xdata().max() < 1


def test_an_incidence_starts_after_an_early_collapse():
    rows = A[:-1].assign(cause=[*"uuvuvuvuvuv"])
    fit = fitted("1", rows, "Surv(t, 1, entry=entry, cause=cause)", baseline="step", se=None)
    ax = fit.plot_incidence(level=None)
    assert ax.get_ylabel().endswith("given no event by 2")
    assert_allclose([height(line, 5) for line in ax.lines], [2 / 10, 1 / 10], rtol=1e-6)


def test_the_report_on_the_massachusetts_panel(real_table, tmp_path, monkeypatch):
    rows, axes, save = real_table("mhcps.csv"), [], Figure.savefig
    fit = fitted("male", rows, "Interval(left, right, entry=entry)")
    monkeypatch.setattr(
        Figure, "savefig", lambda x, *a, **k: (axes.extend(x.axes), save(x, *a, **k))
    )
    fit.report(tmp_path / "page.html")
    check, calibration = axes[-2:]
    assert check.get_ylabel().endswith("to 65.3") and calibration.get_xlabel().endswith("from 65.3")
    assert_allclose(*calibration.lines[0].get_data(), atol=0.1)
