"""The views against time. Each draws one entry into each of the axes that it is given."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from h2sync.common.arrays import Array
from h2sync.common.trace import Flags
from h2sync.wire.messages.links import REFERENCE

from ..views import Gaps
from .lines import MOST_LINES, LineStyles, thin
from .scene import Scene
from .style import COLOURS, new_figure, shorten

_MOST_GUIDES = 12


def states(scene: Scene, panels: Sequence[Axes], entries: list[int]) -> LineStyles:
    """x − offset, with the reference."""
    views = scene.views
    line_styles = scene.line_styles(views.deviations[:, :, entries])
    for axes, entry in zip(panels, entries, strict=True):
        line_styles.draw(axes, scene.trace.t, views.aligned[:, :, entry])
        if views.reference is not None:
            scene.guide(axes, views.reference[:, [entry]], "Reference")
        shifted = views.offsets[:, :, entry].any()
        scene.label(axes.yaxis, views.signal, entry, "{} − offset" if shifted else "{}")
    return line_styles


def errors(scene: Scene, panels: Sequence[Axes], entries: list[int]) -> None:
    """The goal's error. Without one, x − offset less the reference's, the leader's or the mean."""
    views, s = scene.views, scene.views.signal
    line_styles = scene.line_styles(views.errors[:, :, entries], leaders=not views.has_goal)
    for axes, entry in zip(panels, entries, strict=True):
        line_styles.draw(axes, scene.trace.t, views.errors[:, :, entry])
        if views.has_goal:
            axes.set_ylabel("error" if views.errors.shape[2] == 1 else f"error {entry + 1}")
            continue
        if views.reference is not None:
            scene.guide(axes, np.zeros((len(scene.trace.t), 1)), "Reference")
        scene.label(
            axes.yaxis, s, entry, "error in {}", f"{s}_{{i,{entry + 1}}}\\ \\mathrm{{error}}"
        )


def gaps(
    scene: Scene, panels: Sequence[Axes], entries: list[int], below: Axes | None = None
) -> None:
    """The difference along each link, with the wanted one dashed. `below` takes the `alongside`."""
    found = [scene.views.gaps(entry) for entry in entries]
    if not found[0].pairs:
        return
    labels = [" − ".join(_end(scene, name) for name in pair) for pair in found[0].pairs]
    straying = np.dstack([each.actual - each.wanted for each in found])
    line_styles = LineStyles(
        labels, "links", straying, scene.legend, scene.ink, run=scene.run, dashes=False
    )
    for axes, entry, each in zip(panels, entries, found, strict=True):
        apart = np.zeros(len(labels), dtype=bool)
        if below is not None:
            apart = alongside(each)
            line_styles.draw(below, scene.trace.t, each.actual, apart)
            scene.guide(below, np.zeros((len(scene.trace.t), 1)), "Wanted")
            below.set_ylabel("to the\nreference")
        line_styles.draw(axes, scene.trace.t, each.actual, ~apart)
        wanted = _distinct(each.wanted[:, ~apart])
        if wanted.shape[1] > _MOST_GUIDES:
            wanted = _distinct(
                each.wanted[:, [p for p in sorted(line_styles.styles) if not apart[p]]]
            )
        scene.guide(axes, wanted, "Wanted")
        s, k = scene.views.signal, entry + 1
        scene.label(axes.yaxis, s, entry, "gap in {}", f"{s}_{{j,{k}}} - {s}_{{i,{k}}}")


def alongside(found: Gaps) -> Flags:
    """The links of agents that are to stay at the reference, if all the others keep a distance.

    In one panel, the gap of zero would flatten the others.
    """
    none = ~np.nan_to_num(found.wanted).any(axis=0)
    pins = np.array([ahead == REFERENCE for ahead, _ in found.pairs], dtype=bool)
    alone = len(pins) <= MOST_LINES and not none.all() and not (none & ~pins).any()
    return np.asarray(none & alone)


def gaps_in_two(scene: Scene, entry: int) -> Figure:
    """The gaps of one entry, with a low panel for those that are `alongside` the reference."""
    figure = new_figure(3.9)
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    gaps(scene, [above], [entry], below)
    below.set_xlabel("Time (s)")
    return figure


def inputs(scene: Scene, panels: Sequence[Axes], entries: list[int]) -> None:
    """u as the plants got it."""
    u = scene.trace.u
    line_styles = scene.line_styles(u[:, :, entries])
    for axes, entry in zip(panels, entries, strict=True):
        line_styles.draw(axes, scene.trace.t, u[:, :, entry])
        scene.label(axes.yaxis, "u", entry)


def stack(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with that many panels above each other."""
    figure = new_figure(1.3 + 1.45 * count + 0.45 * (count == 1))
    return figure, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])


def overview(scene: Scene, entries: list[int]) -> Figure:
    """The states, beside them the controllers' states, and below them the disagreement."""
    trace, views = scene.trace, scene.views
    # The H2 controller's w begins with an entry for each state. Any other has its own.
    n, width = trace.timeline.sizes[:2]
    paired = not trace.timeline.with_laws and trace.w.shape[2] == width and views.signal == "x"
    inner = entries if paired else list(range(trace.w.shape[2]))[: max(len(entries), min(n, 4))]
    rows = max(len(entries), len(inner))
    figure = new_figure(2.3 + 1.35 * rows)
    grid = figure.add_gridspec(rows + 1, 2 if inner else 1)
    columns = []
    for column, count in enumerate((len(entries), len(inner))):
        edges = [row * rows // max(1, count) for row in range(count + 1)]
        cells = (grid[edges[row] : edges[row + 1], column] for row in range(count))
        columns.append([figure.add_subplot(cell) for cell in cells])
    line_styles = states(scene, columns[0], entries)
    for axes, entry in zip(columns[1], inner, strict=True):
        line_styles.draw(axes, trace.t, trace.w[:, :, entry])
        scene.label(axes.yaxis, "w", entry)
    title = "States" if views.signal == "x" else "Outputs"
    title += ", less the formation's offset" * bool(views.offsets.any())
    for letter, panels, heading in zip("ab", columns, (title, "Controller states"), strict=True):
        for axes in panels:
            axes.set_title(f"({letter}) {heading}" if axes is panels[0] else "")
            axes.tick_params(labelbottom=axes is panels[-1])
            axes.set_xlabel("Time (s)" if axes is panels[-1] else "")
            axes.locator_params(axis="y", nbins=6, steps=[1, 2, 5, 10], min_n_ticks=3)
    _distances(scene, figure.add_subplot(grid[-1, :]), "c" if inner else "b")
    return figure


def _distances(scene: Scene, axes: Axes, letter: str) -> None:
    views, s = scene.views, scene.views.signal
    curves = {f"of {s} from the mean": views.disagreement}
    if not views.has_goal and (views.reference is not None or views.leader is not None):
        led_by = "leader" if views.reference is None else "reference"
        curves[f"of y from the {led_by}"] = views.tracking_error
    time, values = thin(scene.trace.t, np.column_stack([*curves.values()]))
    if (above := values[values > 0]).size:
        values = np.where(values > 0, values, np.nan)
        axes.set_yscale("log")
        if above.max() < 10 * above.min():
            # Within a decade, 0.3 reads better than 3 × 10⁻¹.
            axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_locator(NullLocator())
    for label, line, colour in zip(curves, values.T, ("black", COLOURS[1]), strict=False):
        axes.plot(time, line, color=colour, linewidth=1.1, label=label)
    axes.set_title(f"({letter}) " + ("The goal's error" if views.has_goal else "Disagreement"))
    axes.set_xlabel("Time (s)")
    if views.has_goal:
        axes.set_ylabel(r"$\mathrm{max}_i\,\Vert e_i\Vert_\infty$")
    elif len(curves) > 1:
        axes.set_ylabel("largest distance")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    else:
        axes.set_ylabel(rf"$\mathrm{{max}}_i\,\Vert {s}_i - \bar{{{s}}}\Vert_\infty$")


def _end(scene: Scene, name: str) -> str:
    if name == REFERENCE and scene.views.reference is not None:
        return "Reference"
    return shorten(name, 16) + " (leader)" * (name in scene.views.leaders)


def _distinct(curves: Array) -> Array:
    """Each curve once, since dashed lines on top of each other would look solid."""
    scale = np.fmax.reduce(np.abs(curves), axis=None, initial=1e-300)
    rounded = np.nan_to_num(np.round(curves / scale, 6) + 0.0, nan=2.0)
    firsts = {column.tobytes(): place for place, column in enumerate(rounded.T)}
    return curves[:, sorted(firsts.values())]
