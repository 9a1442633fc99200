import pytest

from helpers.manual import run_page
from helpers.support import ROOT


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_faults_page_survives_its_own_power_cut(tmp_path):
    ran = run_page(ROOT / "docs/faults.md", tmp_path, timeout=500)
    assert "After 20,000 steps" in ran[-1].stdout
