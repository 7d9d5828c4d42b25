"""Each notebook runs in a fresh kernel; a cell with a "reduced" form runs in that form."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

# What each notebook claims, checked in its own kernel.
CLAIMS = {
    "1": "assert cox.converged and additive.converged and abs(cox.aic - additive.aic) < 2",
    "2": "assert index.converged and 1 < smooth.edf.min() < smooth.edf.max() < 5",
    "3": """
bias = summary.set_index(["parameter", "beta"]).eval("bias / bias_mcse")
assert bias["with entry"].abs().max() < 3.5 and bias["entry ignored", 2.0] < -10
""",
    "4": "assert summary['coverage'].between(0.92, 0.98).all() and summary['failed'].max() < 5",
    "5": """
# (1 - cured) * (sensitivity + specificity - 1) is what the data identify.
assert abs(slopes[1, 0] - (1 - solution.params["cured"]) / 0.87) < 1e-6 > abs(slopes[0, 0])
""",
    "6": """
assert neural.converged and jnp.std(learnt - surface(a, b)) < 0.25 * jnp.std(surface(a, b))
assert abs(posterior.mean() - estimate) < 0.25 * se and abs(posterior.std() / se - 1) < 0.15
""",
    "7": """
right, wrong = quantiles.loc["with the cutoff"], quantiles.loc["cutoff ignored"]
assert right.eval("lower < truth < upper").all() and wrong.eval("upper < truth").all()
""",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_draws_and_bears_out_its_claims(path):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        cell.source = cell.metadata.get("reduced", cell.source)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.name[0]]))
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ipywidgets" in str(output) for output in outputs)


def test_a_notebook_shows_progress_in_one_output():
    code = """
from jaxsurv._engine.progress import progress_bar
with progress_bar("Study", show=True) as update:
    update(1, 4), update(4, 4)
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(notebook, timeout=600).execute()
    (output,) = notebook.cells[0].outputs
    assert "Study" in output.data["text/plain"] and "4/4" in output.data["text/plain"]


def test_the_new_likelihood_is_short_and_public():
    cells = nbformat.read(NOTEBOOKS[3], as_version=4).cells
    (source,) = (cell.source for cell in cells if "likelihood" in cell.metadata.get("tags", []))
    assert len(source.splitlines()) <= 25 and "._" not in source
