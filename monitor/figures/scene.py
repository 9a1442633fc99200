"""What every view of one run needs: its numbers, its labels, and the marks on its time axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from h2sync.common.arrays import Array

from ..timeline import marks, stretches
from ..trace import RunRecord
from .lines import Legend, LineStyles, guide_style, thin
from .style import Ink, agent_label, set_names, shorten

_SPANS = {
    "target": ("Move to a target", "#2E9E6B"),
    "formation": ("Change of formation", "#3F7FCC"),
    "outage": ("Outage", "#D1495B"),
}
_MOST_RULES = 12
_ROUNDING = 1e-13


class Scene:
    """One run while it is drawn. `run` is its label and colour, where runs are compared."""

    def __init__(self, trace: RunRecord, run: tuple[str, str] | None, ink: Ink) -> None:
        self.ink = ink
        self.trace = trace
        self.views = trace.views()
        self.run = run
        self.legend = Legend()
        self.marks = marks(trace.timeline, trace.steps, trace.disturbed)
        self._names: list[Any] = []

    def line_styles(self, errors: Array, *, leaders: bool = True) -> LineStyles:
        """A line style for each agent, or of very many, for those with the largest `errors`.

        Without `leaders`, those have no curve, and so no entry in the legend.
        """
        places = [self.trace.agents.index(name) for name in self.views.leaders]
        labels = [agent_label(name) for name in self.trace.agents]
        return LineStyles(
            labels,
            "agents",
            errors,
            self.legend,
            self.ink,
            leaders=places,
            led=leaders,
            run=self.run,
        )

    def guide(self, axes: Axes, values: Array, label: str) -> None:
        """Draw what the curves should follow, which goes by step and curve."""
        self.legend.add(label, axes.plot(*thin(self.trace.t, values), **guide_style(self.ink))[0])

    def label(self, axis: Any, signal: str, entry: int, words: str = "{}", math: str = "") -> None:
        """Label an axis with an entry's name in `words`, or where it has none, with `math`."""
        if self.trace.names.given(signal):
            self.write(axis, words.format(shorten(self.trace.names.entries(signal)[entry], 24)))
        else:
            axis.set_label_text(f"${math or f'{signal}_{{i,{entry + 1}}}'}$")

    def write(self, axis: Any, text: str) -> None:
        """Label an axis with words that hold a user's name."""
        self._names.append(axis.set_label_text(text))

    def mark_time(self, panels: Sequence[Axes]) -> None:
        """Give these axes the run's span, and mark on it what was done to the run."""
        self._flatten_rounding(panels)
        trace, h = self.trace, self.trace.timeline.run.step
        first, end = trace.steps.start, trace.steps.stop
        lacking = np.asarray(trace.gaps.any(axis=1))
        blanks = [((first + start) * h, (stop - start) * h) for start, stop in stretches(lacking)]
        spans: dict[str, list[tuple[float, float]]] = {kind: [] for kind in _SPANS}
        for kind, start, stop in self.marks:
            if kind in spans:
                _join(spans[kind], max(start, first) * h, min(stop or end, end) * h)
        struck = [mark for mark in self.marks if mark.kind == "disturbance"]
        onsets = sorted({mark.first * h for mark in struck if mark.first >= first})
        lasting: list[tuple[float, float]] = []
        for _, start, stop in struck:
            span = max(start, first), min(end if stop is None else stop, end)
            # A bar for noise that never ends would hide those of the others.
            if span != (first, end):
                _join(lasting, span[0] * h, span[1] * h)
        no_data: dict[str, Any] = {"color": self.ink.grey(0.88), "linewidth": 0.6, "zorder": 0}
        for axes in panels:
            drawn = vars(axes).setdefault("_h2sync_span", [first * h, end * h])
            drawn[:] = min(drawn[0], first * h), max(drawn[1], end * h)
            limits = axes.get_ylim()
            if blanks:
                axes.broken_barh(blanks, (0, 1), transform=axes.get_xaxis_transform(), **no_data)
                self.legend.add("Gap in the data", Patch(**no_data))
            for found, look in zip(spans.values(), _SPANS.values(), strict=True):
                self._shade(axes, found, *look)
            if onsets or lasting:
                self._flag(axes, onsets, lasting)
            axes.set_ylim(limits, auto=None)
            axes.set_xlim(*drawn)

    def finish(self) -> None:
        """Choose fonts that have the letters of the users' names."""
        set_names(self._names)

    def _flatten_rounding(self, panels: Sequence[Axes]) -> None:
        """Widen axes whose curves vary by rounding alone, which would pass for a signal."""
        size = float(np.fmax.reduce(np.abs(self.views.values), axis=None, initial=0))
        for axes in panels:
            low, high = axes.dataLim.intervaly
            if axes.get_yscale() == "linear" and 0 < high - low < _ROUNDING * size:
                room = max(0.05 * abs(low), 1000 * _ROUNDING * size)
                axes.update_datalim([(0, low - room), (0, high + room)], updatex=False)
                axes.autoscale_view()

    def _shade(self, axes: Axes, spans: list[tuple[float, float]], label: str, colour: str) -> None:
        if not spans:
            return
        self.legend.add(label, Patch(color=colour, alpha=0.25, linewidth=0))
        if _first_time(axes, label, spans):
            boxes = [(start, stop - start) for start, stop in spans]
            look: dict[str, Any] = {
                "color": colour,
                "alpha": 0.25 if self.ink.dark else 0.13,
                "linewidth": 0,
                "zorder": 0,
            }
            axes.broken_barh(boxes, (0, 1), transform=axes.get_xaxis_transform(), **look)

    def _flag(self, axes: Axes, onsets: list[float], lasting: list[tuple[float, float]]) -> None:
        """A triangle on the axis where a disturbance begins, and a bar while any lasts."""
        strong, faint = self.ink.grey(0.15), self.ink.grey(0.45)
        onset: dict[str, Any] = {"marker": "^", "color": strong}
        self.legend.add("Disturbance", Line2D([], [], linestyle="none", markersize=6, **onset))
        if not _first_time(axes, "Disturbance", [*onsets, *lasting]):
            return
        on_axis: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        starts, stops = np.reshape(lasting, (-1, 2)).T
        axes.hlines([0] * len(starts), starts, stops, strong, linewidth=1.8, zorder=4, **on_axis)
        axes.scatter(onsets, [0] * len(onsets), s=44, linewidth=0, zorder=4, **onset, **on_axis)
        if len(onsets) <= _MOST_RULES:
            axes.vlines(onsets, 0, 1, faint, ":", linewidth=0.6, zorder=1, **on_axis)


def _join(spans: list[tuple[float, float]], start: float, stop: float) -> None:
    """Add a span that begins no earlier than the others."""
    if spans and start <= spans[-1][1]:
        spans[-1] = spans[-1][0], max(stop, spans[-1][1])
    else:
        spans.append((start, stop))


def _first_time(axes: Axes, label: str, where: list[Any]) -> bool:
    """Runs that are compared share their marks, which must not get darker with each."""
    drawn = vars(axes).setdefault("_h2sync_marks", [])
    if (label, where) in drawn:
        return False
    drawn.append((label, where))
    return True
