"""The log-rank test and concordance, against R and against every pair counted."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxsurv as js
from tests import cases


@pytest.fixture(scope="module")
def veteran(real_table):
    table = real_table("extensions/veteran.csv")
    entry = np.floor(table["time"] * (np.arange(1, 138) % 4) / 5)
    return table.assign(cell=table.eval("smallcell + 2 * adeno + 3 * large"), entry=entry)


@pytest.mark.parametrize(
    ("formula", "method", "statistic", "df"),
    [
        ("Surv(time, event) ~ cell", "logrank", 25.403700346, 3),
        ("Surv(time, event) ~ cell", "wilcoxon", 19.709622458, 3),
        ("Surv(time, event) ~ test_drug + strata(cell)", "logrank", 0.70174334684, 1),
        ("Surv(time, event) ~ test_drug + prior", "logrank", 3.3178832068, 3),
        # survdiff takes no entry: this is the score test of coxph(ties="exact").
        ("Surv(time, event, entry=entry) ~ cell", "logrank", 9.9239078729, 3),
    ],
)
def test_exact_rows_give_survdiff(veteran, formula, method, statistic, df):
    (found,) = js.logrank_test(formula, veteran, method=method).to_numpy()
    assert found == approx([statistic, df, stats.chi2.sf(statistic, df)])


def test_two_groups_agree_with_scipy(table):
    samples = [
        stats.CensoredData.right_censored(own["time"], ~own["died"])
        for _, own in table.groupby("site")
    ]
    found = js.logrank_test("Surv(time, died) ~ site", table)
    assert found.loc["site", "p"] == approx(stats.logrank(*samples).pvalue)


@pytest.mark.parametrize(
    ("file", "group", "method", "z"),
    [
        ("cosmesis.csv", "chemo", "logrank", 2.6683871523),
        ("cosmesis.csv", "chemo", "wilcoxon", 2.1671506297),
        ("extensions/hemophilia_hiv.csv", "low_dose", "logrank", 9.0784038471),
    ],
)
def test_intervals_give_ictest(real_table, file, group, method, z):
    found = js.logrank_test(f"Interval(left, right) ~ {group}", real_table(file), method=method)
    assert found["statistic"].item() == approx(z**2, rel=1e-5)


def test_scores_of_many_exact_times_are_near_the_log_rank_test():
    rng = np.random.default_rng(0)
    time, group = rng.exponential(size=20_000), rng.integers(0, 2, 20_000)
    exact = js.logrank_test("Interval(t, t) ~ g", {"t": time, "g": group})
    rows = {"l": np.append(0, time[1:]), "t": time, "g": group}
    found = js.logrank_test("Interval(l, t) ~ g", rows)
    assert np.sqrt(found["statistic"].item()) == approx(
        np.sqrt(exact["statistic"].item()), abs=0.03
    )


def test_late_entry_into_intervals_by_hand():
    # Hazards of 1/2 in (0, 1] and 2/3 in (2, 3]. A score is the row's event less its hazards.
    rows = {"l": [0, 2, 2, 3], "r": [1, 3, 3, None], "e": [0, 0, 2, 2], "g": list("aabb")}
    scores = np.array([1 - 1 / 2, 1 - 1 / 2 - 2 / 3, 1 - 2 / 3, -2 / 3])
    found = js.logrank_test("Interval(l, r, entry=e) ~ g", rows)["statistic"].item()
    assert found == approx(scores[:2].sum() ** 2 / (scores @ scores / 4), rel=1e-5)


@pytest.mark.parametrize("response", ["Surv(time, died)", "Interval(left, right)"])
def test_weights_are_rows_written_out(table, response):
    counts, formula = np.arange(len(table)) % 3, f"{response} ~ arm + strata(site)"
    written = js.logrank_test(formula, table.loc[table.index.repeat(counts)])
    assert js.logrank_test(formula, table, weights=counts).to_numpy() == approx(written, rel=1e-5)


@pytest.mark.parametrize(
    ("terms", "problem"),
    [
        ("1", "columns that make groups"),
        ("arm + s(x)", "columns that make groups"),
        ("arm + frailty(site)", "columns that make groups"),
        ("x", "makes 200"),
        ("I(treated > 0) + strata(treated)", "cannot be compared"),
    ],
)
def test_what_has_no_groups_is_refused(table, terms, problem):
    with pytest.raises(js.DataError, match=problem):
        js.logrank_test(f"Surv(time, died) ~ {terms}", table)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("Surv(time, event) ~ karno", [0.709279872785, 0.022558717192]),
        ("Surv(time, event) ~ karno + strata(test_drug)", [0.704831692237, 0.024526202694]),
        ("Surv(time, event, entry=entry) ~ karno", [0.648440792246, 0.026988753855]),
    ],
)
def test_concordance_is_that_of_r(veteran, formula, expected):
    assert js.fit(formula, veteran).concordance().tolist() == approx(expected)


def test_concordance_on_new_intervals_counts_every_known_pair(cox):
    new = (
        cases.cohort(1, 150)
        .round({"left": 0, "right": 0, "x": 0})
        .assign(entry=lambda t: t.entry // 2)
    )
    weights = 1 + np.arange(150) % 3
    risk = cox.cumulative_hazard(8, new, level=None)["estimate"].round(9).to_numpy()
    left, right, entry = new[["left", "right", "entry"]].to_numpy().T
    end = right[:, None]
    known = np.where(left == right, end < left, end <= left) & (entry < end)
    pairs = known * np.outer(weights, weights)
    expected = np.sum(pairs * (1 + np.sign(risk[:, None] - risk)) / 2) / pairs.sum()
    found = cox.concordance(new, weights=weights)
    assert found["estimate"] == approx(expected)
    assert found.tolist() == approx(cox.concordance(new.loc[new.index.repeat(weights)]).tolist())


def test_copies_within_a_cluster_add_nothing_to_concordance(rates, fit_rates, table):
    twice = pd.concat([table, table]).reset_index()
    assert fit_rates(twice, cluster="index").concordance().tolist() == approx(rates.concordance())


def test_under_competing_risks_concordance_is_of_any_event(table):
    both = js.fit("Surv(time, died, cause=site) ~ treated", table, "exponential")
    pooled = js.fit("Surv(time, died) ~ treated", table, "exponential")
    assert both.concordance().tolist() == approx(pooled.concordance().tolist())
    assert both.concordance(table).tolist() == approx(pooled.concordance().tolist())
    with pytest.raises(js.DataError, match="Leave out cause="):
        js.logrank_test("Surv(time, died, cause=site) ~ treated", table)


def test_an_own_response_has_no_concordance():
    fit = js.load(cases.SAMPLES / "fit-v1-response.jaxsurv", response=cases.ImperfectTest())
    with pytest.raises(js.DataError, match="your own response"):
        fit.concordance()


@pytest.mark.parametrize("width", [0, 0.05])
def test_one_early_entrant_who_fails_does_not_silence_wilcoxon(width):
    random = np.random.default_rng(0)
    group, entry = np.arange(300) % 2, random.uniform(1, 1.3, 300)
    time = entry + 0.1 + random.exponential(np.exp(0.5 * group))
    rows = pd.DataFrame({"l": time - width, "r": time, "e": entry, "g": group})
    first = pd.DataFrame({"l": [0.5 - width], "r": [0.5], "e": [0.1], "g": [0]})
    without, found = (
        js.logrank_test("Interval(l, r, entry=e) ~ g", x, method="wilcoxon")["statistic"].item()
        for x in (rows, pd.concat([first, rows]))
    )
    assert without > 5
    assert found == approx(without, rel=0.1)


def test_wilcoxon_ignores_no_stratum_whose_curve_falls_to_zero_at_once(real_table):
    table = real_table("mhcps.csv").eval("late = entry > 72")

    def statistic(terms, rows):
        formula = f"Interval(left, right, entry=entry) ~ {terms}"
        return js.logrank_test(formula, rows, method="wilcoxon")["statistic"].item()

    # The late entrants alone show nothing, and strata of entry times change little.
    assert statistic("male", table[table["late"]]) < 1
    assert statistic("male + strata(late)", table) == approx(statistic("male", table), rel=0.1)
