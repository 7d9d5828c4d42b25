"""Every fit of R's icenReg that is on record."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.nonparametric.reference import survival

LINKS = {"ph": "cox", "po": "odds", "npmle": "cox"}
TABLES = ["cosmesis", "ir_diabetes", "mice", "nhanes_diabetes", "tooth24"]


@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("name", TABLES)
def test_agrees_with_icenreg(name, kind, references, real_table):
    entries = [e for e in references if "icenReg" in e["peer"]]
    assert len(entries) == len(TABLES) * len(LINKS)
    (entry,) = (e for e in entries if (e["data"], e["model"]) == (f"{name}.csv", kind))
    table = real_table(entry["data"])
    rows = js.Data(table.left, table.right) if "left" in table else None
    rows = rows or js.Data.current_status(table.time, table.event)
    columns = {f"x{j}": table[column] for j, column in enumerate(entry["coef"])}
    model = js.Model(LINKS[kind], "step", [js.Linear(*columns)])
    solution = model.fit(js.Data(rows.left, rows.right, covariates=columns))

    assert solution.status == js.Status.CONVERGED
    # The record has ten digits.
    assert entry["loglik"] - 1e-6 < solution.loglik < entry["check"]["loglik"] + 2e-3
    if kind == "npmle":
        assert_allclose(survival(solution, entry["times"])[0], entry["survival"], atol=1e-7)
        return
    coef, se = (np.array(list(entry[key].values())) for key in ("coef", "se"))
    assert np.all(np.abs(solution.params["coef"] - coef) < 0.01 * se)
    assert_allclose(js.standard_errors(solution)["coef"], se, rtol=0.25)
