"""What a sweep returns."""

import csv
import itertools
import json
import math
import os
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from h2sync.common import html
from h2sync.common.errors import RecordingError, ScenarioError
from h2sync.common.wording import brief, counted, suggest
from h2sync.monitor.files import check_target, replacing

from .columns import CERTIFIED, FIGURES
from .grid import SEED, Case, as_label

if TYPE_CHECKING:
    import pandas

_COST = "cost_per_second"
_MOST_ERRORS = 5


@dataclass(frozen=True)
class Sweep:
    """The runs of a sweep, in the order of the values and then of the seeds.

    Attributes
    ----------
    keys : tuple of str
        The varied keys.
    rows : list of dict
        One for each run: the varied keys, ``run.seed``, ``sampled_cost``, ``run_cost``,
        ``disagreement``, ``error``, ``step``, ``stable`` and the metrics. A figure that a run does
        not have is None.
    interrupted : bool
        Whether Ctrl-C has left out some rows.
    warnings : list of str
        Those of all runs, each once.
    caveats : list of str
        Why the runs' costs need not agree with the certificate's.
    metrics : tuple of str
        The names of the columns that were added.

    Examples
    --------
    >>> import h2sync
    >>> found = h2sync.sweep(h2sync.demo(), {"run.delay": [0, 2]}, processes=1)
    >>> found.keys, found.rows[1]["run.delay"], found.rows[1]["error"]
    (('run.delay',), 2, None)
    """

    keys: tuple[str, ...]
    rows: list[dict[str, Any]] = field(repr=False)
    interrupted: bool = False
    warnings: list[str] = field(default_factory=list, repr=False)
    caveats: list[str] = field(default_factory=list, repr=False)
    _runs: list[tuple[tuple[int, ...], float | None]] = field(default_factory=list, repr=False)
    """For each row, its combination and its run_cost per second."""

    metrics: tuple[str, ...] = field(default=(), repr=False)

    def summary(self) -> list[dict[str, Any]]:
        """One row for each combination, over its seeds.

        Each has the varied keys, ``runs``, ``failed``, ``sampled_cost``, ``step`` and ``stable``.
        Of the runs that did not fail it has ``cost_per_second``, the mean of run_cost per second;
        ``spread``, its standard deviation; the largest ``disagreement``; and each metric's mean.
        Beside each mean, ``NAME_interval`` holds the ends of its 95% confidence interval, by
        Student's t. A mean is None if one of those runs lacks the figure.
        """
        found = []
        for each in self._combinations():
            ended = [row["disagreement"] for row in each.rows if row["disagreement"] is not None]
            costs = each.values(_COST)
            row = {key: each.rows[0][key] for key in self.keys} | {
                "runs": sum(row[SEED] is not None for row in each.rows),
                "failed": each.failed,
                "sampled_cost": each.certified("sampled_cost"),
                _COST: _mean(costs),
                "spread": statistics.stdev(costs) if len(costs) > 1 else None,
                "disagreement": max(ended, default=None),
                f"{_COST}_interval": _interval(costs),
                "step": each.certified("step"),
                "stable": each.certified("stable"),
            }
            for name in self.metrics:
                if name in CERTIFIED:
                    row[name] = each.certified(name)
                else:
                    values = each.values(name)
                    row |= {name: _mean(values), f"{name}_interval": _interval(values)}
            found.append(row)
        return found

    def compare(self, key: str, a: Any, b: Any, metric: str = _COST) -> list[dict[str, Any]]:
        """Compare two values of a key seed by seed, which takes out the luck that they share.

        Parameters
        ----------
        key : str
            One of the varied keys.
        a, b
            Two of its values, as the rows have them.
        metric : str
            "cost_per_second", "run_cost", "disagreement", or one of the runs' metrics.

        Returns
        -------
        list of dict
            One for each combination of the other keys, with those keys. ``difference`` is the mean
            of a's figure less b's, over the ``seeds`` for which both have it. ``interval`` holds
            the ends of its 95% confidence interval, that of a paired t-test.

        Raises
        ------
        ScenarioError
            The key, a value or the metric is not of this sweep.

        Examples
        --------
        >>> import h2sync
        >>> lossy = {"links.loss": [0, 0.5]}
        >>> found = h2sync.sweep(h2sync.demo().with_run(duration=2), lossy, seeds=5, processes=1)
        >>> (row,) = found.compare("links.loss", 0.5, 0)
        >>> row["seeds"], row["interval"][0] < row["difference"] < row["interval"][1]
        (5, True)
        """
        if key not in self.keys:
            hint = suggest(key, self.keys) if self.keys else "no key was"
            raise ScenarioError(f"{brief(key)} was not varied: {hint}")
        if not self._has_runs:
            raise ScenarioError("this sweep has no runs to compare, since seeds is 0")
        if metric not in (known := self._run_figures):
            raise ScenarioError(_no_column(metric, known))
        axis, combinations = self.keys.index(key), self._combinations()
        sides = []
        for value in (a, b):
            label = as_label(key, value)
            found = [each for each in combinations if each.rows[0][key] == label]
            if not found:
                swept = dict.fromkeys(brief(each.rows[0][key]) for each in combinations)
                raise ScenarioError(
                    f"{key} was not swept at {brief(label)}: its values are "
                    + ", ".join(itertools.islice(swept, 12))
                    + ", …" * (len(swept) > 12)
                )
            sides.append({each.case[:axis] + each.case[axis + 1 :]: each for each in found})
        rows = []
        for others in filter(sides[1].__contains__, sides[0]):
            ones, twos = (side[others].by_seed(metric) for side in sides)
            both = [(figure, twos.get(seed)) for seed, figure in ones.items()]
            differences = [one - two for one, two in both if one is not None and two is not None]
            rows.append(
                {name: sides[0][others].rows[0][name] for name in self.keys if name != key}
                | {"seeds": len(differences), "difference": _mean(differences)}
                | {"interval": _interval(differences)}
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The sweep as `--json` prints it."""
        names = ("rows", "interrupted", "warnings", "caveats")
        return {"keys": list(self.keys), "summary": self.summary()} | {
            name: getattr(self, name) for name in names
        }

    def to_frame(self) -> "pandas.DataFrame":
        """The rows as a pandas table. A varied value that is a list or a table becomes text."""
        try:
            import pandas
        except ImportError:
            raise RecordingError("to_frame() needs pandas: pip install pandas") from None
        cells = [[as_cell(value) for value in row.values()] for row in self.rows]
        frame = pandas.DataFrame(cells, columns=[*self.keys, *FIGURES, *self.metrics])
        numbers = {*FIGURES, *self.metrics} - {SEED, "error", "stable", "gain_margin"}
        return frame.astype(dict.fromkeys(numbers, float))

    def to_csv(self, out: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the rows to a CSV file, which only `force` may overwrite."""
        path = check_target(out, force, (".csv",))
        lines = [
            [*self.keys, *FIGURES, *self.metrics],
            *(map(as_cell, row.values()) for row in self.rows),
        ]
        # Without the mark, Excel reads names in a legacy code page.
        plain = all(f"{key}{row[key]}".isascii() for row in self.rows for key in self.keys)
        plain = plain and "".join(self.metrics).isascii()
        with (
            replacing(path) as draft,
            draft.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file,
        ):
            csv.writer(file).writerows(map(_no_formula, line) for line in lines)

    def plot(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        against: str | None = None,
        force: bool = False,
        metric: str | None = None,
        ax: Any = None,
        panels: str | bool = True,
    ) -> Any:
        """Draw a figure's mean with its 95% confidence interval, and the certificate beside it.

        Parameters
        ----------
        out : path, optional
            A .png, .svg or .pdf file to save it to. Without one, a notebook shows it.
        against : str, optional
            The key on the horizontal axis. By default, the first whose values are numbers.
        force : bool
            Whether `out` may be overwritten.
        metric : str, optional
            The column to draw. By default "cost_per_second", or "sampled_cost" without runs.
        ax : matplotlib axes or list of them, optional
            Draw into these, one for each panel, in place of a new figure.
        panels : str or bool
            The key whose values each get a panel. By default it is a third key, if one was varied,
            so that each law keeps one colour. False draws all curves in one panel.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure, or else `ax`.

        Raises
        ------
        RecordingError
            A key was not varied, the metric is no column, or `out` cannot be written.
        """
        from h2sync.monitor.figures.sweep import Point, plot_sweep

        metric = metric or (_COST if self._has_runs else "sampled_cost")
        certified = ["sampled_cost", *(name for name in self.metrics if name in CERTIFIED)]
        if metric == "gain_margin" or metric not in (known := [*self._run_figures, *certified]):
            margin = "gain_margin has two ends, so no curve shows it: take it from summary()"
            raise RecordingError(margin if metric == "gain_margin" else _no_column(metric, known))
        points = []
        for each in self._combinations():
            values = [] if metric in certified else each.values(metric)
            predicted = "sampled_cost" if metric == _COST else metric
            points.append(
                Point(
                    case=each.case,
                    values=tuple(as_cell(each.rows[0][key]) for key in self.keys),
                    mean=_mean(values),
                    interval=_interval(values),
                    certified=each.certified(predicted) if predicted in certified else None,
                    failed=each.failed > 0,
                    unstable=each.certified("stable") is False,
                )
            )
        return plot_sweep(
            self.keys, points, metric, against=against, panels=panels, ax=ax, out=out, force=force
        )

    @property
    def _has_runs(self) -> bool:
        return any(row[SEED] is not None for row in self.rows)

    @property
    def _run_figures(self) -> list[str]:
        metrics = [name for name in self.metrics if name not in CERTIFIED]
        return [_COST, "run_cost", "disagreement", *metrics] if self._has_runs else []

    def _combinations(self) -> list["_Combination"]:
        found = []
        pairs = zip(self._runs, self.rows, strict=True)
        for case, group in itertools.groupby(pairs, lambda pair: pair[0][0]):
            found.append(_Combination(case, [row | {_COST: cost} for (_, cost), row in group]))
        return found

    def shown(self) -> tuple[list[str], list[list[Any]]]:
        """The summary's header and lines for a reader, without the columns that say nothing."""
        summary = self.summary()
        names = {key: key for key in (*self.keys, "step", "runs", "failed", "sampled_cost")}
        names |= {_COST: "run_cost/s", f"{_COST}_interval": "±95%"}
        names |= {"spread": "spread", "disagreement": "disagreement"}
        for name in self.metrics:
            names |= {name: name} | ({} if name in CERTIFIED else {f"{name}_interval": "±95%"})
        names["stable"] = "certificate"
        for row in summary:
            row["stable"] = "not stable" * (row["stable"] is False)
            for key in [key for key, name in names.items() if name == "±95%" and row[key]]:
                row[key] = (row[key][1] - row[key][0]) / 2
        kept = {*self.keys, *self.metrics, "sampled_cost", *[_COST] * self._has_runs}
        shown = [key for key in names if key in kept or any(row[key] for row in summary)]
        shown = [key for key in shown if key != "step" or "run.step" not in self.keys]
        lines = [[as_cell(row[key]) for key in shown] for row in summary]
        return [names[key] for key in shown], lines

    def failures(self) -> list[str]:
        """The first error of the first few combinations that have one."""
        lines, keys = [], (*self.keys, *[SEED] * self._has_runs)
        for each in self._combinations():
            if row := next((row for row in each.rows if row["error"] is not None), None):
                where = ", ".join(f"{key} = {as_cell(row[key])}" for key in keys)
                lines.append(f"Failed{' with ' * bool(where)}{where}: {row['error']}")
        more = len(lines) - _MOST_ERRORS
        return lines[:_MOST_ERRORS] + [f"The rows name the errors of {more:,} more."] * (more > 0)

    def _repr_html_(self) -> str:
        header, lines = self.shown()
        count = counted(len(self.rows), "run" if self._has_runs else "certificate")
        title = f"Sweep of {count}{', interrupted' * self.interrupted}"
        notes = [*self.failures(), *(f"Warning: {text}" for text in self.warnings)]
        notes += [f"Caveat: {text}" for text in self.caveats]
        return html.table(lines, title=title, header=header, notes=notes)


@dataclass(frozen=True)
class _Combination:
    """The rows of one combination of values, each with its cost per second."""

    case: Case
    rows: list[dict[str, Any]]

    @property
    def failed(self) -> int:
        return sum(row["error"] is not None for row in self.rows)

    def certified(self, name: str) -> Any:
        """A figure that all seeds share. A row whose process died lacks it."""
        return next((row[name] for row in self.rows if row[name] is not None), None)

    def by_seed(self, name: str) -> dict[int, float | None]:
        return {row[SEED]: row[name] for row in self.rows if row["error"] is None}

    def values(self, name: str) -> list[float]:
        """The figure of each run that did not fail. None are given if one of those lacks it."""
        found = [row[name] for row in self.rows if row["error"] is None]
        return [] if None in found else found


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None


def _interval(values: Sequence[float]) -> list[float] | None:
    """The 95% confidence interval of the mean, by Student's t."""
    from scipy.special import stdtrit

    if (count := len(values)) < 2:
        return None
    half = float(stdtrit(count - 1, 0.975)) * statistics.stdev(values) / math.sqrt(count)
    return [statistics.fmean(values) - half, statistics.fmean(values) + half]


def _no_column(metric: object, known: Sequence[str]) -> str:
    return f"{brief(metric)} is not among the metrics of this sweep: {suggest(metric, known)}"


def as_cell(value: Any) -> Any:
    """A list or a table as one line of text, such as `static(gain=[2])`. Others stay."""
    if isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    if not isinstance(value, Mapping):
        return value
    if value.keys() == {"law"} and isinstance(value["law"], str):
        return " ".join("; ".join(value["law"].strip().splitlines()).split())
    entries = {key: each for key, each in value.items() if key not in ("use", "parameters")}
    if isinstance(parameters := value.get("parameters"), Mapping):
        entries |= parameters
    inside = ", ".join(f"{key}={as_cell(each)}" for key, each in entries.items())
    if "use" not in value:
        return f"{{{inside}}}"
    return f"{value['use']}({inside})" if inside else str(value["use"])


def _no_formula(cell: Any) -> Any:
    """A spreadsheet would run a text that begins like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@", "'"))
    return f"'{cell}" if risky else cell
