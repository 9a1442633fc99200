"""The study runs in a real kernel, shows what it promises, and says what is true."""

import nbclient
import nbformat
import pytest

from helpers.support import ROOT

STUDY = ROOT / "examples" / "study.ipynb"
# The text's claims, checked in the kernel after its last cell. On the slope, each car must make
# 1 m/s², for which the PD law's gain of 1.5 needs a gap that is 1/1.5 m too wide.
CLAIMS = """
for law, gap in ((None, 20), (PD, 20 + 1 / 1.5)):
    positions = h2sync.simulate(lossy(law), trace=True).trace.x[-100:, :, 0]
    np.testing.assert_allclose(-np.diff(positions).mean(axis=0), gap, atol=0.05)
assert real.missed == simulated.missed > 0.17 * 4 * real.steps
assert [row["error"] for row in costs.rows] == [None] * 60
h2, pd = np.reshape([row["run_cost"] for row in costs.rows], (2, 30))
assert (h2 < pd).all()
"""


def test_the_study_is_stored_without_outputs():
    cells = nbformat.read(STUDY, 4).cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_study_ends_with_a_plot_of_the_gaps_and_a_table_of_costs(tmp_path):
    notebook = nbformat.read(STUDY, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS))
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.data for output in outputs if "data" in output]
    kinds = [sorted(data.keys() - {"text/plain"}) for data in shown]
    assert kinds == [["text/html"], ["text/html"], ["image/png"], ["text/html"]]
    assert "H2 with integral action" in shown[-1]["text/html"]
