"""The combinations of a sweep, checked before any of them runs."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import replace
from typing import Any

from h2sync.common.errors import InputError, ScenarioError
from h2sync.common.values import Checks, is_real
from h2sync.common.wording import brief
from h2sync.scenario import Scenario
from h2sync.scenario.variation import Variation, split_key

from ..prepare import own_controllers, own_plants
from .columns import Metrics, choose_columns

MOST_RUNS = 100_000
SEED = "run.seed"
_MOST_TRIES = 1_000

Case = tuple[int, ...]
"""One combination, as the index of its value for each key."""


class Grid:
    """All combinations of the varied keys, the last of which changes fastest, and their seeds."""

    def __init__(
        self,
        scenario: Scenario,
        vary: Mapping[str, Any],
        seeds: int,
        metrics: Metrics = None,
        skip: float = 0.0,
    ) -> None:
        if not isinstance(vary, Mapping):
            raise ScenarioError('vary must map keys to values, as in {"links.loss": [0, 0.1]}')
        paths = [split_key(key) for key in vary]
        if twice := [key for i, key in enumerate(vary) if paths[i] in paths[:i]]:
            raise ScenarioError(f"{twice[0]} is varied twice: give all of its values at once")
        if ["run"] in paths:
            raise ScenarioError("vary the keys of run one by one, such as run.step and run.delay")
        axes = {key: _axis(key, values) for key, values in vary.items()}
        chosen = [axes.pop(key)[1] for key in vary if split_key(key) == ["run", "seed"]]
        self.keys = tuple(axes)
        self._labels = [labels for labels, _ in axes.values()]
        self._values = [values for _, values in axes.values()]
        self.seeds = _seeds(scenario, seeds, *chosen)
        self.columns = choose_columns(metrics, skip, self.keys, runs=self.seeds[0] is not None)
        self.size = math.prod(map(len, self._values)) * len(self.seeds)
        if self.size > MOST_RUNS:
            raise _too_large(f"{self.size:,} runs")
        self._variation = Variation(scenario)
        for key in self.keys:
            self._variation.check_effect(key)
        self._check_values()

    def __iter__(self) -> Iterator[Case]:
        return itertools.product(*(range(len(values)) for values in self._values))

    def labels(self, case: Case) -> dict[str, Any]:
        """The case's values by key, as strict JSON."""
        return self._pick(self._labels, case)

    def scenario(self, case: Case) -> Scenario:
        """The case's scenario. Raises `InputError` if its values do not go together."""
        scenario = self._variation.with_values(self._pick(self._values, case))
        self.columns.check(scenario)
        if math.isinf(scenario.run.duration) and self.seeds[0] is not None:
            raise ScenarioError("run.duration is inf, but a simulation must end: give a duration")
        return scenario

    def _pick(self, columns: Sequence[Sequence[Any]], case: Case) -> dict[str, Any]:
        return {key: each[i] for key, each, i in zip(self.keys, columns, case, strict=True)}

    def _check_values(self) -> None:
        """Refuse a value that fits no case. Where only some fail, their rows will say why."""
        cleared, failures = set[tuple[int, int]](), dict[tuple[int, int], InputError]()
        for tried, case in enumerate(self):
            if case and cleared.issuperset(enumerate(case)):
                continue
            try:
                scenario = self.scenario(case)
                own_plants(scenario, None)
                own_controllers(scenario)
            except InputError as error:
                if not case:
                    raise
                for value in enumerate(case):
                    failures.setdefault(value, error)
                # An unknown key fails everywhere, and there may be very many cases.
                if not cleared and tried >= _MOST_TRIES:
                    break
            else:
                cleared.update(enumerate(case))
        for (axis, index), failure in failures.items():
            if (axis, index) not in cleared:
                label = f"{self.keys[axis]} = {brief(self._labels[axis][index])}"
                what = label if cleared else ", ".join(self.keys)
                raise ScenarioError(f"cannot sweep with {what}: {failure}") from failure


def _axis(key: str, given: Any) -> tuple[list[Any], list[Any]]:
    """A key's labels and values."""
    if isinstance(given, str | bytes | AbstractSet) or not isinstance(given, Iterable):
        raise ScenarioError(f"{key} must be varied over a list of values, not {brief(given)}")
    try:
        listed = list(itertools.islice(given, MOST_RUNS + 1))
    except TypeError:
        raise ScenarioError(f"{key} must be varied over a list, not {brief(given)}") from None
    if not listed:
        raise ScenarioError(f"{key} has no values to vary over: give at least one")
    if len(listed) > MOST_RUNS:
        raise _too_large(f"the values of {key}")
    if isinstance(given, Mapping):
        return [_label(name) for name in listed], [given[name] for name in listed]
    listed = [each.item() if getattr(each, "ndim", None) == 0 else each for each in listed]
    return [as_label(key, each) for each in listed], listed


def as_label(key: str, value: Any) -> Any:
    """What the rows call a key's value."""
    return "h2" if value is None and split_key(key)[-1] == "controller" else _label(value)


def _label(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "dtype") and hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _label(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_label(each) for each in value]
    if isinstance(value, os.PathLike) or (is_real(value) and not abs(value) < math.inf):
        return str(value)
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", type(value).__name__)


def _seeds(scenario: Scenario, count: int, chosen: list[Any] | None = None) -> Sequence[int | None]:
    """The seeds of each case. None stands for its certificate alone, with no run."""
    count = Checks(ScenarioError).whole(count, "seeds", 0, MOST_RUNS)
    if count == 0 and chosen is None:
        return [None]
    if chosen is None:
        last = replace(scenario.run, seed=scenario.run.seed + count - 1).seed
        return range(scenario.run.seed, last + 1)
    if count != 1:
        raise ScenarioError(f"{SEED} is varied, and a number of seeds is given too: keep one")
    return [replace(scenario.run, seed=seed).seed for seed in chosen]


def _too_large(what: str) -> ScenarioError:
    return ScenarioError(
        f"{what} are too many: the limit is {MOST_RUNS:,} runs in one sweep, so take fewer values "
        "or seeds, or split it"
    )
