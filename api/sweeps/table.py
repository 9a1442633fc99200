"""What a sweep returns."""

import csv
import itertools
import json
import os
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from h2sync.common import html
from h2sync.common.errors import RecordingError
from h2sync.common.values import is_real
from h2sync.common.wording import counted
from h2sync.monitor.files import check_target, replacing

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

FIGURES = ("run.seed", "sampled_cost", "run_cost", "disagreement", "error")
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
        ``disagreement`` and ``error``. A figure that a run does not have is None.
    interrupted : bool
        Whether Ctrl-C has left out some rows.
    warnings : list of str
        Those of all runs, each once.
    caveats : list of str
        Why the runs' costs need not agree with the certificate's.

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

    def summary(self) -> list[dict[str, Any]]:
        """One row for each combination, over its seeds.

        Each has the varied keys, ``runs``, ``failed``, ``sampled_cost``, and of the runs that did
        not fail: ``cost_per_second``, the mean of run_cost per second; ``spread``, its standard
        deviation; and the largest ``disagreement``.
        """
        found = []
        for _, rows, costs in self._combinations():
            ended = [row["disagreement"] for row in rows if row["error"] is None]
            found.append(
                {key: rows[0][key] for key in self.keys}
                | {"runs": len(rows), "failed": len(rows) - len(ended)}
                | {"sampled_cost": _certified(rows)}
                | {"cost_per_second": statistics.fmean(costs) if costs else None}
                | {"spread": statistics.stdev(costs) if len(costs) > 1 else None}
                | {"disagreement": max(ended, default=None)}
            )
        return found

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
        frame = pandas.DataFrame(cells, columns=[*self.keys, *FIGURES])
        return frame.astype(dict.fromkeys(FIGURES[1:-1], float))

    def to_csv(self, out: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the rows to a CSV file, which only `force` may overwrite."""
        path = check_target(out, force, (".csv",))
        lines = [[*self.keys, *FIGURES], *(map(as_cell, row.values()) for row in self.rows)]
        # Without the mark, Excel reads names in a legacy code page.
        plain = all(f"{key}{row[key]}".isascii() for row in self.rows for key in self.keys)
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
    ) -> "Figure":
        """Draw run_cost per second, with its spread over the seeds, beside the certificate.

        Parameters
        ----------
        out : path, optional
            A .png, .svg or .pdf file to save it to. Without one, a notebook shows it.
        against : str, optional
            The key on the horizontal axis. By default, the first whose values are numbers. Each
            combination of the other keys gets a curve.
        force : bool
            Whether `out` may be overwritten.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        RecordingError
            `against` was not varied, or `out` cannot be written.
        """
        from h2sync.monitor.figures.sweep import Point, plot_sweep

        points = [
            Point(
                case,
                tuple(as_cell(rows[0][key]) for key in self.keys),
                costs,
                _certified(rows),
                sum(row["error"] is not None for row in rows),
            )
            for case, rows, costs in self._combinations()
        ]
        return plot_sweep(self.keys, points, against=against, out=out, force=force)

    def _combinations(self) -> list[tuple[tuple[int, ...], list[dict[str, Any]], list[float]]]:
        found = []
        pairs = zip(self._runs, self.rows, strict=True)
        for case, group in itertools.groupby(pairs, lambda pair: pair[0][0]):
            runs, rows = zip(*group, strict=True)
            found.append((case, list(rows), [cost for _, cost in runs if cost is not None]))
        return found

    def _repr_html_(self) -> str:
        header, lines = shown(self)
        title = f"Sweep of {counted(len(self.rows), 'run')}{', interrupted' * self.interrupted}"
        notes = [*failures(self), *(f"Warning: {text}" for text in self.warnings)]
        notes += [f"Caveat: {text}" for text in self.caveats]
        return html.table(lines, title=title, header=header, notes=notes)


def shown(sweep: Sweep) -> tuple[list[str], list[list[Any]]]:
    """The summary's header and lines for a reader, without the columns that say nothing."""
    summary = sweep.summary()
    names = {"runs": "runs", "failed": "failed", "sampled_cost": "sampled_cost"}
    names |= {"cost_per_second": "run_cost/s", "spread": "spread", "disagreement": "disagreement"}
    idle = [key for key in ("failed", "spread") if not any(row[key] for row in summary)]
    names = {key: key for key in sweep.keys} | {k: v for k, v in names.items() if k not in idle}
    return list(names.values()), [[as_cell(row[key]) for key in names] for row in summary]


def failures(sweep: Sweep) -> list[str]:
    """The first error of the first few combinations that have one."""
    lines = []
    for _, rows, _ in sweep._combinations():
        if row := next((row for row in rows if row["error"] is not None), None):
            where = ", ".join(f"{key} = {as_cell(row[key])}" for key in (*sweep.keys, FIGURES[0]))
            lines.append(f"Failed with {where}: {row['error']}")
    more = len(lines) - _MOST_ERRORS
    return lines[:_MOST_ERRORS] + [f"The rows name the errors of {more:,} more."] * (more > 0)


def as_cell(value: Any) -> Any:
    """A list or a table as one line of text, such as `static(gain=[2])`. Others stay."""
    if isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    if not isinstance(value, Mapping):
        return value
    entries = {key: each for key, each in value.items() if key not in ("use", "parameters")}
    if isinstance(parameters := value.get("parameters"), Mapping):
        entries |= parameters
    inside = ", ".join(f"{key}={as_cell(each)}" for key, each in entries.items())
    if "use" not in value:
        return f"{{{inside}}}"
    return f"{value['use']}({inside})" if inside else str(value["use"])


def _certified(rows: list[dict[str, Any]]) -> float | None:
    return next((row["sampled_cost"] for row in rows if is_real(row["sampled_cost"])), None)


def _no_formula(cell: Any) -> Any:
    """A spreadsheet would run a text that begins like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@", "'"))
    return f"'{cell}" if risky else cell
