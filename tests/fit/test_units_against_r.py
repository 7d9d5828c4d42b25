"""Likelihoods of several curves or several rows, against R's fits of real tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.units import Clayton, IllnessAndDeath

WEIBULL = {"model": "cox", "baseline": js.PiecewiseLinear(1)}


def assert_matches(fit, reference, names):
    """`names` gives the reference's name for each coefficient."""
    estimates, errors = (
        np.array([reference[what][names[name]] for name in fit.coef.index])
        for what in ("estimates", "se")
    )
    assert fit.loglik == pytest.approx(reference["loglik"], abs=0.01)
    assert_allclose((fit.coef - estimates) / errors, 0, atol=0.02)
    assert_allclose(fit.se, errors, rtol=0.01)


def test_illness_and_death_is_smoothhazards(real_table, process_references):
    table, reference = real_table("processes/paquid.csv"), process_references["a_paquid_weibull"]
    fit = js.fit("~ certificate + male", table, response=IllnessAndDeath(), **WEIBULL)
    moves = {"ill": "01", "dead": "02", "dead_after": "12"}
    names = {
        f"{k}~{x}": f"{x}_{move}" for k, move in moves.items() for x in reference["covariates"]
    }
    assert_matches(fit, reference, names)
    at = reference["predictions"]
    person = table[:1].assign(**at["at"])
    stays = {k: fit.survival([at["t"]], person, curve=k, given=at["s"])["estimate"] for k in moves}
    assert_allclose(stays["ill"] * stays["dead"], at["p00"], atol=1e-3)
    assert_allclose(stays["dead_after"], at["p11"], atol=1e-3)


def test_self_tuned_hazards_of_the_old_settle_though_survival_to_entry_could_underflow(
    real_table, process_references
):
    """Nobody enters before 65, so the cumulative hazards by then are free to rise for ever."""
    table, reference = real_table("processes/paquid.csv"), process_references["a_paquid_weibull"]
    fit = js.fit("~ certificate + male", table, response=IllnessAndDeath())
    assert fit.converged and fit.loglik > reference["loglik"]
    for curve, move in {"ill": "01", "dead": "02", "dead_after": "12"}.items():
        for x in reference["covariates"]:
            estimate, se = (reference[what][f"{x}_{move}"] for what in ("estimates", "se"))
            assert fit.coef[f"{curve}~{x}"] == pytest.approx(estimate, abs=se)
            assert fit.se[f"{curve}~{x}"] == pytest.approx(se, rel=0.1)


def test_claytons_copula_is_copulacenrs(real_table, process_references):
    table, reference = real_table("processes/areds.csv"), process_references["d_areds_clayton"]
    fit = js.fit("~ severity + age + snp", table, response=Clayton(), **WEIBULL)
    assert_matches(fit, reference, {x: x for x in reference["covariates"]})
    theta = fit.parameters.loc["theta", ["estimate", "se"]]
    assert_allclose(theta, [reference["estimates"]["eta"], reference["se"]["eta"]], rtol=1e-3)
    at = reference["predictions"]
    survival = fit.survival(at["t"], table[:1].assign(**at["at"]))["estimate"]
    assert_allclose(survival, at["marginal_survival"], atol=1e-3)


def test_a_frailty_on_two_causes_is_rstpm2s(real_table, process_references):
    table = real_table("processes/bladder_centres.csv")
    reference = process_references["g_bladder_competing_frailty"]
    formula = "Surv(time, cause > 0, cause=cause) ~ chemo + over_65 + frailty(id)"
    with pytest.warns(js.FitWarning, match="reject the shape"):
        fit = js.fit(formula, table, **WEIBULL)
    assert_matches(fit, reference, {f"{k}~{x}": f"{x}_{k}" for k in "12" for x in table})
    variance = fit.parameters.loc["frailty_variance", "estimate"]
    assert np.log(variance) == pytest.approx(reference["estimates"]["log_variance"], abs=0.01)
    at = reference["predictions"]
    incidence = fit.incidence(at["t"], table[:1].assign(**at["at"]))
    for cause, own in incidence.groupby("cause", observed=True):
        assert_allclose(own["estimate"], at[f"incidence_{cause}"], atol=1e-3)
