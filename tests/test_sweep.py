"""A sample of the sweep, and the rules of its verdicts."""

import random

import pytest

import jaxsurv as js
from tests.sweep import tables
from tests.sweep.cells import CELLS, ERRORS, Cell, exists
from tests.sweep.verdicts import MISFIT, Fault, attempt, judge

# Every baseline, term and kind of row, in few families, since compiling is most of the cost.
MODELS = [
    "plain additive default index current-status",
    "plain additive default tuned interval",
    "plain additive piecewise strata interval",
    "plain additive constant fixed current-status",
    "plain cox default none truncated",
    "plain cox piecewise own truncated",
    "plain cox own linear interval",
    "plain cox step linear exact",
    "plain own-link default none truncated",  # its hazard underflows at the earliest entries
    "plain linear default linear current-status",
    "imperfect cox default single current-status",
    "changing cox step single current-status",
]
KNOWN = set(CELLS)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_is_sound_with_every_standard_error_that_it_has(model):
    cells = [Cell(*model.split(), se) for se in ERRORS]
    assert exists(cells[0]) and KNOWN.issuperset(cells)
    outcomes = attempt(filter(exists, cells))
    assert outcomes == dict.fromkeys(outcomes, ("sound", ""))


def test_a_cell_without_meaning_names_one_that_works():
    outcomes = attempt(random.Random(0).sample([cell for cell in CELLS if not exists(cell)], 60))
    assert {cell: why for cell, (verdict, why) in outcomes.items() if verdict != "refused"} == {}


def test_only_a_warning_about_its_fault_excuses_a_cell():
    far, misfit = Fault("x is far off", MISFIT), "The data reject the shape of this law."
    assert judge([far], [misfit]).verdict == "flagged"
    assert judge([far], ["3 of 30 bootstrap refits failed."]).verdict == "broken"
    assert judge([far, Fault("survival rises")], [misfit]).verdict == "broken"


@pytest.mark.parametrize("factor", [0.05, 10])
def test_a_few_refits_show_a_standard_error_of_the_wrong_size(monkeypatch, factor):
    right, cell = js.Bootstrap._refit, Cell(*MODELS[2].split(), "bootstrap")
    monkeypatch.setattr(js.Bootstrap, "_refit", lambda *a: right(*a)._replace(factor=factor**2))
    monkeypatch.setattr("jaxsurv._results.checks.agreement.discordant_errors", lambda *_: [])
    verdict, reason = attempt([cell])[cell]
    assert verdict == "broken" and "by default" in reason


def test_a_fit_to_another_truth_is_broken(monkeypatch):
    cell = Cell(*MODELS[2].split(), "default")
    table, survival = tables.draw(*cell[:2], *cell[3:5])
    wrong = tables.Drawn(table.assign(x=-3 * table["x"]), survival / 3)
    monkeypatch.setattr("tests.sweep.verdicts.draw", lambda *_: wrong)
    verdict, reason = attempt([cell])[cell]
    assert verdict == "broken" and "x is -0." in reason and "but truly" in reason
