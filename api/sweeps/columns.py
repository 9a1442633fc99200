"""The figures in a sweep's rows: which were asked for, and how each follows from a run."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2sync.agents.usercode.calls import describe
from h2sync.common.errors import RunError, ScenarioError
from h2sync.common.trace import METRICS, Trace
from h2sync.common.values import Checks, is_real
from h2sync.common.wording import brief, suggest
from h2sync.design import Design
from h2sync.monitor.trace import RunRecord
from h2sync.plan.compile import push_size
from h2sync.scenario import Scenario
from h2sync.wire import Result

from ..simulation import simulate

FIGURES = ("run.seed", "sampled_cost", "run_cost", "disagreement", "error", "step", "stable")
"""The columns that every row has."""
CERTIFIED = ("time_constant", "peak_gain", "string_gain", "gain_margin", "max_delay", "max_loss")
"""The certificate's figures that may be asked for. The last three each take a search."""

Metric = Callable[[Trace], Any]
Metrics = Iterable[str] | Mapping[str, Metric | str] | None

_IN_SUMMARIES = ("runs", "failed", "cost_per_second", "spread", "seeds", "difference", "interval")
_EXPLODED = 1e6
_STILL_GROWING = 100.0


@dataclass(frozen=True)
class Columns:
    """The `metrics` by column, each a function or a known name, and the seconds to `skip`."""

    metrics: dict[str, Metric | str]
    skip: float
    exact: bool = False
    """Whether figures were named that a large network's certificate would leave out."""

    @property
    def traced(self) -> bool:
        """Whether a run must keep its steps. Without that it pays nothing."""
        return self.skip > 0 or any(name not in CERTIFIED for name in self.metrics)

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario whose runs cannot have these figures."""
        if self.skip >= scenario.run.duration:
            raise ScenarioError(
                f"skip is {self.skip:g} s, which leaves nothing of a run of "
                f"{scenario.run.duration:g} s: skip less, or lengthen run.duration"
            )
        if "closest" in self.metrics.values() and not scenario.plant.positions:
            raise ScenarioError(
                "the metric closest needs to know which outputs are a place: name them, as in "
                f'[plant] positions = ["{scenario.plant.outputs[0]}"]'
            )

    def of_design(self, design: Design) -> dict[str, Any]:
        """The figures of the network that will run. They are None where nothing certifies it."""
        source = design.actual or (None if design.uncovered else design)
        names = ["sampled_cost", "stable", *(name for name in self.metrics if name in CERTIFIED)]
        figures = {name: getattr(source, name, None) for name in names}
        if (margin := figures.get("gain_margin")) is not None:
            figures["gain_margin"] = list(margin)
        return figures | {"step": design.step}

    def of_run(self, result: Result) -> tuple[dict[str, Any], int]:
        """A run's figures, and the number of steps that they cover."""
        figures = {"run_cost": result.run_cost, "disagreement": result.disagreement}
        if not isinstance(result.trace, RunRecord):
            return figures, result.steps
        trace = result.trace.after(self.skip)
        if self.skip and result.run_cost is not None:
            figures["run_cost"] = _finite(trace.cost())
        for name, metric in self.metrics.items():
            if name not in CERTIFIED:
                found = (
                    trace.metric(metric) if isinstance(metric, str) else _own(name, metric, trace)
                )
                figures[name] = _finite(found)
        return figures, len(trace.step)


def choose_columns(metrics: Metrics, skip: float, keys: Collection[str], *, runs: bool) -> Columns:
    """Check `sweep`'s arguments. Without `runs` there is only the certificate."""
    skip = Checks(ScenarioError).seconds(skip, "skip", zero=True)
    if skip and not runs:
        raise ScenarioError("skip applies to runs, and with 0 seeds there are none: leave it out")
    if metrics is None:
        return Columns({} if runs else {name: name for name in CERTIFIED[:3]}, skip)
    given = [metrics] if isinstance(metrics, str) else metrics
    if not isinstance(given, Iterable):
        raise ScenarioError(
            f"metrics is {brief(metrics)}: list names, or map names to functions of the trace"
        )
    pairs = given.items() if isinstance(given, Mapping) else [(each, each) for each in given]
    for name, metric in pairs:
        if not isinstance(name, str) or not name.isprintable() or not name:
            raise ScenarioError(
                f'metrics has {brief(name)}: give each function a name, as in {{"energy": f}}'
            )
        if not callable(metric) and not (isinstance(metric, str) and metric in METRICS + CERTIFIED):
            hint = suggest(metric, METRICS + CERTIFIED)
            raise ScenarioError(f"the metric {brief(metric)} is unknown: {hint}")
        taken = name in (*FIGURES, *_IN_SUMMARIES, *keys) or name.endswith("_interval")
        if taken or (name != metric and (name in CERTIFIED or metric in CERTIFIED)):
            raise ScenarioError(f"a metric cannot be called {name!r} here: choose another name")
        if not runs and name not in CERTIFIED:
            raise ScenarioError(
                f"the metric {name!r} needs runs, and with 0 seeds there are none: give a number "
                f"of seeds, or take one of {', '.join(CERTIFIED)}"
            )
    return Columns(dict(pairs), skip, exact=any(name in CERTIFIED for name, _ in pairs))


def _own(name: str, metric: Metric, trace: Trace) -> Any:
    try:
        value = metric(trace)
    except Exception as error:
        raise RunError(f"the metric {name!r} failed: {describe(error)}") from error
    value = (
        value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    )
    if not (value is None or isinstance(value, bool) or is_real(value)):
        raise RunError(f"the metric {name!r} gave {brief(value)}: return one number, or None")
    return value if value is None else float(value)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def check_bounded(scenario: Scenario, design: Design, result: Result) -> None:
    """Raise `RunError` if a run has exploded, though not yet to the limit that stops any run.

    It has if it ends a million times larger than all that started or pushed it, and still grows
    fast. To tell that from a large but steady value, a suspect is simulated again for half as long.
    """

    def size(ended: Result) -> float:
        # Agents with an unstable A grow together, and are meant to.
        together = 0.0 if design.growth > 0 else np.abs(np.concatenate([*ended.y.values()])).max()
        return max(ended.disagreement, float(together))

    start = np.abs(np.concatenate([each.x0 for each in scenario.agents.values()])).max()
    scale = max(float(start), push_size(scenario), *np.abs(result.reference or ())) or 1.0
    if (final := size(result)) <= _EXPLODED * scale:
        return
    half = simulate(scenario.with_run(duration=result.steps * design.step / 2), design=design)
    if final > _STILL_GROWING * size(half) > 0:
        raise RunError(
            f"the run exploded: it grew from {size(half):.3g} half-way to {final:.3g} at its end. "
            "Lower the gains, or the step, the delay or the loss"
        )
