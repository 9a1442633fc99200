"""Computing a recorded run again, and comparing."""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.disagreement import spread_by_step
from h2sync.common.errors import RecordingError

from ..files import PathLike
from .format import SIGNALS
from .loader import load_recording
from .recording import Flags, Recording, stretches
from .retrace import Retracer, Trace

TOLERANCE = 1e-9
_MOST_NAMED = 5


@dataclass(frozen=True)
class Difference:
    """The first place where a recording departs from its plans. `str` makes a sentence of it."""

    step: int
    agent: str
    text: str

    def __str__(self) -> str:
        return f"at step {self.step}, agent {self.agent}: {self.text}"


@dataclass(frozen=True)
class Replay:
    """What `replay` found.

    Attributes:
        difference: The first, or None if all that could be checked agrees.
        checked: How many of the `recorded` steps of single agents were checked in every signal.
        deviation: The largest of any number, relative to the largest so far. 0 is bit for bit.
        unchecked: A sentence on each thing that could not be checked.
        steps: The step after the recording's last.
        x, w: What the last step leads to, for each agent that has it. None is not known.
    """

    difference: Difference | None
    checked: int
    recorded: int
    deviation: float
    unchecked: tuple[str, ...]
    steps: int
    x: dict[str, list[float] | None]
    w: dict[str, list[float] | None]
    disagreement: float | None
    missed: int
    rounds_per_second: float

    @property
    def confirmed(self) -> bool:
        """Whether something could be checked, and all of it agrees."""
        return self.difference is None and self.checked > 0

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {"confirmed": self.confirmed, **asdict(self)}


def replay(
    recording: PathLike | Recording, *, progress: Callable[[float], None] | None = None
) -> Replay:
    """Compute a run again from its plans, disturbances and misses, and compare with the record.

    Numbers agree if they are within 1e-9, relative to the largest entry up to that step.
    `progress` is called with the fraction that is done.
    """
    loaded = load_recording(recording)
    if not len(loaded.step):
        raise RecordingError("the recording holds no step, so there is nothing to replay")
    with np.errstate(all="ignore"):
        return _replay(loaded, progress or (lambda fraction: None))


def _replay(recording: Recording, progress: Callable[[float], None]) -> Replay:
    began, retracer, scales = time.perf_counter(), Retracer(recording), _scales(recording)
    differences, own, deviation = list(_breaches(recording)), [], 0.0
    checked = np.zeros_like(recording.recorded)
    finals: dict[str, dict[str, list[float] | None]] = {"x": {}, "w": {}}
    for place, agent in enumerate(recording.agents):
        trace = retracer.trace(agent)
        for name in SIGNALS:
            given, found = _with_result(recording, name, place), trace.signals[name]
            errors = np.nan_to_num(np.abs(given - found) / scales[name][:, None], nan=0.0)
            deviation = max(deviation, float(errors.max()))
            for row, entry in np.argwhere(errors > TOLERANCE)[:1].tolist():
                text = (
                    f"{name}{entry + 1} is recorded as {given[row, entry]:.17g}, "
                    f"but comes out as {found[row, entry]:.17g}"
                )
                differences.append(Difference(int(recording.step[0]) + row, agent, text))
            if name in finals and recording._member[-1, place]:
                finals[name][agent] = found[-1].tolist() if np.isfinite(found[-1]).all() else None
        if trace.stopped is not None:
            text = "y or u comes out beyond the limit at which an agent stops"
            differences.append(Difference(int(recording.step[trace.stopped]), agent, text))
        checked[:, place] = _complete(trace) & recording.recorded[:, place]
        own += [agent] * trace.own_plant
        progress((place + 1) / len(recording.agents))
    return Replay(
        difference=min(differences, key=lambda each: each.step, default=None),
        checked=int(checked.sum()),
        recorded=int(recording.recorded.sum()),
        deviation=deviation,
        unchecked=tuple(_unchecked(recording, checked, own)),
        steps=int(recording.step[-1]) + 1,
        x=finals["x"],
        w=finals["w"],
        disagreement=_final_disagreement(recording, finals["x"]),
        missed=len(recording.missed),
        rounds_per_second=len(recording.step) / (time.perf_counter() - began),
    )


def _scales(recording: Recording) -> dict[str, Array]:
    """The largest entry so far. d has its own, as an impulse is as large as the step is small."""
    peaks = {
        name: np.fmax.reduce(np.abs(getattr(recording, name)), axis=(1, 2)) for name in SIGNALS
    }
    states = np.fmax(peaks["x"], peaks["w"])
    peaks = {name: np.fmax(peak, states) if name != "d" else peak for name, peak in peaks.items()}
    return {
        name: np.fmax.accumulate(np.fmax(np.append(peak, 0.0), 1e-300))
        for name, peak in peaks.items()
    }


def _with_result(recording: Recording, name: str, place: int) -> Array:
    """An agent's signal, followed by its final value where the result has one."""
    values, result = getattr(recording, name)[:, place], recording.result
    last = np.full(values.shape[1], np.nan)
    if name in "xw" and result is not None and result.steps == recording.step[-1] + 1:
        final = getattr(result, name).get(recording.agents[place])
        last = np.array(final) if final is not None and len(final) == len(last) else last
    return np.vstack([values, last])


def _complete(trace: Trace) -> Flags:
    names = "wud" if trace.own_plant else SIGNALS
    lacking = np.isnan(np.hstack([trace.signals[name][:-1] for name in names]))
    return np.asarray(~lacking.any(axis=1))


def _breaches(recording: Recording) -> Iterator[Difference]:
    """What no run can do, whatever its numbers."""
    plans, used = recording._plans, recording._revision
    wrong = np.zeros(used.shape, dtype=bool)
    for number, rows in recording._reigns:
        foreign = [agent not in plans.members[number] for agent in recording.agents]
        astray = recording.step < plans.changes[number].revision.step
        if plans.run.lockstep:
            astray[rows.stop :] = True
        wrong |= (used == number) & (astray[:, None] | foreign)
    faults = {"it uses a revision that is not planned for it at this step": wrong}
    if plans.run.lockstep:
        faults["it did this step twice, with different numbers"] = recording._disputed
        for step, agent, neighbour in recording.missed[:1]:
            yield Difference(step, agent, f"it missed a sample of {neighbour[:64]!r} in lockstep")
    for text, flags in faults.items():
        for row, place in np.argwhere(flags)[:1].tolist():
            yield Difference(int(recording.step[row]), recording.agents[place], text)


def _unchecked(recording: Recording, checked: Flags, own: list[str]) -> Iterator[str]:
    first = int(recording.step[0])
    if first > 0:
        yield f"the steps before {first}, where the recording begins"
    if recording.result is None:
        yield f"the steps after {recording.step[-1]}, if any: the recording has no result"
    if gaps := [_span(gap.agent, gap.first, gap.end) for gap in recording.gaps]:
        yield f"gaps with no data: {_some(gaps)}"
    partial = sorted(
        (start, end, agent)
        for agent, flags in zip(recording.agents, (recording.recorded & ~checked).T, strict=True)
        for start, end in stretches(flags)
    )
    if partial:
        spans = [_span(agent, first + start, first + end) for start, end, agent in partial]
        yield f"values that follow from something unrecorded, or from a restart: {_some(spans)}"
    if own:
        yield (
            f"the own plant of {_some([f'agent {agent}' for agent in own])}, whose code a "
            "recording does not hold: the controller is checked against the recorded y"
        )


def _span(agent: str, first: int, end: int) -> str:
    return f"agent {agent} at " + (
        f"steps {first}–{end - 1}" if end > first + 1 else f"step {first}"
    )


def _some(items: list[str]) -> str:
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def _final_disagreement(recording: Recording, x: dict[str, list[float] | None]) -> float | None:
    if not x or None in x.values():
        return recording.result.disagreement if recording.result else None
    plans = recording._plans
    members = {name: each for table in plans.members.values() for name, each in table.items()}
    aligned = np.array(list(x.values())) - [members[agent].offset for agent in x]
    found = float(spread_by_step(aligned[None])[0])
    return found if np.isfinite(found) else None
