"""Labels that differ only in their spelling are reported, whatever their column is for."""

import numpy as np
import pytest

import jaxsurv as js
from tests.formulas.test_formula import TABLE, N, rows_of

pytestmark = pytest.mark.filterwarnings("error")

ALIKE = "'g' has the levels 'Death', 'death', which differ only in case or spacing"
SPELT = TABLE.assign(g=np.resize(["death", "Death", "relapse "], N), zero=0.0)
NAMED = SPELT.assign(g=["death", "Death", *(f"id{k}" for k in range(2, N))])


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.fit("Surv(t, e) ~ g", SPELT),
        lambda: js.fit("Surv(t, e, cause=g) ~ 1", SPELT),
        lambda: js.fit("Surv(t, e) ~ strata(g)", SPELT),
        lambda: js.fit("Surv(t, g == 'death') ~ 1", SPELT),
        lambda: js.fit("Surv(t, e) ~ I(g in ['death', 'relapse '])", SPELT),
        lambda: js.fit("Surv(t, e) ~ x + frailty(g)", SPELT),
        lambda: js.fit("Surv(t, e) ~ x", NAMED, cluster="g"),
        lambda: js.fit("Surv(t, e) ~ x", NAMED, subject="g", since="zero"),
        lambda: js.fit("Surv(t, e) ~ x", SPELT).survival([1.5], NAMED, subject="g", since="zero"),
        lambda: js.logrank_test("Surv(t, e) ~ g", SPELT),
        lambda: js.intervals_from_visits(NAMED, "g", "t", "e"),
        lambda: js.plot_intervals("Surv(t, e) ~ 1", SPELT, by="g"),
    ],
    ids=range(12),
)
def test_every_column_of_labels_is_checked(call):
    with pytest.warns(UserWarning) as caught:
        call()
    assert sum(str(warning.message).startswith(ALIKE) for warning in caught) == 1


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["relapse", "relapse "], "case or spacing"),
        (["high dose", "high  dose"], "case or spacing"),
        (["high dose", "high\xa0dose"], "case or spacing"),
        (["\xe9", "e\u0301"], "case or spacing"),
        (["1", "01"], "spell the same number"),
        (["a", "NA"], "If it marks a missing value"),
    ],
)
def test_what_counts_as_doubtful(levels, message):
    (warning,) = rows_of("strata(g)", TABLE.assign(g=np.resize(levels, N))).warnings
    assert message in warning


def test_spellings_that_change_nothing_are_not_reported():
    assert not rows_of("I(g in ['death', 'Death'])", SPELT).warnings
    assert not rows_of("I(g == 'relapse ')", SPELT).warnings
    table = TABLE.assign(
        e=np.where(TABLE.e, np.resize(["yes", "Yes"], N), "no"),
        g=np.where(TABLE.e, TABLE.b, np.resize(["none", "None", "NA"], N)),
    )
    assert not js.fit("Surv(t, e, cause=g) ~ 1", table).summary().warnings
