"""A design as a figure: its graph, its cost against step, delay and loss, and its responses."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from h2sync.common.wording import counted
from h2sync.design import Graph
from h2sync.design.curves import Curve, Response

from ..files import PathLike, check_target
from ..layout import layout
from .lines import Legend, guide_style
from .style import COLOURS, Ink, new_figure, set_names, shorten, styled

_MOST_NAMED, _MOST_ARROWS, _MOST_DRAWN = 24, 300, 20_000
_AXIS = {"step": "Step (s)", "delay": "Delay (steps)", "loss": "Samples lost"}
_UNSTABLE: dict[str, Any] = {"color": "#D1495B", "alpha": 0.16, "linewidth": 0}
_FLOOR: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": (0, (1, 1.5))}


def plot_design(
    graph: Graph,
    curves: Sequence[Curve],
    *,
    cost: float | None,
    floor: float | None,
    responses: Sequence[Response] = (),
    out: PathLike | None = None,
    force: bool = False,
) -> Figure:
    """Draw the graph and the curves, with J and the floor beside each."""
    path = None if out is None else check_target(out, force, (".png", ".svg", ".pdf"))
    with styled():
        rows = 1 + (len(curves) + len(responses)) // 2
        figure, legend = new_figure(2.7 * rows), Legend()
        first, *others = figure.subplots(rows, 2).ravel()
        _draw_graph(first, graph)
        for letter, axes, curve in zip("bcd", others, curves, strict=False):
            axes.set_title(f"({letter}) Cost against {curve.name}")
            _draw_curve(axes, curve, cost, floor, legend)
        for place, response in enumerate(responses, len(curves)):
            _draw_response(others[place], "bcdef"[place], response)
        for axes in others[len(curves) + len(responses) :]:
            axes.remove()
        legend.above(figure)
        figure.deliver(path)
    return figure


def _draw_curve(
    axes: Axes, curve: Curve, cost: float | None, floor: float | None, legend: Legend
) -> None:
    values, costs = np.asarray(curve.values, float), np.asarray(curve.costs, float)
    stable = np.isfinite(costs)
    if not stable.any():
        _say(axes, curve.note or "No value in this range is stable.")
        return
    marker = "o" if curve.name == "delay" and len(values) > values.max() else ""
    shown = np.where(stable, costs, np.nan)
    line = axes.plot(values, shown, color=COLOURS[0], linewidth=1.3, marker=marker, markersize=2.5)
    legend.add("Sampled cost", line[0])
    for label, level, look in (
        ("J, in continuous time", cost, guide_style(Ink())),
        ("Floor", floor, _FLOOR),
    ):
        if level is not None:
            legend.add(label, axes.axhline(level, **look))
    here = None
    if curve.chosen is not None and values[stable][0] <= curve.chosen <= values[stable][-1]:
        here = np.interp(curve.chosen, values[stable], costs[stable])
        dot: dict[str, Any] = {"color": COLOURS[1], "markersize": 5, "clip_on": False, "zorder": 4}
        axes.plot(curve.chosen, here, "o", **dot)
        legend.add("This design", Line2D([], [], linestyle="none", marker="o", color=COLOURS[1]))
    end = float(values.max())
    if curve.margin is not None:
        # A delay is a whole number, and the margin itself is still stable.
        edge = curve.margin + 0.5 * (curve.name == "delay")
        end = min(1.12 * edge, 1.0) if curve.name == "loss" else 1.12 * edge
        legend.add("Unstable", axes.axvspan(edge, end, **_UNSTABLE))
        axes.set_title(f"stable up to {_amount(curve.name, curve.margin)}", loc="right", size=8.5)
    elif stable.all():
        axes.set_title("stable over this range", loc="right", size=8.5)
    axes.set(xlim=(0, end or 1), xlabel=_AXIS[curve.name], ylabel="Cost")
    lowest = min(level for level in (costs[stable].min(), cost, floor) if level is not None)
    if costs[stable].max() > 4 * lowest > 0:
        axes.set_yscale("log")
        top = max(30 * costs[stable].min(), 2 * (here or 0))
        axes.set_ylim(0.85 * lowest, min(1.3 * costs[stable].max(), top))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=curve.name == "delay"))
    if curve.name == "loss":
        axes.xaxis.set_major_formatter(PercentFormatter(1))


def _draw_response(axes: Axes, letter: str, response: Response) -> None:
    """The band round the peak: far below it every gain is flat, and far above it is tiny."""
    string = response.name == "string gain"
    frequencies, gains = response.frequencies, response.gains
    moving = np.flatnonzero(np.abs(gains - gains[0]) > 0.01 * response.peak)
    shown = frequencies >= (frequencies[moving[0]] / 10 if moving.size else 0)
    axes.plot(frequencies[shown], gains[shown], color=COLOURS[0], linewidth=1.3)
    axes.set_title(f"({letter}) {'Gain along the string' if string else 'Frequency response'}")
    axes.set_title(f"{response.name} {response.peak:.5g}", loc="right", size=8.5)
    axes.set(xscale="log", xlabel="Frequency (rad/s)", xlim=frequencies[shown][[0, -1]])
    if string:
        axes.axhline(1, **_FLOOR)
        axes.set(ylabel="Largest ratio of amplitudes", ylim=(0, 1.1 * max(response.peak, 1)))
    elif response.peak > 0:
        lowest = max(0.8 * gains[shown].min(), 1e-3 * response.peak)
        axes.set(ylabel="Gain from d to error", yscale="log", ylim=(lowest, 1.5 * response.peak))


def _amount(name: str, value: float) -> str:
    if name == "delay":
        return counted(int(value), "step")
    return f"{value:.3g} s" if name == "step" else f"{100 * value:.3g}%"


def _draw_graph(axes: Axes, graph: Graph) -> None:
    names = [*graph.agents, *["reference"] * bool(graph.pinned)]
    axes.set_title(f"(a) Graph of {counted(len(graph.agents), 'agent')}")
    if len(names) > _MOST_DRAWN or len(graph.edges) > 5 * _MOST_DRAWN:
        _say(axes, "The graph is too large to draw.")
        return
    places = {name: place for place, name in enumerate(graph.agents)}
    links = {(places[sender], places[receiver]) for sender, receiver, _ in graph.links}
    links |= {(len(places), places[agent]) for agent, _ in graph.pinned}
    one_way = sorted(link for link in links if link[::-1] not in links)
    both_ways = sorted(link for link in links if link[::-1] in links and link[0] < link[1])
    points = np.array(layout(len(names), (*both_ways, *one_way))) * [1, -1]
    head = len(places) if graph.pinned else places.get(graph.leader or "")
    if head is not None and points[head, 0] > 0:
        points[:, 0] *= -1
    named = len(names) <= _MOST_NAMED
    diameter = min(15, 110 / len(names) ** 0.8) if named else max(1.0, 32 / len(names) ** 0.5)
    look: dict[str, Any] = {"color": "0.4", "linewidth": 0.8 if named else 0.4, "zorder": 1}
    arrows = one_way if len(one_way) <= _MOST_ARROWS else []
    lines = both_ways if arrows else both_ways + one_way
    axes.add_collection(LineCollection([points[list(link)] for link in lines], **look))
    for sender, receiver in arrows:
        gap, size = diameter / 2, min(8, 2 + diameter / 2)
        tip: dict[str, Any] = {"arrowstyle": "-|>", "shrinkA": gap, "shrinkB": gap}
        tip["mutation_scale"] = size
        axes.add_patch(FancyArrowPatch(points[sender], points[receiver], **tip, **look))
    colours = ["black" if place == head else COLOURS[0] for place in range(len(names))]
    sizes = [max(diameter, 5 * (place == head)) ** 2 for place in range(len(names))]
    axes.scatter(points[:, 0], points[:, 1], sizes, colours, linewidths=0, zorder=2, clip_on=False)
    texts, short = [], all(len(name) <= 2 for name in graph.agents)
    for place, (name, (x, y)) in enumerate(zip(names, points.tolist(), strict=True)):
        inside = named and short and place < len(places)
        if inside:
            centred: dict[str, Any] = {"ha": "center", "va": "center_baseline", "color": "white"}
            texts.append(axes.text(x, y, name, size=min(8, 0.7 * diameter), **centred))
        role = "leader" if place == head and not graph.pinned else ""
        own = shorten(name, 14) if not inside and (named or place == head) else ""
        if words := f"{own} ({role})" if own and role else own or role:
            # In a row, neighbours' names take turns above and below.
            side = 1 if y > 0.1 or (y > -0.1 and place % 2) else -1
            beside: dict[str, Any] = {"ha": "center", "va": "bottom" if side > 0 else "top"}
            shift = 0, side * (diameter / 2 + 2)
            at = x, y
            texts.append(
                axes.annotate(words, at, shift, textcoords="offset points", size=8, **beside)
            )
    set_names(texts)
    axes.update_datalim(1.2 * points)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def _say(axes: Axes, text: str) -> None:
    middle: dict[str, Any] = {"ha": "center", "va": "center", "transform": axes.transAxes}
    set_names([axes.text(0.5, 0.5, textwrap.fill(text, 48), color="0.35", **middle)])
    axes.set_axis_off()
