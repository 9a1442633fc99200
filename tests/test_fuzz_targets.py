import subprocess
import sys
from pathlib import Path

import pytest

TARGETS = sorted((Path(__file__).parents[1] / "fuzz").glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS, ids=lambda path: path.stem)
def test_a_fuzz_target_still_runs(target, tmp_path):
    pytest.importorskip("atheris")
    command = [sys.executable, target, "-runs=300", "-seed=1", "-max_len=100"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stderr[-3000:]
    assert "Done 300 runs" in run.stderr
