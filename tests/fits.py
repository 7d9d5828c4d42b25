"""Fits that the tests of results, plots and saving share."""

import warnings

import matplotlib.pyplot as plt
import pytest

import jaxsurv as js
from tests import cases


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def table():
    return cases.cohort()


@pytest.fixture(scope="session")
def cox(table):
    return js.fit(cases.COHORT, table)


@pytest.fixture(scope="session")
def fit_rates():
    """A constant hazard in each of two groups, where everything has a closed form."""

    def fit(table, formula="Surv(time, died) ~ treated", **options):
        with warnings.catch_warnings():  # the cohort's hazard is not constant
            warnings.filterwarnings("ignore", "The data reject the shape", js.FitWarning)
            return js.fit(formula, table, "additive", js.PiecewiseLinear(1), **options)

    return fit


@pytest.fixture(scope="session")
def rates(fit_rates, table):
    return fit_rates(table)


@pytest.fixture(scope="session")
def counts(table):
    """Each group's events, and its time at risk."""
    return table.groupby("treated")[["died", "time"]].sum().to_numpy(float).T


@pytest.fixture(scope="session")
def curved(table):
    return js.fit(
        "CurrentStatus(seen, event) ~ x + s(w) + index(u, v) + strata(site)",
        table,
        "probit",
        js.Spline(df=6),
    )


@pytest.fixture(scope="session")
def step(table):
    return js.fit("CurrentStatus(seen, event) ~ x", table, "odds", "step")


@pytest.fixture(scope="session")
def linear(table):
    with pytest.warns(js.FitWarning, match="do not reach the ends"):
        return js.fit("CurrentStatus(log(seen) - 2, event) ~ x", table, "linear")


@pytest.fixture(scope="session")
def weibull(table):
    own = cases.own()
    formula = "CurrentStatus(seen, event) ~ x"
    return js.fit(formula, table, own["link"], own["baseline"], terms=own["terms"])
