"""The check of size and coverage draws usable tables, and sees a test that rejects too often."""

import collections
import warnings

import pytest

import jaxsurv as js
from benchmarks.null.__main__ import faults, main
from benchmarks.null.cases import CASES
from benchmarks.null.counting import Job, Source, Tally, count, draw, is_complete, sources


def tally(**wrong):
    """Of 100 silent fits on each table."""
    counts = {
        (table, "visits"): collections.Counter(wrong=number, right=100 - number)
        for table, number in wrong.items()
    }
    return Tally(Job("toss", "cox", 300, 400), counts, collections.Counter(), 0.0)


@pytest.mark.parametrize(
    ("counts", "fault"),
    [
        (tally(a=5, b=8, c=3, d=6), None),
        (tally(a=9, b=9, c=9, d=9), "36 of 400 silent fits reject"),
        (tally(a=20, b=3, c=3, d=3), "on a: 20 of 100"),
        (tally(a=5, b=5), "only 200 fits were silent"),
    ],
)
def test_what_counts_as_a_fault(counts, fault):
    found = list(faults([counts]))
    assert any(fault in text for text in found) if fault else not found


@pytest.mark.parametrize(
    ("wrong", "tables", "complete"),
    [(5, 3, False), (5, 4, True), (7, 4, False), (10, 4, False), (12, 4, True), (8, 20, True)],
)
def test_a_count_goes_on_while_it_is_near_the_limit_on_either_side(wrong, tables, complete):
    assert is_complete(tally(**{f"table {i}": wrong for i in range(tables)})) == complete


def test_a_count_that_goes_on_from_a_folder_equals_one_made_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("jax.config.update", lambda *setting: None)
    monkeypatch.setattr("jaxsurv._compile.direct.BLOCK", 0)  # puts back what counting sets
    monkeypatch.setattr("jaxsurv._likelihood.blocks.UNITS", 0)
    job = Job("toss", "logrank", 30, 150)
    part = count(job._replace(wanted=10), tmp_path)
    resumed, whole = count(job, tmp_path), count(job)
    assert part.total.total() < whole.total.total()
    assert (resumed.counts, resumed.cautions) == (whole.counts, whole.cautions)
    assert count(job, tmp_path) == resumed


def test_one_table_can_have_all_the_fits():
    job = Job("toss", "cox", 300, 400)
    assert len({source.table for source in sources(job)}) > 5
    assert {source.table for source in sources(job._replace(table="lung"))} == {"lung"}


@pytest.mark.parametrize("name", ["cox", "cutoff", "causes", "changing", "strata"])
def test_a_planted_effect_is_the_model_s_coefficient(name):
    case = CASES[name]
    drawn = draw(Job("planted", name, 3000, 1), Source("Weibull", case.ways[0]), 0)
    with warnings.catch_warnings(action="error", category=js.FitWarning):
        lower, upper = case.interval(case, *drawn)
    assert abs((lower + upper) / 2 - case.effect) < upper - lower < case.effect


def test_the_command_prints_a_line_for_each_count_and_the_details(monkeypatch, capsys):
    chosen = ["--models", "weibull", "--sizes", "30", "--toss", "1", "--planted", "0", "--details"]
    monkeypatch.setattr("sys.argv", ["null", *chosen])
    main()
    printed = capsys.readouterr()
    assert "| toss | weibull | 30 |" in printed.out
    assert "hump visits" in printed.err


@pytest.mark.parametrize("hazard", ["Weibull", "cured"])
def test_illness_and_death_with_self_tuned_baselines_agrees_with_fixed_ones(hazard):
    """Death after illness is entered late, so its level is all but free, and its curvature weak."""
    case = CASES["own-curves"]
    formula, table = draw(Job("toss", "own-curves", 300, 1), Source(hazard, case.ways[0]), 0)
    with warnings.catch_warnings(action="error", category=js.FitWarning):
        tuned = js.fit(formula, table, **case.options)
    with warnings.catch_warnings(action="ignore", category=js.FitWarning):
        fixed = js.fit(formula, table, baseline=js.PiecewiseConstant(4), **case.options)
    assert (abs(tuned.coef - fixed.coef) < fixed.se / 2).all()
    assert tuned.se.to_numpy() == pytest.approx(fixed.se.to_numpy(), rel=0.2)
    for name in ("ill", "dead_after"):  # a cliff before the first visit would rise by hundreds
        assert tuned.solution.params[f"{name}~baseline"][-1] < 30


def test_a_fit_made_afresh_by_a_finer_rule_ends_where_one_that_goes_on_does(monkeypatch):
    formula, table = draw(Job("toss", "origin", 300, 1), Source("hump", CASES["origin"].ways[0]), 0)
    monkeypatch.setattr("jaxsurv._likelihood.refinement._MOVE", 1e-12)
    monkeypatch.setattr("jaxsurv._likelihood.refinement._TOLERATED", float("inf"))
    monkeypatch.setattr("jaxsurv._likelihood.refinement._MOST_POINTS", 24)
    fits = []
    for misled in (0.0, float("inf")):
        monkeypatch.setattr("jaxsurv._likelihood.refinement._MISLED", misled)
        fits.append(js.fit(formula, table))
    assert fits[0].solution.steps > fits[1].solution.steps
    assert fits[0].coef.item() == pytest.approx(fits[1].coef.item(), abs=fits[1].se.item() / 100)
