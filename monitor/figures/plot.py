"""A recording as a figure for print: the states, the protocol states and the disagreement."""

import logging
import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import RecordingError

from ..files import PathLike, check_target, replacing
from ..recording.loader import load_recording
from ..recording.recording import Recording, stretches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_log = logging.getLogger("h2sync")

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes do that in grey.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#7F7F7F"]
_DASHES = [
    *("solid", (0, (5, 1.2)), (0, (1.2, 1)), (0, (5, 1, 1, 1))),
    *((0, (2.5, 1)), (0, (8, 1.2)), (0, (4, 1, 1, 1, 1, 1)), (0, (2, 2))),
]
_SHOWN_ENTRIES = 4
_MOST_POINTS = 200_000
_SHADE: dict[str, Any] = {"color": "0.88", "linewidth": 0.6, "zorder": 0}
_STYLE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9,
    "mathtext.fontset": "stix",
    "axes.titlesize": 9.5,
    "axes.labelsize": 10,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "0.92",
    "grid.linewidth": 0.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "ytick.minor.width": 0.4,
    "legend.frameon": False,
    "savefig.dpi": 300,
    # Publishers refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.hashsalt": "h2sync",
}


def plot(
    recording: PathLike | Recording,
    out: PathLike | None = None,
    *,
    entries: list[int] | None = None,
    force: bool = False,
) -> "Figure":
    """Draw a recording, and save it if `out` is given, which ends in .png, .svg or .pdf.

    `entries` chooses which entries of x and w to show, counting from 1; by default the first four.
    """
    from matplotlib import style

    path = None if out is None else check_target(out, force, (".png", ".svg", ".pdf"))
    loaded = load_recording(recording)
    if not len(loaded.step):
        raise RecordingError("the recording holds no step, so there is nothing to plot")
    states = loaded.w.shape[2]
    if entries is None:
        entries = list(range(1, min(states, _SHOWN_ENTRIES) + 1))
        if states > len(entries):
            _log.info("showing %d of %d states: choose others with --entries", len(entries), states)
    if not entries or not all(1 <= entry <= states for entry in entries):
        raise RecordingError(f"entries is {entries}, but the states count from 1 to {states}")
    if max(np.nanmax(np.abs(each), initial=0) for each in (loaded.x, loaded.y, loaded.w)) > 1e200:
        raise RecordingError("the recording holds numbers above 1e200, which no axis can show")
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _draw(loaded, entries)
        if path is not None:
            # With no date in it, the same recording gives the same file.
            undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
            with replacing(path) as draft:
                figure.savefig(draft, metadata=undated.get(draft.suffix))
    return figure


def _draw(recording: Recording, entries: list[int]) -> "Figure":
    from matplotlib.figure import Figure

    shown = [entry - 1 for entry in entries]
    measured = shown if recording._states_visible else range(recording.y.shape[2])[: len(shown)]
    symbol = "x" if recording._states_visible else "y"
    shifted = not np.array_equal(recording._aligned, getattr(recording, symbol), equal_nan=True)
    title = ("States" if symbol == "x" else "Outputs") + ", less the formation's offset" * shifted
    columns = [
        (symbol, f"(a) {title}", recording._aligned, measured),
        ("w", "(b) Protocol states", recording.w, shown),
    ]
    figure = Figure(figsize=(7.0, 2.3 + 1.35 * len(shown)), layout="constrained")
    grid = figure.add_gridspec(len(shown) + 1, 2)
    for column, (letter, heading, values, indices) in enumerate(columns):
        edges = [row * len(shown) // len(indices) for row in range(len(indices) + 1)]
        for row, index in enumerate(indices):
            axes = figure.add_subplot(grid[edges[row] : edges[row + 1], column])
            _curves(axes, recording, values[:, :, index])
            axes.locator_params(axis="y", nbins=6, steps=[1, 2, 5, 10], min_n_ticks=3)
            axes.set_ylabel(f"${letter}_{{i,{index + 1}}}$")
            axes.set_title(heading if row == 0 else "", loc="left")
            axes.tick_params(labelbottom=row == len(indices) - 1)
        axes.set_xlabel("Time (s)", fontsize=9)
    _disagreement(figure.add_subplot(grid[-1, :]), recording, symbol)
    figure.align_ylabels()
    _mark_gaps(figure, recording)
    _legend(figure, recording)
    return figure


def _curves(axes: "Axes", recording: Recording, values: Array) -> None:
    count = len(recording.agents)
    time, values = _thin(recording.time, values, min(4000, max(400, _MOST_POINTS // count // 4)))
    for place, line in enumerate(values.T):
        if count <= len(_COLOURS):
            axes.plot(time, line, color=_COLOURS[place], linestyle=_DASHES[place], linewidth=1.1)
        else:
            alpha = max(0.08, min(0.8, 4 / math.sqrt(count)))
            axes.plot(time, line, color=_COLOURS[0], linewidth=0.5, alpha=alpha)


def _disagreement(axes: "Axes", recording: Recording, symbol: str) -> None:
    time, values = _thin(recording.time, recording.disagreement[:, None], 4000)
    if (values > 0).any():
        values = np.where(values > 0, values, np.nan)
        axes.set_yscale("log")
    axes.plot(time, values, color="black", linewidth=1.1)
    axes.set_title("(c) Disagreement", loc="left")
    axes.set_xlabel("Time (s)", fontsize=9)
    axes.set_ylabel(rf"$\mathrm{{max}}_i\,\Vert {symbol}_i - \bar{{{symbol}}}\Vert_\infty$")


def _mark_gaps(figure: "Figure", recording: Recording) -> None:
    time, h = recording.time, recording._plans.run.step
    lacking = np.asarray((recording._member & ~recording.recorded).any(axis=1))
    spans = [(time[first], (end - first) * h) for first, end in stretches(lacking)]
    for axes in figure.axes:
        axes.set_xlim(time[0], time[-1] + h)
        axes.locator_params(axis="x", steps=[1, 2, 5, 10])
        if spans:
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **_SHADE)


def _legend(figure: "Figure", recording: Recording) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = list(figure.axes[0].lines)
    labels = [f"Agent {name}" if name.isdigit() else name for name in recording.agents]
    if len(labels) > len(_COLOURS):
        handles = [Line2D([], [], color=_COLOURS[0], linewidth=0.8)]
        labels = [f"One line for each of {len(labels):,} agents"]
    if recording.gaps:
        handles.append(Patch(**_SHADE))
        labels.append("Gap in the data")
    labels = [label if len(label) <= 32 else f"{label[:20]}…{label[-11:]}" for label in labels]
    fitting = max(1, 120 // (max(map(len, labels)) + 9))
    columns = math.ceil(len(labels) / math.ceil(len(labels) / fitting))
    legend = figure.legend(
        handles, labels, loc="outside upper center", ncols=columns, columnspacing=1.3
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _thin(time: Array, values: Array, points: int) -> tuple[Array, Array]:
    """Keep the lowest and highest value of each of `points`/2 stretches, so that no peak is lost.

    A stretch with a gap in it becomes a gap.
    """
    if len(time) <= points:
        return time, values
    starts = np.linspace(0, len(time), points // 2, endpoint=False).astype(int)
    ends = np.append(starts[1:], len(time)) - 1
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    rising = values[ends] >= values[starts]
    pairs = np.stack([np.where(rising, low, high), np.where(rising, high, low)], axis=1)
    return np.column_stack([time[starts], time[ends]]).ravel(), pairs.reshape(-1, values.shape[1])
