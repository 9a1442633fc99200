"""The study runs in a real kernel, shows what it promises, and says what is true."""

import nbclient
import nbformat
import pytest

from helpers.support import ROOT

STUDY = ROOT / "examples" / "study.ipynb"
# The text's claims, checked in the kernel after its last cell.
CLAIMS = """
assert real.missed == simulated.missed > 0
assert ([row["error"] for row in costs.rows], costs.warnings) == ([None] * 240, [])
for row in costs.summary():
    assert abs(row["cost_per_second"] / row["sampled_cost"] - 1) < 0.15, row
in_time, _, late = np.reshape([row["interval"] for row in differences], (4, 3, 2)).swapaxes(0, 1)
assert (np.abs(in_time) < 2).all() and (late > 2).all(), differences
"""


def test_the_study_is_stored_without_outputs():
    cells = nbformat.read(STUDY, 4).cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_study_ends_with_the_figure_of_its_sweep(tmp_path):
    notebook = nbformat.read(STUDY, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS))
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.data for output in outputs if "data" in output]
    kinds = [sorted(data.keys() - {"text/plain"}) for data in shown]
    assert kinds == [["text/html"], ["text/html"], ["image/png"], ["text/html"], ["image/png"]]
    assert "Tuned PD" in shown[-2]["text/html"]
