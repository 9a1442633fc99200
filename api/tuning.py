"""Tuning: a search of a scenario's `[parameters]` for the best certificate."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError, SpecificationError
from h2sync.common.html import table
from h2sync.common.limits import MAGNITUDE
from h2sync.common.values import is_real
from h2sync.common.wording import brief, suggest
from h2sync.design import Actual, Design
from h2sync.design.network.figures import STRING_STABLE, Figures
from h2sync.design.solvers.search import Rank, Search
from h2sync.plan.certifying import with_equations
from h2sync.scenario import Scenario, load, notes
from h2sync.scenario.laws.network import used_parameters
from h2sync.scenario.tables.goal import parameters_table
from h2sync.scenario.variation import Variation

from .prepare import Source, design_quietly

_log = logging.getLogger("h2sync")

Bounds = Sequence[float | None] | None

LOCAL = "The search is local: another start may lead to better values."

_MOST_ENTRIES = 50
_KEEP = re.compile(r"\s*(\w+)\s*(<=|>=|<|>|≤|≥)\s*(\S+)\s*")

# The flaws of a point, from the least to the worst.
_MISSES_LIMIT, _TOO_LOSSY, _UNSTABLE, _REFUSED = 1, 2, 3, 4


def _either_way(figures: Figures) -> float | None:
    """The factor by which every B may be larger or smaller."""
    if figures.gain_margin is None:
        return None
    low, high = figures.gain_margin
    return min(1 / low if low else math.inf, high or math.inf)


_FIGURES: dict[str, Callable[[Figures], float | None]] = {
    "sampled_cost": lambda figures: figures.cost if figures.network.has_cost else None,
    "max_loss": lambda figures: figures.max_loss,
    "max_delay": lambda figures: figures.delay_borne,
    "time_constant": lambda figures: figures.time_constant,
    "gain_margin": _either_way,
    "peak_gain": lambda figures: figures.peak_gain,
    "string_gain": lambda figures: figures.string_gain,
}


@dataclass(frozen=True, eq=False)
class Tuned:
    """What `tune` found.

    Attributes
    ----------
    parameters : dict
        The whole `[parameters]` table with the tuned values: numbers, lists, or lists of rows.
    scenario : Scenario
        The scenario with those, ready for `simulate` or `run`.
    design : Design
        Its design. `actual` is the certificate.
    objective : str
        What was minimised or maximised.
    start, value : float or None
        That before and after. `start` is None if the network was not stable.
    evaluations : int
        How many sets of values were certified.
    warnings : tuple of str
        Those on the search, and those of the tuned design.

    Examples
    --------
    >>> import h2sync
    >>> scenario = {
    ...     "plant": {"A": 0, "B": 1, "C": 1},
    ...     "graph": {"family": "path", "size": 2},
    ...     "run": {"step": 0.1},
    ...     "parameters": {"k": 1},
    ...     "agents": {"all": {"controller": {"law": "u = -k*diff(y)"}}},
    ... }
    >>> tuned = h2sync.tune(scenario, ["k"])
    >>> tuned.value < tuned.start, tuned.actual.stable
    (True, True)
    """

    parameters: dict[str, Any]
    scenario: Scenario = field(repr=False)
    design: Design = field(repr=False)
    objective: str
    start: float | None
    value: float | None
    evaluations: int
    warnings: tuple[str, ...]

    @property
    def actual(self) -> Actual:
        """The certificate at the tuned values."""
        assert self.design.actual is not None
        return self.design.actual

    def to_dict(self) -> dict[str, Any]:
        """All but the scenario and the design, as strict JSON values."""
        names = ("parameters", "objective", "start", "value", "evaluations")
        found = {name: getattr(self, name) for name in names}
        return found | {
            "actual": self.actual.to_dict(),
            "local": True,
            "warnings": [*self.warnings],
        }

    def _repr_html_(self) -> str:
        rows = [(name, str(value), "") for name, value in self.parameters.items()]
        return table(rows, title="Tuned parameters", notes=[LOCAL]) + self.design._repr_html_()


class _Limit(NamedTuple):
    """A figure that must stay at most at `bound` if `sign` is 1, or at least if it is −1."""

    text: str
    name: str
    sign: int
    bound: float

    def excess(self, value: float) -> float:
        return max(0.0, self.sign * (value - self.bound) / (abs(self.bound) or 1))


def tune(
    scenario: Source,
    vary: Mapping[str, Bounds] | Iterable[str],
    *,
    minimise: str | None = None,
    maximise: str | None = None,
    keep: Iterable[str] = (),
    exact: bool = False,
    progress: Callable[[str, float], None] | None = None,
) -> Tuned:
    """Search a scenario's parameters, from their present values, for the best certificate.

    The search is local. It accepts only values at which the network is stable, and finds its own
    way from a start at which it is not.

    Parameters
    ----------
    scenario : path, mapping or Scenario
        As for `load`.
    vary : mapping or list of str
        Names in `[parameters]`, each with bounds (low, high) or None. The bounds hold for every
        entry of a matrix, and either may be None.
    minimise, maximise : str, optional
        A figure of the certificate, or a varied parameter that is one number. By default
        "sampled_cost" is minimised. "gain_margin" is the factor that is borne both ways.
    keep : list of str
        Limits on such names, as in "string_gain<=1".
    exact : bool
        Compute the figures even where that takes long.
    progress : callable, optional
        Called with a line on the best so far, and a guess at the fraction that is done.

    Returns
    -------
    Tuned
        The `parameters`, the `scenario` with them, and its certificate `actual`.

    Raises
    ------
    ScenarioError
        A name, a bound or a limit is bad, or the network has no such figure.
    SpecificationError
        No values were found that are stable and keep the limits.

    Examples
    --------
    >>> import h2sync
    >>> scenario = {
    ...     "plant": {"A": 0, "B": 1, "C": 1},
    ...     "graph": {"family": "path", "size": 2},
    ...     "run": {"step": 0.1},
    ...     "parameters": {"k": 1},
    ...     "agents": {"all": {"controller": {"law": "u = -k*diff(y)"}}},
    ... }
    >>> tuned = h2sync.tune(scenario, {"k": (0, 10)}, minimise="k", keep=["time_constant<=1"])
    >>> round(tuned.parameters["k"], 3)
    0.476
    """
    loaded = load(scenario)
    bounds = _checked_bounds(loaded, vary)
    if minimise is not None and maximise is not None:
        raise ScenarioError("minimise and maximise are both given: choose one, and keep the other")
    objective, sign = (maximise, -1) if maximise is not None else (minimise or "sampled_cost", 1)
    limits = [_checked_limit(text) for text in ([keep] if isinstance(keep, str) else keep)]
    for name in (objective, *(limit.name for limit in limits)):
        _check_name(name, loaded, bounds)
    first = design_quietly(loaded, exact=exact or None, progress=progress)
    problem = _Problem(loaded, first, list(bounds), objective, sign, limits, progress)
    start = np.concatenate([loaded.parameters[name].ravel() for name in bounds])
    low, high = np.repeat([*bounds.values()], [loaded.parameters[n].size for n in bounds], 0).T
    search = Search(problem.rank, low, high, budget=600 + 400 * len(start))
    before = problem.objective_at(start)
    best = search.run(start)
    problem.require(best, search.tried(best))

    values = parameters_table(problem.parameters(best))
    tuned = Variation(loaded).with_values({f"parameters.{name}": values[name] for name in bounds})
    found = design_quietly(tuned, exact=exact or None)
    warnings = [
        f"{name} is at a bound, and a wider one may do better"
        for name, ends in bounds.items()
        if np.isin(tuned.parameters[name], ends).any()
    ]
    if search.exhausted:
        warnings.append("the search was cut off before it settled: tune again from these values")
    for text in (*warnings, *found.warnings):
        _log.warning("%s", text)
    return Tuned(
        parameters=parameters_table(tuned.parameters),
        scenario=tuned,
        design=found,
        objective=objective,
        start=before,
        value=problem.objective_at(best),
        evaluations=len(search.ranks),
        warnings=(*warnings, *found.warnings),
    )


def _checked_bounds(scenario: Scenario, vary: object) -> dict[str, tuple[float, float]]:
    listed: Any = [vary] if isinstance(vary, str) else vary
    if not isinstance(listed, Iterable) or not (names := list(listed)):
        raise ScenarioError("nothing to vary: name at least one entry of [parameters]")
    used, bounds = used_parameters(scenario), {}
    for name in names:
        if not isinstance(name, str) or name not in scenario.parameters:
            hint = 'give the law\'s numbers names there, as in K = [1, 1.5] for "u = -K*diff(y)"'
            hint = suggest(str(name), scenario.parameters) if scenario.parameters else hint
            raise ScenarioError(f"[parameters] has no {brief(name)} to vary: {hint}")
        if name not in used:
            raise ScenarioError(
                f"varying {name} would have no effect, as no law and no goal takes it from "
                "[parameters]: name it in one, and give no agent its own"
            )
        bounds[name] = _checked_ends(name, listed[name] if isinstance(listed, Mapping) else None)
    if (count := sum(scenario.parameters[name].size for name in bounds)) > _MOST_ENTRIES:
        raise ScenarioError(
            f"these parameters have {count:,} entries, but tune varies at most {_MOST_ENTRIES}: "
            "vary fewer, or build the matrix in the law from a few numbers"
        )
    return bounds


def _checked_ends(name: str, given: Any) -> tuple[float, float]:
    ends = (None, None) if given is None else given
    if isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2:
        low = -math.inf if ends[0] is None else ends[0]
        high = math.inf if ends[1] is None else ends[1]
        numbers = all(is_real(end) or end in (math.inf, -math.inf) for end in (low, high))
        if numbers and low < high and low < MAGNITUDE and high > -MAGNITUDE:
            return float(low), float(high)
    raise ScenarioError(
        f"the bounds of {name} are {brief(given)}: give two numbers, the lower one first, or none"
    )


def _checked_limit(text: object) -> _Limit:
    match = _KEEP.fullmatch(text) if isinstance(text, str) else None
    try:
        bound = float(match[3]) if match else math.nan
    except ValueError:
        bound = math.nan
    if match is None or not math.isfinite(bound):
        raise ScenarioError(
            f"{brief(text)} is no limit to keep: give a name, <= or >=, and a number, as in "
            "'string_gain<=1'"
        )
    name, sign = match[1], 1 if match[2][0] in "<≤" else -1
    if (name, sign, bound) == ("string_gain", 1, 1):
        bound = STRING_STABLE
    elif match[2] in "<>":
        bound = math.nextafter(bound, -sign * math.inf)
    return _Limit(match[0].strip(), name, sign, bound)


def _check_name(name: object, scenario: Scenario, varied: Mapping[str, object]) -> None:
    if not isinstance(name, str) or name not in {*_FIGURES, *varied}:
        raise ScenarioError(
            f"{brief(name)} is neither a figure of the certificate nor a varied parameter: "
            + suggest(str(name), [*_FIGURES, *varied])
        )
    if name not in _FIGURES and scenario.parameters[name].size > 1:
        raise ScenarioError(
            f"{name} has {scenario.parameters[name].size} entries, so it has no least value: "
            "make the one that matters a parameter of its own"
        )


class _Problem:
    """Ranks values of the varied parameters. The gains and the step do not depend on them."""

    def __init__(
        self,
        scenario: Scenario,
        design: Design,
        varied: list[str],
        objective: str,
        sign: int,
        limits: list[_Limit],
        progress: Callable[[str, float], None] | None,
    ) -> None:
        if design.actual is None:
            why = [text for text in design.notes if "`actual` is null" in text]
            raise ScenarioError(
                "tune needs a certificate, but "
                + (why[0] if why else "some agents run a class: give them a law instead")
            )
        self._scenario, self._design, self._first = scenario, design, design.actual.figures
        self._varied, self._objective, self._sign = varied, objective, sign
        self._limits, self._progress = limits, progress
        self._best, self._count = Rank(_REFUSED, 0), 0
        names = {objective, *(limit.name for limit in limits)}
        if "string_gain" in names and len(self._first.network.leaders) != 1:
            raise ScenarioError(
                "this network has no string_gain, which needs one leader or a reference: set "
                "graph.leader, or use peak_gain"
            )

    def parameters(self, point: Array) -> dict[str, Array]:
        old = self._scenario.parameters
        parts = np.split(point, np.cumsum([old[name].size for name in self._varied])[:-1])
        new = zip(self._varied, parts, strict=True)
        return {**old, **{name: part.reshape(old[name].shape) for name, part in new}}

    def _figures(self, point: Array) -> Figures | None:
        """None where the equations cannot be compiled, as with a division by zero."""
        if not np.abs(point).max() <= MAGNITUDE:
            return None
        trial = replace(self._scenario, parameters=self.parameters(point))
        try:
            with notes.collecting():
                network = with_equations(self._first.network, trial, self._design)
        except ScenarioError:
            return None
        figures = replace(self._first, network=network)
        return figures if figures.affordable else None

    def _value(self, name: str, point: Array, figures: Figures) -> float:
        """At a stable point. It is NaN if only this point lacks the figure."""
        if name not in _FIGURES:
            return float(self.parameters(point)[name].item())
        if (value := _FIGURES[name](figures)) is not None:
            return value
        if name in figures.skipped or not figures.network.has_cost:
            why = figures.skipped.get(name, "some plants have other states: give a [goal] in y")
            raise ScenarioError(f"this network has no {name}, as {why}")
        return math.nan

    def objective_at(self, point: Array) -> float | None:
        if (figures := self._figures(point)) is None or not figures.stable:
            return None
        value = self._value(self._objective, point, figures)
        return value if math.isfinite(value) else None

    def rank(self, point: Array) -> Rank:
        with np.errstate(all="ignore"):
            rank = self._rank(point)
        self._best, self._count = min(self._best, rank), self._count + 1
        if self._progress is not None:
            line = "Seeking stability" if self._best.flaw > _MISSES_LIMIT else "Seeking the limits"
            if not self._best.flaw:
                line = f"Tuning: {self._objective} {self._sign * self._best.score:.6g}"
            self._progress(line, -math.expm1(-self._count / (50 * len(point) ** 1.5)))
        return rank

    def _rank(self, point: Array) -> Rank:
        if (figures := self._figures(point)) is None:
            return Rank(_REFUSED, 0)
        if not figures.stable:
            if figures.lossless.stable:
                return Rank(_TOO_LOSSY, 1 - figures.share_borne)
            return Rank(_UNSTABLE, figures.lossless.shown_growth)
        values = [self._value(limit.name, point, figures) for limit in self._limits]
        if np.isnan(values).any():
            return Rank(_MISSES_LIMIT, math.inf)
        if excess := sum(map(_Limit.excess, self._limits, values)):
            return Rank(_MISSES_LIMIT, excess)
        score = self._sign * self._value(self._objective, point, figures)
        return Rank(0, math.inf if math.isnan(score) else score)

    def require(self, point: Array, rank: Rank) -> None:
        """Raise `SpecificationError` if the best point will not do."""
        if not rank.flaw:
            return
        values = parameters_table(self.parameters(point))
        where = ", ".join(f"{name} = {brief(values[name])}" for name in self._varied)
        cure = "The search is local: widen the bounds, vary more, or start from other values"
        if rank.flaw > _MISSES_LIMIT or (figures := self._figures(point)) is None:
            lossy = " at this loss" * (rank.flaw == _TOO_LOSSY)
            raise SpecificationError(
                f"no values were found at which the network is stable{lossy}. {cure}"
            )
        found = [(limit, self._value(limit.name, point, figures)) for limit in self._limits]
        missed = [
            (limit, value) for limit, value in found if limit.excess(value) or math.isnan(value)
        ]
        raise SpecificationError(
            f"no stable values were found that keep {' and '.join(e.text for e, _ in missed)}. The "
            f"nearest are {where}, with "
            + " and ".join(f"{limit.name} {value:.7g}" for limit, value in missed)
            + f". {cure}"
        )
