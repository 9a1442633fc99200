from helpers.manual import run_page
from helpers.support import ROOT


def test_the_page_on_formats_runs_as_written(tmp_path):
    assert len(run_page(ROOT / "docs" / "formats.md", tmp_path)) == 2
