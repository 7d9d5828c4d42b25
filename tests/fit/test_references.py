"""`js.fit` against other packages' stored results, which lie outside the checkout."""

import warnings

import numpy as np
import pytest
from pytest import approx

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("error::jaxsurv.FitWarning")

LINKS = {"ph": "cox", "po": "odds", "probit": "probit"}
TABLES = ("cosmesis", "mhcps", "mice", "nhanes_diabetes", "tooth24")


def entries(references, data, model, peer):
    found = [
        r
        for r in references
        if (r["data"], r["model"]) == (f"{data}.csv", model) and peer in r["peer"]
    ]
    assert found
    return found


def formula(entry, table):
    response = (
        "Interval(left, right, entry=entry)" if entry["truncated"] else "Interval(left, right)"
    )
    response = "CurrentStatus(time, event)" if "event" in table else response
    return f"{response} ~ {' + '.join(entry['coef'])}"


def assert_close(fit, entry, distance):
    assert fit.converged
    for name, se in entry["se"].items():
        assert fit.coef[name] == approx(entry["coef"][name], abs=distance * se)
        assert fit.se[name] == approx(se, rel=0.1)


TRAM = [(data, link) for data in TABLES for link in LINKS if (data, link) != ("mhcps", "po")]


@pytest.mark.parametrize(("data", "link"), [*TRAM, ("hemophilia", "ph")])
def test_default_splines_agree_with_tram(references, real_table, data, link):
    table = real_table(f"{data}.csv")
    for entry in entries(references, data, link, "tram"):
        assert_close(js.fit(formula(entry, table), table, LINKS[link]), entry, 0.3)


def test_the_odds_ratio_is_not_identified_when_nobody_is_seen_before_65(references, real_table):
    (entry,), table = entries(references, "mhcps", "po", "tram"), real_table("mhcps.csv")
    assert not entry["coef_identified"]
    with pytest.warns(js.FitWarning, match="'male' .*not identified"):
        assert js.fit(formula(entry, table), table, "odds").se["male"] == np.inf


ADDITIVE = [("cosmesis", 1), ("cosmesis", 3), ("mice", 1), ("mice", 3), ("mhcps", 1), ("mhcps", 6)]
ADDITIVE += [("hemophilia", 1), ("hemophilia", 5), ("hemophilia", 9)]
WARNINGS = {("mhcps", 1): "reject the shape", ("hemophilia", 9): "going negative has moved"}


@pytest.mark.parametrize(("data", "pieces"), ADDITIVE)
def test_additive_fits_agree_with_a_general_optimiser(references, real_table, data, pieces):
    found = [
        r for r in entries(references, data, "additive", "SciPy") if len(r["hazard"]) == pieces
    ]
    assert found
    for entry in found:
        table = real_table(f"{data}.csv")
        if "left - 1" in entry["formula"]:
            table["left"] -= table.right.notna()
        baseline = js.PiecewiseLinear(knots=entry["knots"][1:-1])
        with warnings.catch_warnings():
            if expected := WARNINGS.get((data, pieces)):
                warnings.filterwarnings("ignore", f".*{expected}", js.FitWarning)
            fit = js.fit(formula(entry, table), table, "additive", baseline)
        assert fit.loglik == approx(entry["loglik"], abs=1e-5)
        assert fit.coef.to_dict() == approx(entry["coef"], rel=1e-3)
        assert fit.se.to_dict() == approx(entry.get("se_unconstrained", entry["se"]), rel=0.01)
