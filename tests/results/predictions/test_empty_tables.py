"""Whatever takes a table of subjects refuses one that has none."""

import pytest

import jaxsurv as js
from tests import cases

ROWS = cases.with_cure(n=200)
CALLS = {
    "cured": lambda fit, table: fit.cured(table),
    "uncured_survival": lambda fit, table: fit.uncured_survival(1, table),
    "survival": lambda fit, table: fit.survival(1, table),
    "quantile": lambda fit, table: fit.quantile(0.5, table),
    "standardized_survival": lambda fit, table: fit.standardized_survival(1, table),
    "concordance": lambda fit, table: fit.concordance(table),
    "plot_survival": lambda fit, table: fit.plot_survival(table),
    "plot_calibration": lambda fit, table: fit.plot_calibration(table),
    "plot_intervals": lambda _, table: js.plot_intervals("Interval(left, right)", table),
}


@pytest.fixture(scope="module", params=["", "; cured ~ arm"])
def fit(request):
    return js.fit(f"Interval(left, right) ~ arm{request.param}", ROWS, js.Cure("weibull"))


@pytest.mark.parametrize("name", CALLS)
def test_a_table_with_no_rows_is_refused(fit, name):
    for empty in (ROWS[:0], {"arm": []}):
        with pytest.raises(js.DataError, match="no rows"):
            CALLS[name](fit, empty)


def test_so_is_an_empty_list_of_groups(fit):
    with pytest.raises(js.DataError, match="values is empty"):
        fit.standardized_survival(1, by="arm", values=[])


def test_the_cured_share_checks_its_level(fit):
    with pytest.raises(ValueError, match="level"):
        fit.cured({"arm": [1]}, level=0)
