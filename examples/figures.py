"""Runs the gallery's commands, the notebook and the README's example, and draws their figures.

Usage: python examples/figures.py [NAME]...
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from h2sync import load_recording, plot

HERE = Path(__file__).resolve().parent
STYLE = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": matplotlib.cycler(
        color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
    ),
    "grid.color": "0.92",
    "legend.frameon": False,
    "savefig.dpi": 110,
}


# These are drawn as `h2sync plot` draws them. The others each have a function below.
VIEWS = {"drones": "plane", "containment": "plane"}


def curves(axes, run, values, label):
    axes.plot(run.time, values, linewidth=1.2)
    axes.set(xlabel="Time (s)", ylabel=label, xlim=(0, run.time[-1]))


def platoon(run, left, right):
    curves(left, run, run.x[:, :, 1], "Speed (m/s)")
    left.plot(run.time, run.trace.reference[:, 1], "k--", linewidth=1)
    plot(run, view="gaps", ax=right)
    right.set_ylabel("Gap to the car ahead (m)")
    right.get_legend().remove()
    for middle, words in ((8, "target"), (21, "closing up"), (36, "slope")):
        right.text(middle, 1.02, words, ha="center", transform=right.get_xaxis_transform())


def oscillators(run, left, right):
    curves(left, run, run.x[:, :, 0], "Displacement (m)")
    phasors = run.x[:, :, 0] - 0.5j * run.x[:, :, 1]
    lead = np.unwrap(np.angle(phasors / phasors.mean(axis=1, keepdims=True)), axis=0)
    curves(right, run, np.degrees(lead), "Phase ahead of the mean (°)")


def motors(run, left, right):
    angles = run.x[:, :, 0]
    curves(left, run, run.x[:, :, 1], "Speed (rad/s)")
    curves(right, run, angles - angles.mean(axis=1, keepdims=True), "Angle ahead of the mean (rad)")


def device(run, left, right):
    curves(left, run, run.y[:, :, 0], "Measured position (m)")
    curves(right, run, run.u[:, :, 0], "Force (N)")


def cruise(run, left, right):
    curves(left, run, run.x[:, :, 1], "Speed (m/s)")
    curves(right, run, run.u[:, :, 0], "Demanded acceleration (m/s²)")
    for axes in (left, right):
        axes.set_xlim(0, 15)


def sumo(run, left, right):
    curves(left, run, run.x[:, :, 1], "Speed (m/s)")
    right.plot([], [])  # The first car has no gap, and keeps its colour to itself.
    curves(right, run, -np.diff(run.x[:, :, 0]) - 5, "Gap, bumper to bumper (m)")
    right.set_ylim(bottom=0)


def microgrid(run, left, right):
    curves(left, run, run.x[:, :, 1], "Frequency error (rad/s)")
    curves(right, run, run.u[:, :, 0], "Added power (per unit)")


def protocol(run, left, right):
    curves(left, run, run.x[:, :, 0], "$x_1$")
    curves(right, run, run.w[:, :, 0], "The law's state $w_1$")


def event_triggered(run, left, right):
    curves(left, run, run.x[:, :, 0], "Position (m)")
    curves(right, run, run.trace.sending.cumsum(axis=0), f"Samples sent, of {len(run.time):,}")


def switching(run, left, right):
    curves(left, run, run.x[:, :, 0], "Level (m)")
    there = {f"{a}–{b}": on for (a, b), on in run.trace.links.items() if a < b}
    for row, on in enumerate(there.values()):
        right.fill_between(run.time, row - 0.3, row + 0.3, where=on, color="0.35", linewidth=0)
    right.set(xlabel="Time (s)", ylabel="Link is there", xlim=(0, run.time[-1]))
    right.set_yticks(range(len(there)), there)


def two_panels(**options):
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    return figure, *figure.subplots(1, 2, **options)


def study(path):
    cells, names = (
        json.loads((HERE / "study.ipynb").read_bytes())["cells"],
        {"__name__": "__main__"},
    )
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), names)
    names["costs"].plot().savefig(path, dpi=150)


def carts(path):
    """The picture that the README's first example makes."""
    page = (HERE.parent / "README.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", page, re.S)[1]
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, "-c", code], cwd=scratch, check=True)
        with Image.open(Path(scratch, "carts.png")) as picture:
            picture.reduce(2).save(path)


def draw(command, path):
    with tempfile.TemporaryDirectory() as scratch:
        recording = Path(scratch, "run.mcap")
        subprocess.run(
            ["sh", "-c", f'{command} --out "$0"', recording], cwd=HERE.parent, check=True
        )
        run = load_recording(recording)
    if path.stem in VIEWS:
        plot(run, path, view=VIEWS[path.stem], force=True)
        if path.suffix == ".png":
            with Image.open(path) as picture:
                picture.reduce(2).save(path)
        return
    figure, left, right = two_panels()
    globals()[path.stem](run, left, right)
    labels = [*(f"Agent {agent}" for agent in run.agents), "Reference"][: len(left.lines)]
    figure.legend(left.lines, labels, loc="outside upper center", ncols=len(labels))
    figure.savefig(path)


def main(chosen):
    matplotlib.rcParams.update(STYLE)
    page = (HERE / "README.md").read_text(encoding="utf-8")
    for command, name in re.findall(r"```sh\n(.*?)\n```\s+!\[.*?\]\((figures/.*?)\)", page, re.S):
        if not chosen or Path(name).stem in chosen:
            draw(command, HERE / name)
    for make in (study, carts):
        if not chosen or make.__name__ in chosen:
            make(HERE / "figures" / f"{make.__name__}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
