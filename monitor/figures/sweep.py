"""A sweep as a figure: the runs' cost per second, with its spread, beside the certificate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation

from h2sync.common.errors import RecordingError
from h2sync.common.html import cell
from h2sync.common.values import is_real
from h2sync.common.wording import brief, suggest

from ..files import PathLike, check_target
from .lines import Legend
from .style import COLOURS, keep_as_text, new_figure, shorten, styled

SUFFIXES = (".png", ".svg", ".pdf")
_MARKERS = "os^vPh<>"
_MOST_NAMED, _MOST_DOTS, _MOST_TICKS = 16, 100, 11
_AXES = {"links.loss": "Samples lost", "run.delay": "Delay (steps)", "run.step": "Step (s)"}
_CERTIFIED: dict[str, Any] = {
    "linestyle": (0, (3, 1.5)),
    "linewidth": 0.9,
    "marker": "d",
    "markersize": 4.5,
    "markerfacecolor": "white",
    "markeredgewidth": 0.8,
    "zorder": 2.9,
}
_FAILED: dict[str, Any] = {"linestyle": "none", "marker": "x", "markersize": 5}
_RUN: dict[str, Any] = {"linestyle": "none", "marker": ".", "ms": 4.5, "alpha": 0.45, "mew": 0}


@dataclass(frozen=True)
class Point:
    """One combination: the index and the value for each key, and what its runs gave."""

    case: tuple[int, ...]
    values: tuple[Any, ...]
    costs: Sequence[float]
    certified: float | None
    failed: int


def plot_sweep(
    keys: Sequence[str],
    points: Sequence[Point],
    *,
    against: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
) -> Figure:
    """Draw the cost against one key, with a curve for each combination of the others."""
    path = None if out is None else check_target(out, force, SUFFIXES)
    if against is not None and against not in keys:
        hint = suggest(against, keys) if keys else "no key was"
        raise RecordingError(f"{brief(against)} was not varied: {hint}")
    if not keys:
        keys, points = [""], [Point((0,), ("",), p.costs, p.certified, p.failed) for p in points]
    axis = keys.index(against) if against else _best_axis(len(keys), points)
    curves: dict[tuple[int, ...], list[Point]] = {}
    for point in points:
        curves.setdefault(point.case[:axis] + point.case[axis + 1 :], []).append(point)
    named = [i for i in range(len(keys)) if i != axis and len({p.case[i] for p in points}) > 1]
    with styled():
        figure, legend = new_figure(3.6), Legend()
        axes = figure.subplots()
        scale = _Scale(axes, keys[axis], {p.case[axis]: p.values[axis] for p in points})
        for number, curve in enumerate(curves.values()):
            colour, marker = _colour(number, len(curves)), _MARKERS[number % len(_MARKERS)]
            curve.sort(key=lambda point: scale.places[point.case[axis]])
            x = scale.beside([point.case[axis] for point in curve], number, len(curves))
            _draw_curve(axes, x, curve, colour, marker, joined=scale.numeric)
            if len(curves) > 1 and _is_named(number, len(curves)):
                handle = Line2D([], [], color=colour, marker=marker, markersize=4)
                legend.add(_label(keys, curve[0], named), handle, number)
        _explain(legend, points, "0.25" if len(curves) > 1 else COLOURS[0])
        _scale_costs(axes, points)
        legend.above(figure)
        figure.deliver(path)
    return figure


class _Scale:
    """The horizontal axis: the key's numbers, or else its values side by side."""

    def __init__(self, axes: Axes, key: str, values: dict[int, Any]) -> None:
        self.numeric = bool(values) and all(map(is_real, values.values()))
        self.places = {i: float(each if self.numeric else i) for i, each in values.items()}
        ticks = np.unique(list(self.places.values()))
        self._log = self.numeric and len(ticks) > 2 and 0 < 30 * ticks[0] <= ticks[-1]
        self._log = self._log and np.diff(ticks).max() > 3 * np.diff(ticks).min()
        even = np.log(ticks) if self._log else ticks
        self._gap = float(np.diff(even).min()) if len(ticks) > 1 else 1.0
        self._span = float(np.ptp(even)) if len(ticks) > 1 else 1.0
        keep_as_text([axes.set_xlabel(_AXES.get(key, key))])
        if self._log:
            axes.set_xscale("log")
        if not self.numeric:
            names = [shorten(cell(values[i]), 28) for i in sorted(values)]
            slant: dict[str, Any] = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"}
            crowded = len(names) * max(map(len, names), default=0) > 100
            axes.set_xticks(ticks, names, **(slant if crowded else {}))
            axes.set_xlim(-0.5, max(values, default=0) + 0.5)
            keep_as_text(axes.get_xticklabels())
            return
        if len(ticks) <= _MOST_TICKS and self._gap > self._span / 16:
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        elif not self._log:
            whole = all(tick.is_integer() for tick in ticks)
            axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10], integer=whole))
        if key == "links.loss" and not self._log:
            axes.xaxis.set_major_formatter(lambda loss, _: f"{100 * loss:.6g}%")

    def beside(self, indices: list[int], number: int, count: int) -> Any:
        """The places for one of `count` curves, moved a little so that their bars do not hide."""
        step = min(0.4 * self._gap / count, 0.022 * self._span if self.numeric else 0.15)
        shift, x = step * (number - (count - 1) / 2), np.array([self.places[i] for i in indices])
        return x * np.exp(shift) if self._log else x + shift


def _best_axis(count: int, points: Sequence[Point]) -> int:
    def rank(axis: int) -> tuple[bool, bool]:
        varied = len({point.case[axis] for point in points}) > 1
        return varied, all(is_real(point.values[axis]) for point in points)

    return max(range(count), key=rank)


def _draw_curve(
    axes: Axes, x: Any, curve: Sequence[Point], colour: Any, marker: str, *, joined: bool
) -> None:
    means = [np.mean(point.costs) if point.costs else np.nan for point in curve]
    spreads = [np.std(point.costs, ddof=1) if len(point.costs) > 1 else np.nan for point in curve]
    aside = axes.transData + ScaledTranslation(4 / 72, 0, axes.figure.dpi_scale_trans)
    for place, point in zip(x, curve, strict=True):
        if len(costs := point.costs[:_MOST_DOTS]) > 1:
            axes.plot([place] * len(costs), costs, color=colour, transform=aside, **_RUN)
            axes.update_datalim([(place, min(costs)), (place, max(costs))])
        if point.failed:
            top = axes.get_xaxis_transform()
            axes.plot(place, 1, color=colour, transform=top, clip_on=False, **_FAILED)
    line: dict[str, Any] = {"color": colour} | ({} if joined else {"linestyle": "none"})
    bars: dict[str, Any] = {"elinewidth": 0.8, "capsize": 2.5, "markersize": 4, "linewidth": 1.3}
    axes.errorbar(x, np.array(means), np.array(spreads), marker=marker, zorder=3, **bars, **line)
    certified = [np.nan if point.certified is None else point.certified for point in curve]
    axes.plot(x, certified, **_CERTIFIED | line)


def _explain(legend: Legend, points: Sequence[Point], colour: str) -> None:
    several = any(len(point.costs) > 1 for point in points)
    if any(point.costs for point in points):
        mean = Line2D([], [], color=colour, marker="o", markersize=4, linewidth=1.3)
        legend.add("Mean ± standard deviation" if several else "Run", mean)
    if several:
        legend.add("One seed", Line2D([], [], color=colour, **_RUN))
    if any(point.certified is not None for point in points):
        legend.add("Certificate", Line2D([], [], color=colour, **_CERTIFIED))
    if any(point.failed for point in points):
        legend.add("Runs failed", Line2D([], [], color=colour, **_FAILED))


def _scale_costs(axes: Axes, points: Sequence[Point]) -> None:
    axes.set_ylabel("Cost per second")
    levels = [cost for point in points for cost in (*point.costs, point.certified) if cost]
    if levels and max(levels) > 30 * min(levels):
        axes.set_yscale("log")
        axes.set_ylim(min(levels) / 1.5, 1.5 * max(levels))
        if max(levels) < 1e4 and min(levels) > 1:
            axes.yaxis.set_major_formatter(LogFormatter())


def _label(keys: Sequence[str], point: Point, named: Sequence[int]) -> str:
    def part(key: str, value: object) -> str:
        name = key.rpartition(".")[2]
        plain = name == "controller" and isinstance(value, str)
        return shorten(cell(value)) if plain else f"{name} = {shorten(cell(value))}"

    return ", ".join(part(keys[index], point.values[index]) for index in named)


def _colour(number: int, count: int) -> Any:
    if count <= len(COLOURS):
        return COLOURS[number]
    return matplotlib.colormaps["viridis"](0.9 * number / (count - 1))


def _is_named(number: int, count: int) -> bool:
    """Of many curves, whose colours run in order, the legend names some along the way."""
    return count <= _MOST_NAMED or number in np.linspace(0, count - 1, 8).round()
