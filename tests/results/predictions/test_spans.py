"""What is said of follow-up holds in each stratum. The references are closed forms."""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv import FitWarning

BOTH = {"g": ["a", "b"]}


def cohort(entries=(0.0, 0.0), ends=(3.0, 0.5)):
    """Unit exponentials in two strata, each seen from its entry to its end."""
    entry, end = np.repeat(entries, 150), np.repeat(ends, 150)
    time = entry + np.random.default_rng(0).exponential(size=300)
    table = {"t": np.minimum(time, end), "e": time <= end, "entry": entry}
    return pd.DataFrame(table).assign(g=np.repeat(["a", "b"], 150))


def constant_hazards(table):
    formula = "Surv(t, e, entry=entry) ~ strata(g)"
    return js.fit(formula, table, "additive", js.PiecewiseLinear(1))


def said(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **options)
    return result, " ".join(str(w.message) for w in caught if w.category is FitWarning)


def test_each_stratum_is_extrapolated_after_its_own_end(tmp_path):
    fit = constant_hazards(cohort())
    fit.save(tmp_path / "fit.jaxsurv")
    message = "Follow-up in stratum 'b' ends at 0.5"
    assert message in said(fit.survival_difference, 2.5, by="g")[1]
    for each in (fit, js.load(tmp_path / "fit.jaxsurv")):
        assert not said(each.survival, 2.5, {"g": ["a"]})[1]
        for call, at in ((each.survival, 2.5), (each.restricted_mean, 2.5), (each.quantile, 0.7)):
            text = said(call, at, BOTH)[1]
            assert message in text and "'a'" not in text
    for options in ({}, {"by": "g"}):
        ax, text = said(fit.plot_survival, **options)
        assert not text and [line.get_xdata().max() for line in ax.lines] == [3, 0.5]


def test_a_file_without_spans_gives_each_stratum_the_whole(tmp_path):
    constant_hazards(cohort()).save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in new.namelist():
            content = new.read(name)
            if name.endswith(".json"):
                document = json.loads(content)
                del document["data"]["spans"]
                content = json.dumps(document)
            old.writestr(name, content)
    assert "ends at 3" in said(js.load(tmp_path / "old").survival, 4, {"g": ["b"]})[1]


def test_each_stratum_starts_at_its_own_first_entry():
    table = cohort(entries=(0.0, 2.0), ends=(5.0, 5.0))
    fit, groups = constant_hazards(table), table.assign(t=table.t - table.entry).groupby("g")
    rate, start = (groups.e.sum() / groups.t.sum()).to_numpy(), np.array([0, 2])
    assert "before 2 in stratum 'b'" in " ".join(fit.summary().notes)
    curves, text = said(fit.survival, 3, BOTH)
    assert not text
    assert_allclose(curves.estimate, np.exp(-rate * (3 - start)), rtol=1e-6)
    assert_allclose(fit.quantile(0.5, BOTH).estimate, start + np.log(2) / rate, rtol=1e-6)
    mean = start - np.expm1(-rate * (3 - start)) / rate
    assert_allclose(fit.restricted_mean(3, BOTH).estimate, mean, rtol=1e-4)
    # Both curves of a difference start when both strata are observed.
    difference = fit.survival_difference(3, by="g").estimate
    assert_allclose(difference, np.diff(np.exp(-rate)), atol=1e-6)
    assert "Nobody in stratum 'b' is observed before 2" in said(fit.survival, 3, BOTH, given=1)[1]
    assert "stratum 'b', 2, and so say nothing about time 1" in said(fit.survival, 1, BOTH)[1]
    assert [line.get_xdata().min() for line in fit.plot_survival().lines] == [0, 2]


def test_a_gap_in_one_stratum_is_not_filled_by_another():
    table = pd.concat([cohort(ends=(6.0, 1.0)), cohort((0.0, 2.0), (6.0, 6.0))])
    fit, text = said(constant_hazards, table.reset_index(drop=True))
    assert "Nobody in stratum 'b' is at risk between 1 and 2" in text and "given=2" in text
    assert not said(fit.survival, 3, BOTH, given=2)[1]


def test_a_stratum_that_is_inspected_once_has_a_band_only_then():
    table, rng = cohort(ends=(9.0, 9.0)), np.random.default_rng(1)
    table["seen"] = np.where(table.g == "a", rng.uniform(0.1, 2, 300), 1.0)
    table["e"] = table.t <= table.seen
    fit = js.fit("CurrentStatus(seen, e) ~ strata(g)", table, baseline=js.Spline(df=3))
    assert "subject in stratum 'b' was inspected at the same time, 1" in str(fit.summary().notes)
    curves = fit.survival([0.5, 1], BOTH)
    assert list(curves.upper - curves.lower > 0.99) == [False, False, True, False]
    assert_allclose(curves.estimate[3], 1 - table.e[150:].mean(), rtol=1e-6)
