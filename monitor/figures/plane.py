"""The agents' paths in the plane of two states, still or animated."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from h2sync.common.arrays import Array
from h2sync.wire.messages.links import REFERENCE

from ..files import replacing
from ..timeline import pairs
from .lines import guide_style
from .scene import Scene
from .style import shorten

_MOST_POINTS = 300_000
_MOST_LINKS = 2000
_CLOSEST = "#E5384F"
_FRAMES, _FRAME_MS, _LAST_FRAME_MS, _DPI = 100, 60, 1500, 100


class Plane:
    """Draws the second of `entries` against the first, or a single one against time."""

    def __init__(self, scene: Scene, axes: Axes, entries: list[int]) -> None:
        self._scene, self._axes = scene, axes
        views, t = scene.views, scene.trace.t
        values = views.values[:, :, entries]
        if views.reference is not None:
            values = np.concatenate([values, views.reference[:, None, entries]], axis=1)
        if len(entries) == 1:
            values = np.dstack([np.broadcast_to(t[:, None], values.shape[:2]), values])
        self._points, self._timed = values, len(entries) == 1
        self._stride = max(1, len(t) // min(4000, max(200, _MOST_POINTS // values.shape[1])))
        self._moving: list[Any] = []
        self._updates: list[Callable[[int], None]] = []
        self._draw_paths(entries)
        self._draw_agents()
        self._mark_closest()
        self._go_to(len(t) - 1)
        for axis, entry in zip((axes.yaxis, axes.xaxis), entries[::-1], strict=False):
            scene.label(axis, views.signal, entry)
        if self._timed:
            axes.set_xlabel("Time (s)")
            axes.locator_params(axis="x", steps=[1, 2, 5, 10])
            scene.mark_time([axes])
        elif self._alike(*entries):
            axes.set_aspect("equal", adjustable="datalim")

    def animate(self, figure: Figure, path: Path) -> None:
        """Write the run as a GIF, and leave the figure at its end."""
        t = self._scene.trace.t
        canvas: Any = FigureCanvasAgg(figure)
        clock = self._axes.set_title(f"t = {t[-1]:.1f} s", loc="left")
        digits = max(0, 2 - int(np.floor(np.log10(max(t[-1] - t[0], 1e-12)))))
        figure.set_dpi(_DPI)
        canvas.draw()
        # Only what moves is drawn again for each frame.
        for artist in self._moving:
            artist.set_visible(False)
        clock.set_alpha(0)
        engine = figure.get_layout_engine()
        figure.set_layout_engine("none")
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        clock.set_alpha(1)
        frames = []
        for row in np.unique(np.linspace(0, len(t) - 1, _FRAMES).round().astype(int)).tolist():
            canvas.restore_region(background)
            self._go_to(row)
            clock.set_text(f"t = {t[row]:.{digits}f} s")
            for artist in sorted([*self._moving, clock], key=lambda each: each.get_zorder()):
                artist.set_visible(True)
                self._axes.draw_artist(artist)
            pixels = np.asarray(canvas.buffer_rgba())
            frames.append(Image.fromarray(pixels).convert("RGB"))
        figure.set_layout_engine(engine)
        # With one palette for all frames nothing flickers, and only changes are stored.
        palette = frames[-1].quantize(255, Image.Quantize.MAXCOVERAGE)
        first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
        times = [_FRAME_MS] * len(rest) + [_LAST_FRAME_MS]
        with replacing(path) as draft:
            first.save(
                draft, save_all=True, append_images=rest, duration=times if rest else 0, loop=0
            )

    def _go_to(self, row: int) -> None:
        for update in self._updates:
            update(row)

    def _until(self, row: int) -> Array:
        """The paths up to that row, by agent, point and coordinate."""
        return self._points[[*range(0, row, self._stride), row]].swapaxes(0, 1)

    def _draw_paths(self, entries: list[int]) -> None:
        scene, axes, count = self._scene, self._axes, len(self._scene.trace.agents)
        line_styles = scene.line_styles(scene.views.deviations[:, :, entries])
        styles = dict(sorted(line_styles.styles.items()))
        self._styled = list(styles)
        plain = scene.run[1] if scene.run else scene.ink.grey(0.6)
        colours = [styles.get(place, {"color": plain})["color"] for place in range(count)]
        self._colours = to_rgba_array(colours)
        whole = self._until(len(self._points) - 1)
        if line_styles.banded:
            crowd = LineCollection(list(whole[:count]), color=plain, linewidth=0.4, alpha=0.35)
            self._moving.append(axes.add_collection(crowd))
            self._updates.append(lambda row: crowd.set_segments(list(self._until(row)[:count])))
            if scene.run is None:
                scene.legend.add(
                    f"All {count:,} agents", Line2D([], [], color=plain, linewidth=0.6)
                )
        styles |= {count: guide_style(scene.ink)} if len(whole) > count else {}
        lines = {place: axes.plot(*whole[place].T, **style)[0] for place, style in styles.items()}
        self._moving += lines.values()

        def extend(row: int) -> None:
            paths = self._until(row)
            for place, line in lines.items():
                line.set_data(*paths[place].T)

        self._updates.append(extend)

    def _draw_agents(self) -> None:
        scene, axes, points = self._scene, self._axes, self._points
        count, legend, ink = len(scene.trace.agents), scene.legend, scene.ink
        size = 26 if count <= 20 else 12 if count <= 200 else 4
        if not self._timed:
            few = self._styled
            starts = points[scene.trace.recorded.argmax(axis=0), range(count)][few]
            rims = self._colours[few]
            self._dots(starts, s=size, color=ink.grey(1), edgecolors=rims, linewidths=0.8, zorder=4)
        dots = self._dots(points[-1, :count], s=1.2 * size, c=self._colours, linewidths=0, zorder=5)
        links = LineCollection([], color=ink.grey(0.35), linewidth=0.6, zorder=3.5)
        self._moving += dots, axes.add_collection(links, autolim=False)
        self._updates.append(lambda row: dots.set_offsets(points[row, :count]))
        self._updates.append(lambda row: links.set_segments(self._links(row)))
        if points.shape[1] > count:
            star = self._dots(
                points[-1, count:], s=90, color=ink.grey(0), marker="*", linewidths=0, zorder=6
            )
            self._moving.append(star)
            self._updates.append(lambda row: star.set_offsets(points[row, count:]))
            legend.add("Reference", Line2D([], [], marker="*", markersize=7, **guide_style(ink)))
            steps = scene.trace.steps
            targets = [] if self._timed else [m for m in scene.marks if m.kind == "target"]
            ends = [mark.end for mark in targets if mark.end]
            if rows := [min(end, steps[-1]) - steps.start for end in ends if end <= steps.stop]:
                ring: dict[str, Any] = {"edgecolors": "#2E9E6B", "linewidths": 1.1, "zorder": 4}
                legend.add(
                    "Target", self._dots(points[rows, count], s=80, c="none", marker="D", **ring)
                )
        if not self._timed:
            dot: dict[str, Any] = {"color": ink.grey(0.35), "marker": "o", "markersize": 4.5}
            legend.add(
                "Start", Line2D([], [], linestyle="none", markerfacecolor=ink.grey(1), **dot)
            )
            legend.add("Agents and links", Line2D([], [], linewidth=0.6, **dot))

    def _mark_closest(self) -> None:
        """Ring the two agents where they came closest. An animation does so from then on."""
        trace = self._scene.trace
        if (closest := trace.closest) is None:
            return
        row = int(np.abs(trace.t - closest.t).argmin())
        ends = self._points[row, [trace.agents.index(name) for name in closest.agents]]
        look: dict[str, Any] = {"marker": "o", "markersize": 8, "markerfacecolor": "none"}
        (mark,) = self._axes.plot(*ends.T, color=_CLOSEST, linewidth=1.4, zorder=7, **look)
        self._moving.append(mark)
        self._updates.append(lambda now: mark.set_alpha(float(now >= row)))
        pair = " and ".join(shorten(name, 12) for name in closest.agents)
        label = f"Closest: {pair}, {closest.distance:.3g} apart at {closest.t:.4g} s"
        self._scene.legend.add(label, Line2D([], [], color=_CLOSEST, linewidth=1.4, **look))

    def _dots(self, points: Array, **look: Any) -> PathCollection:
        return self._axes.scatter(points[:, 0], points[:, 1], clip_on=not self._timed, **look)

    def _links(self, row: int) -> list[Array]:
        timeline, steps = self._scene.trace.timeline, self._scene.trace.steps
        change = timeline.changes[timeline.revisions_in(steps[row : row + 1])[0][0]]
        places = timeline.places | ({REFERENCE: -1} if timeline.run.course else {})
        linked = pairs(change) if len(change.edges) <= _MOST_LINKS and not self._timed else {}
        absent = {link for link, flags in self._scene.trace.traffic.absent.items() if flags[row]}
        heard = {link[:2] for link in change.links} - absent if absent and linked else set()
        there = [pair for pair in linked if pair not in absent or pair[::-1] in heard]
        return [self._points[row, [places[one], places[other]]] for one, other in there]

    def _alike(self, one: int, other: int) -> bool:
        """Whether the two look like coordinates of one space, so that a circle must stay round."""
        A = self._scene.trace.timeline.run.A
        if self._scene.views.signal == "x" and (A[one][other] or A[other][one]):
            return False
        width, height = np.fmax.reduce(self._points, (0, 1)) - np.fmin.reduce(self._points, (0, 1))
        return bool(0 < height < 4 * width and width < 8 * height)
