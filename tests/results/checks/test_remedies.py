"""Each mistake with a model or its results is made, and then what its message says is done."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.fit.test_awkward_tables import SIX, cohort
from tests.results.predictions.test_spans import said

TABLE = cohort(120).assign(
    seen=np.linspace(0.05, 1.9, 120), by=lambda d: d.t <= d.seen, few=np.arange(120) % 6
)
ONE = {"x": [0.0], "z": [1]}
STATUS = "CurrentStatus(seen, by) ~ x"


def fit(formula="x + z", table=TABLE, **options):
    formula = formula if "~" in formula else f"Surv(t, e) ~ {formula}"
    return js.fit(formula, table, **options)


def complaint(call):
    try:
        return said(call)[1]
    except (ValueError, TypeError) as error:
        return str(error)


def offered(message, default):
    """Each model=, baseline= or se= that a message spells out, as an option of `js.fit`."""
    names = re.findall(r"(?:(model|baseline|se)(?:=| such as )|such as |or )'(\w+)'", message)
    for name, value in names:
        default = name or default
        yield {default: value}


SEPARATE = pd.DataFrame({"l": [0, 1, 0.5, 1.5], "r": [3, 4, np.inf, 2.5]})


@pytest.mark.parametrize(
    ("call", "wrong", "kept"),
    [
        (fit, {"model": "additive", "baseline": "step"}, "model"),
        (fit, {"model": "aft", "baseline": "piecewise"}, "model"),
        (fit, {"model": "linear"}, None),
        (partial(fit, "z", baseline=js.Spline(df=2), cluster="id"), {"se": "information"}, None),
        (partial(fit, cluster="few"), {}, None),
        (partial(fit, "CurrentStatus(seen, by) ~ s(x)"), {"model": "linear"}, None),
        (partial(fit, STATUS), {"model": "linear", "baseline": "spline"}, None),
        (partial(fit, "Interval(l, r) ~ 1", SEPARATE), {}, None),
        (lambda **given: fit(**given).hazard(1, ONE), {"baseline": "step"}, None),
    ],
)
def test_every_option_that_a_message_spells_out_works(call, wrong, kept):
    message = complaint(lambda: call(**wrong))
    if "se" in wrong:
        options = [{"se": name} for name in re.findall(r"'(\w+)'", message)[1:]]
    else:
        options = list(offered(message, "model"))
    assert options, message
    for option in options:
        keep = {kept: wrong[kept]} if kept and kept not in option else {}
        assert not complaint(partial(call, **keep, **option)), (message, option)


def without_rows(path, **options):
    fit(baseline=SIX).save(path / "fit", **options)
    return js.load(path / "fit")


def gap():
    late = TABLE.assign(entry=3.0, t=TABLE.t + 3)
    table = pd.concat([TABLE.assign(entry=0.0), late], ignore_index=True)
    return said(fit, "Surv(t, e, entry=entry) ~ 1", table, baseline="step", se=None)


def smooth():
    return fit("z + s(x, df=4)", baseline=SIX)


def gaps(formula, table=TABLE):
    return fit(formula, table.assign(x=lambda d: d.x.mask(d.index == 3)), missing="drop")


CASES = {
    "Use cumulative_hazard": (
        lambda: fit(baseline="step").hazard(1, ONE),
        lambda: fit(baseline="step").cumulative_hazard(1, ONE),
    ),
    "name it with by=": (
        lambda: fit().standardized_survival(1, values=[0, 1]),
        lambda: fit().standardized_survival(1, values=[0, 1], by="z"),
    ),
    "two or more as values=": (
        lambda: fit().survival_difference(1, ONE, by="z"),
        lambda: fit().survival_difference(1, ONE, by="z", values=[0, 1]),
    ),
    "values= is taken, choose some": (
        lambda: fit().standardized_survival(1, by="x"),
        lambda: fit().standardized_survival(1, by="x", values=[0, 1]),
    ),
    "weights= needs a table": (
        lambda: fit().standardized_survival(1, weights="w"),
        lambda: fit().standardized_survival(1, TABLE, weights="w"),
    ),
    "need a table with the columns": (lambda: fit().survival(1), lambda: fit().survival(1, ONE)),
    "Fit it again with standard errors": (
        lambda: fit(se=None).wald_test(),
        lambda: fit().wald_test(),
    ),
    "Use wald_test and Wald intervals, which allow": (
        lambda: fit(cluster="id").likelihood_ratio_test(),
        lambda: (fit(cluster="id").wald_test(), fit(cluster="id").confint()),
    ),
    "Test s(x) with wald_test": (
        lambda: smooth().likelihood_ratio_test("s(x)"),
        lambda: (
            smooth().wald_test("s(x)"),
            smooth().likelihood_ratio_test(fit("z", baseline=SIX)),
        ),
    ),
    "Fit the model without it, and pass that fit": (
        lambda: fit("x + strata(z)", baseline=SIX).wald_test("strata(z)"),
        lambda: fit("x + strata(z)", baseline=SIX).likelihood_ratio_test(fit("x", baseline=SIX)),
    ),
    "Use jaxsurv.compare": (
        lambda: fit().likelihood_ratio_test(fit("x", model="odds")),
        lambda: js.compare(cox=fit(), odds=fit("x", model="odds")),
    ),
    "drop incomplete rows first": (
        lambda: js.compare(gaps("x + z"), gaps("z")),
        lambda: js.compare(gaps("x + z"), gaps("z", TABLE.drop(3))),
    ),
    "the same kind of baseline": (
        lambda: js.compare(a=fit(baseline="step"), b=fit("x")),
        lambda: js.compare(a=fit(baseline="step"), b=fit("x", baseline="step")),
    ),
    "baseline='spline' to choose the strata": (
        lambda: js.compare(*(fit(x, baseline="step") for x in ("x", "x + strata(z)"))),
        lambda: js.compare(*(fit(x, baseline="spline") for x in ("x", "x + strata(z)"))),
    ),
    "Use survival()": (lambda: fit().error_distribution(), lambda: fit().survival(1, ONE)),
    "Leave baseline= out": (
        lambda: fit(model="weibull", baseline="spline"),
        lambda: fit(model="weibull"),
    ),
    "pass given=": (lambda: gap()[0].survival(4), lambda: gap()[0].survival(4, given=3)),
    "either pieces or knots": (
        lambda: js.PiecewiseLinear(5, knots=[1.0]),
        lambda: fit(baseline=js.PiecewiseLinear(knots=[1.0])),
    ),
    "For one, use Smooth": (lambda: js.Index("x"), lambda: js.Model("cox", terms=[js.Smooth("x")])),
    "use jaxsurv.fit": (lambda: js.Model("cox").fit(TABLE), fit),
    "Merge that group with another, or leave it out": (
        lambda: fit(table=TABLE.assign(e=TABLE.e & (TABLE.z == 0))),
        lambda: fit("x", TABLE.query("z == 0")),
    ),
}


@pytest.mark.parametrize("words", CASES)
def test_the_remedy_that_a_message_describes_works(words):
    wrong, right = CASES[words]
    assert words in complaint(wrong)
    assert not complaint(right)


def test_a_fit_saved_with_its_rows_has_what_needs_them(tmp_path):
    assert "rows=True" in complaint(without_rows(tmp_path).residuals)
    assert np.allclose(without_rows(tmp_path, rows=True).residuals(), fit(baseline=SIX).residuals())


def test_the_time_that_a_gap_offers_is_one_to_condition_on():
    result, message = gap()
    given = float(re.search(r"given=([\d.]*\d)", message)[1])
    curve, cautions = said(result.survival, given + 1, given=given)
    assert not cautions and np.isclose(curve.estimate[0], np.mean(TABLE.t > 1))
