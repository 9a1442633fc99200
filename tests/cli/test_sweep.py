"""`h2sync sweep`, and sweeps in a user's script or notebook."""

import csv
import json
import signal
import subprocess
import sys

import psutil
import pytest

from h2sync.api import sweep
from helpers.manual import run_page
from helpers.support import DEADLINE, ROOT, eventually, write

TANKS = {
    "plant": {"A": 0, "B": 1, "C": 1},
    "graph": {"family": "cycle", "size": 3},
    "run": {"step": 0.1, "duration": 2},
}
LAW = """
import pathlib, time
from h2sync.agents import Controller

class Law(Controller):
    def __init__(self, setup, nap=0):
        print("starting")
        if nap:
            pathlib.Path(f"napping {nap}").touch()
            time.sleep(1000)

    def act(self, y):
        return -y

    def receive(self, own, heard):
        pass
"""


@pytest.fixture
def tanks(tmp_path):
    (tmp_path / "law.py").write_text(LAW)
    return write(tmp_path / "tanks.json", TANKS)


@pytest.mark.slow
async def test_the_command_gives_the_rows_as_json_a_table_and_a_figure(tanks, h2sync, tmp_path):
    laws = 'agents.all.controller=h2, law.py:Law, {use="static", gain=[1]}'
    vary = ["--vary", "links.loss=0,.2", "--vary", laws, "--seeds", "2", "--duration", "1"]
    found = await h2sync(
        "sweep", tanks, *vary, "--out", "a.csv", "--plot", "a.png", "--json"
    ).json()
    values = ["h2", "law.py:Law", {"use": "static", "gain": [1]}]
    vary = {"links.loss": [0, 0.2], "agents.all.controller": values}
    scenario = write(tmp_path / "short.json", TANKS | {"run": {"step": 0.1, "duration": 1}})
    assert found["rows"] == sweep(scenario, vary, seeds=2, processes=1).rows
    with (tmp_path / "a.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    figures = ["run.seed", "sampled_cost", "run_cost", "disagreement", "error", "step", "stable"]
    assert list(rows[0]) == [*vary, *figures]
    assert (len(rows), rows[-1]["agents.all.controller"]) == (12, "static(gain=[1])")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["--vary", "links.loss"], 2, "must be written KEY="),
        (["--vary", "links.loss=0,,1"], 2, "has an empty value"),
        (["--vary", "run.delay=0", "--vary", "run.delay=1"], 2, "names run.delay twice"),
        pytest.param(["--vary", "links.los=0"], 2, "did you mean 'loss'", marks=pytest.mark.slow),
        pytest.param(["--plot", "tanks.json"], 2, "must end in one of", marks=pytest.mark.slow),
        (["--metric", "efort"], 2, "did you mean 'effort'"),
        (["--skip", "2"], 2, "leaves nothing of a run"),
        (["--vary", "run.step=5"], 1, "every run of the sweep failed"),
    ],
)
async def test_what_cannot_be_swept_says_why(words, code, message, tanks, h2sync):
    assert message in (await h2sync("sweep", tanks, *words).ends(code)).stderr


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
async def test_a_signal_ends_the_workers_and_ctrl_c_keeps_the_rows(number, tanks, h2sync, tmp_path):
    # Four jobs are under way at most, so the last one starts only when two rows are in.
    naps = "agents.all.controller.parameters.nap=0,0,0,0,1,2"
    vary = ["agents.all.controller=law.py:Law", naps]
    words = ["--vary", vary[0], "--vary", vary[1], "--processes", "2", "--out", "a.csv", "--json"]
    command = h2sync("sweep", tanks, *words)
    await eventually(lambda: len(list(tmp_path.glob("napping *"))) == 2)
    workers = psutil.Process(command.process.pid).children()
    command.process.send_signal(number)

    def ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    await eventually(lambda: len(workers) >= 2 and all(map(ended, workers)))
    if number == signal.SIGINT:
        found = json.loads((await command.ends(1)).stdout)
        done = len(found["rows"])
        assert found["interrupted"]
        assert 2 <= done <= 4
        assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + done
        assert f"interrupted after {done} of 6 runs" in command.stderr


STUDY = f"""
import h2sync
from h2sync.agents import Controller

GAIN = 1.0

class Law(Controller):
    def __init__(self, setup):
        pass

    def act(self, y):
        return -GAIN * y

    def receive(self, own, heard):
        pass

def study(processes):
    laws = {{"agents.all.controller": [None, Law]}}
    return h2sync.sweep({TANKS}, laws, seeds=2, processes=processes)

found = study(2)
assert found.rows == study(1).rows and not any(row["error"] for row in found.rows)
GAIN = 2.0
assert study(1).rows[2:] != found.rows[2:]
"""


@pytest.mark.slow
def test_a_script_with_threads_needs_no_main_guard(tmp_path):
    idle = "import threading\nthreading.Thread(target=threading.Event().wait, daemon=True).start()"
    (tmp_path / "study.py").write_text(f"{idle}\nprint('once')\n{STUDY}")
    command = [sys.executable, "study.py"]
    ran = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=2 * DEADLINE
    )
    assert (ran.returncode, ran.stdout) == (0, "once\n"), ran.stderr


@pytest.mark.slow
def test_a_notebook_sweeps_its_own_class_and_shows_table_and_figure(tmp_path):
    from nbclient import NotebookClient
    from nbformat.v4 import new_code_cell, new_notebook

    notebook = new_notebook(cells=[*map(new_code_cell, (STUDY, "found", "found.plot()"))])
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    (table,), (figure,) = (cell.outputs for cell in notebook.cells[1:])
    assert "Law" in table.data["text/html"]
    assert "image/png" in figure.data


@pytest.mark.slow
@pytest.mark.parametrize(("page", "blocks"), [("studies.md", 3), ("controllers.md", 3)])
def test_the_page_runs_as_written(page, blocks, tmp_path):
    assert len(run_page(ROOT / "docs" / page, tmp_path)) == blocks
