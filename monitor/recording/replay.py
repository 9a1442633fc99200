"""Replay: computing a recorded run again, and comparing it with the record."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from msgspec import to_builtins
from msgspec.structs import astuple

from h2sync.common import html
from h2sync.common.arrays import Array
from h2sync.common.errors import RecordingError
from h2sync.common.trace import Flags
from h2sync.plan.distances import ClosestApproach
from h2sync.plan.figures import spread_by_step
from h2sync.wire.messages.links import LinkModel
from h2sync.wire.messages.result import Closest

from ..files import PathLike
from .agent_replay import AgentReplay, BlockCheck, Difference
from .loader import Stretches, blocks, open_recording, some
from .protocol_replay import ProtocolReplay, replay_together
from .reader import RecordingFile
from .recording import Block, Recording

TOLERANCE = 1e-9
Finals = dict[str, list[float] | None]
_LONGEST_LOOK_BACK = 10**7


class Comparison:
    """Takes the blocks in order. Its public attributes are those of `Replay`, so far."""

    def __init__(self, file: RecordingFile) -> None:
        self.difference: Difference | None = None
        self.checked = self.recorded = self.missed = self.sent = 0
        self.deviation = self.cost = 0.0
        self.approach = ClosestApproach(list(file.timeline.places))
        self._file = file
        places = file.timeline.places if _by_protocol(file) else ()
        self._together = {agent: ProtocolReplay(file, agent) for agent in places}
        places = () if self._together else file.timeline.places
        self._alone = {agent: AgentReplay(file, agent) for agent in places}
        self._agents: dict[str, AgentReplay | ProtocolReplay] = {**self._alone, **self._together}
        self._own_plant = np.array([each.own_plant for each in self._agents.values()])
        self._own_controller = np.zeros_like(self._own_plant)
        self._gaps, self._partial = Stretches(), Stretches()
        self._peaks: dict[str, float] = {}

    def take(self, block: Block) -> None:
        """Replay the next block."""
        check = BlockCheck(block)
        for each in self._alone.values():
            each.replay(check)
        replay_together(self._together, check)
        if check.difference is not None:
            self._note(check.difference)
        for name, scale in self._scales(check.given).items():
            given, found = check.given[name], check.found[name]
            self._compare(name, check.steps.start, block.agents, given, found, scale)
        blind = block.own_controller & self._own_plant
        complete = self._complete(block, check.found) & block.recorded
        self.checked += int((complete & ~blind).sum())
        self.recorded += int(block.recorded.sum())
        self.sent += int(block.trace.sending.sum())
        self.missed += len(block.missed)
        self.cost += block.trace.cost()
        self.approach.add(block.time, block.trace.places)
        self._own_controller |= block.own_controller.any(axis=0)
        self._gaps.add(block, block.trace.gaps)
        self._partial.add(block, block.recorded & ~complete)

    def conclude(self) -> dict[str, Finals]:
        """What the last step leads to, in x and w. That is compared with the recorded result."""
        file, timeline = self._file, self._file.timeline
        number = timeline.revisions_in(range(file.end - 1, file.end))[0][0]
        result = file.result if file.result and file.result.steps == file.end else None
        finals: dict[str, Finals] = {"x": {}, "w": {}}
        for agent in timeline.members[number]:
            each = self._agents[agent]
            for name, table in finals.items():
                found = getattr(each, name) if each.next_step == file.end else None
                if name == "x" and found is not None:
                    found = found[: timeline.run.order]
                known = found is not None and np.isfinite(found).all()
                table[agent] = found.tolist() if found is not None and known else None
                given = getattr(result, name).get(agent) if result else None
                if found is not None and given is not None and len(given) == len(found):
                    both = np.array([given, found])[:, None, None]
                    scale = np.array([self._peaks[name]])
                    self._compare(name, file.end, (agent,), both[0], both[1], scale)
        return finals

    def check_goal(self, last: Block) -> float | None:
        """The goal's error in the last step. That and its cost are compared with the result."""
        file, trace = self._file, last.trace
        if trace.gaps[-1].any() or np.isnan(trace.errors[-1]).all():
            return None
        sizes = np.nan_to_num(np.fmax.reduce(np.abs(trace.errors[-1]), axis=1))
        found = {
            "disagreement": float(sizes.max()),
            "run_cost": np.nan if file.first else self.cost,
        }
        # An error is a difference of large signals, and so has their rounding.
        change = file.timeline.latest
        gain = max(np.abs(rows).sum() for goal in change.goals for rows in astuple(goal))
        gain *= max(1.0, *(sum(abs(a) for _, a in heard) for heard in change.neighbours.values()))
        scale = gain * max(self._peaks[name] for name in "xuy")
        scales = {"disagreement": scale, "run_cost": scale**2 * file.end * file.timeline.run.step}
        whole = file.result and file.result.steps == file.end and not file.result.absent
        for name, value in found.items() if whole and not file.own_plants else ():
            given = getattr(file.result, name)
            if given is not None and abs(given - value) > TOLERANCE * scales[name]:
                text = f"the result's {name} is {given:.17g}, but the goal gives {value:.17g}"
                self._note(Difference(file.end, last.agents[int(sizes.argmax())], text))
        return _known(found["disagreement"])

    def unchecked(self) -> Iterator[str]:
        """A phrase on each thing that could not be checked."""
        file, plant, controller = self._file, self._own_plant, self._own_controller
        if file.first > 0:
            yield f"the steps before {file.first}, where the recording begins"
        if file.result is None:
            yield f"the steps after {file.end - 1}, if any: the recording has no result"
        if self._gaps.count:
            yield f"gaps with no data: {self._gaps}"
        if self._partial.count:
            cause = "something unrecorded, or from a restart"
            yield f"values that follow from {cause}: {self._partial}"
        owners = (
            ("plant", plant & ~controller, "the controller is checked against the recorded y"),
            ("controller", controller & ~plant, "the plant is checked against the recorded u"),
            ("plant and controller", plant & controller, "only d and the misses are checked"),
        )
        for what, flags, instead in owners:
            names = zip(self._agents, flags.tolist(), strict=True)
            if agents := [f"agent {agent}" for agent, flag in names if flag]:
                yield (
                    f"the own {what} of {some(agents, len(agents))}, whose code a recording does "
                    f"not hold: {instead}"
                )

    def _scales(self, given: dict[str, Array]) -> dict[str, Array]:
        """By row, the largest entry so far. d has its own, as an impulse can be very large."""
        peaks = {n: np.fmax.reduce(np.abs(v), (1, 2), initial=1e-300) for n, v in given.items()}
        # Nothing checks an own controller's state and samples, so they widen no tolerance.
        own = self._file.own_controllers
        ours = [agent not in own for agent in self._agents]
        for name in ("w", "sample") if own else ():
            peaks[name] = np.fmax.reduce(np.abs(given[name][:, ours]), (1, 2), initial=1e-300)
        states, scales = np.fmax(peaks["x"], peaks["w"]), {}
        for name, peak in peaks.items():
            floor = np.fmax(self._peaks.get(name, 0.0), 0.0 if name == "d" else states)
            scales[name] = np.fmax.accumulate(np.fmax(peak, floor))
            self._peaks[name] = float(scales[name][-1])
        return scales

    def _compare(
        self,
        name: str,
        first: int,
        agents: tuple[str, ...],
        given: Array,
        found: Array,
        scale: Array,
    ) -> None:
        errors = np.nan_to_num(np.abs(given - found) / scale[:, None, None], nan=0.0)
        self.deviation = max(self.deviation, float(errors.max(initial=0)))
        for row, place, entry in np.argwhere(errors > TOLERANCE)[:1].tolist():
            what = f"entry {entry + 1} of its sample" if name == "sample" else f"{name}{entry + 1}"
            if name in "xuy" and self._file.timeline.names.given(name):
                what += f" ({self._file.timeline.names.entries(name)[entry]})"
            text = (
                f"{what} is recorded as {given[row, place, entry]:.17g}, "
                f"but comes out as {found[row, place, entry]:.17g}"
            )
            self._note(Difference(first + row, agents[place], text))

    def _note(self, difference: Difference) -> None:
        if self.difference is None or difference.step < self.difference.step:
            self.difference = difference

    def _complete(self, block: Block, found: dict[str, Array]) -> Flags:
        known = {name: ~np.isnan(found[name]).any(axis=2) for name in "xuyd"}
        w = np.where(np.isnan(block.w), 0.0, found["w"])
        plant = (known["x"] & known["y"]) | self._own_plant
        controller = (known["u"] & ~np.isnan(w).any(axis=2)) | block.own_controller
        return np.asarray(plant & controller & known["d"])


@dataclass(frozen=True)
class Replay:
    """What `replay` found.

    Attributes
    ----------
    difference : Difference or None
        The first, with `step`, `agent` and `text`. None if all that could be checked agrees.
    checked, recorded : int
        Of the `recorded` steps of single agents, `checked` were checked in every signal that does
        not come from a user's own code.
    deviation : float
        The largest of any number, relative to the largest entry so far. 0 is bit for bit.
    unchecked : tuple of str
        A phrase on each thing that could not be checked.
    steps : int
        The step after the recording's last.
    x, w : dict of str to list of float
        What the last step leads to, for each agent that has it. None is not known.
    disagreement, tracking_error : float or None
        As in a `Result`, where they are known.
    reference : list of float or None
        The reference's final state, if there is one.
    run_cost : float or None
        As in a `Result`. It is None unless every state is on record from the first step on.
    missed : int
        The missed samples on record.
    rounds_per_second : float
        The speed of the replay.
    closest : Closest or None
        As in a `Result`.
    sent : int
        The samples that were sent in the recorded steps.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.simulate(h2sync.demo().with_run(duration=1), out="run.mcap")
    >>> found = h2sync.replay("run.mcap")
    >>> found.confirmed, found.checked, found.unchecked
    (True, 600, ())
    """

    difference: Difference | None
    checked: int
    recorded: int
    deviation: float
    unchecked: tuple[str, ...]
    steps: int
    x: Finals
    w: Finals
    disagreement: float | None
    missed: int
    rounds_per_second: float
    run_cost: float | None = None
    reference: list[float] | None = None
    tracking_error: float | None = None
    closest: Closest | None = None
    sent: int = 0

    @property
    def confirmed(self) -> bool:
        """Whether something could be checked, and all of it agrees."""
        return self.difference is None and self.checked > 0

    @property
    def verdict(self) -> str:
        """The finding in a sentence."""
        if self.difference is not None:
            return f"The recording differs from its replay, first {self.difference}."
        if not self.checked:
            return "Nothing is confirmed: no step has all that it follows from in the recording."
        share = "all" if self.checked == self.recorded else f"{self.checked:,} of"
        how = f"to {self.deviation:.1e} relative" if self.deviation else "bit for bit"
        return (
            f"Confirmed {how}: {share} {self.recorded:,} recorded agent steps up to step "
            f"{self.steps:,}, with {self.missed:,} missed samples."
        )

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {"confirmed": self.confirmed, **asdict(self), "closest": to_builtins(self.closest)}

    def _repr_html_(self) -> str:
        keys = "disagreement", "tracking_error", "run_cost"
        rows = [(key, getattr(self, key)) for key in keys if getattr(self, key) is not None]
        notes = [f"Not checked: {phrase}." for phrase in self.unchecked]
        return html.table(rows, title=self.verdict, notes=notes)


def replay(
    recording: PathLike | Recording | RecordingFile,
    *,
    progress: Callable[[float], None] | None = None,
) -> Replay:
    """Compute a run again from its plans, disturbances and misses, and compare with the record.

    Numbers agree if they are within 1e-9, relative to the largest entry up to that step. A file is
    read part by part, so its length takes no memory. No code that it names is loaded.

    Parameters
    ----------
    recording : path or Recording
        The run.
    progress : callable, optional
        Is called with the fraction that is done.

    Returns
    -------
    Replay
        The verdict, what could not be checked, and the figures of the run.

    Raises
    ------
    RecordingError
        If the file cannot be read, or holds no step.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.simulate(h2sync.demo().with_run(duration=1), out="run.mcap")
    >>> h2sync.replay("run.mcap").confirmed
    True
    """
    began, file = time.perf_counter(), open_recording(recording)
    if file.end == file.first:
        raise RecordingError("the recording holds no step, so there is nothing to replay")
    _check_bursts(file)
    comparison = Comparison(file)
    with np.errstate(all="ignore"):
        for block in blocks(recording if isinstance(recording, Recording) else file):
            comparison.take(block)
            if progress is not None:
                progress((int(block.step[-1]) + 1 - file.first) / (file.end - file.first))
        finals = comparison.conclude()
        figures = _final_figures(file, finals["x"])
        if file.timeline.latest.goals:
            figures["disagreement"] = comparison.check_goal(block)
    return Replay(
        difference=comparison.difference,
        checked=comparison.checked,
        recorded=comparison.recorded,
        deviation=comparison.deviation,
        unchecked=tuple(comparison.unchecked()),
        steps=file.end,
        x=finals["x"],
        w=finals["w"],
        missed=comparison.missed,
        rounds_per_second=(file.end - file.first) / (time.perf_counter() - began),
        run_cost=None if file.first else _known(comparison.cost),
        sent=comparison.sent,
        closest=comparison.approach.found,
        **figures,
    )


def _by_protocol(file: RecordingFile) -> bool:
    """Whether the run has laws or link keys whose buffers the agents' step code would lack."""
    timeline, links = file.timeline, file.timeline.run.links or LinkModel()
    plain = LinkModel(links.loss, links.burst, links.outages, links.max_difference)
    one_way = any(outage.direction != "both" for outage in links.outages)
    return bool(timeline.with_laws or file.has_reports or links != plain or one_way)


def _check_bursts(file: RecordingFile) -> None:
    """Refuse a recording whose bursts of loss cannot be computed in reasonable time.

    The two-state (Gilbert) loss model is traced back to a step whose state does not depend on the
    one before. With extreme parameters, the nearest such step is too far back.
    """
    links = file.timeline.run.links
    if links is None or file.first < _LONGEST_LOOK_BACK:
        return
    ends = {link[:2] for change in file.timeline.changes.values() for link in change.links}
    chains = {links.faults(*each)[:2] for each in ends}
    kept_up = [abs(1 - 1 / (burst * (1 - loss))) for loss, burst in chains if burst]
    if (1 - max(kept_up, default=0)) * _LONGEST_LOOK_BACK < 1:
        raise RecordingError(
            f"the recording begins at step {file.first:,}, and its bursts of loss depend on all "
            "steps before that, which are too many to compute: record such a run from its start"
        )


def _final_figures(file: RecordingFile, x: Finals) -> dict[str, Any]:
    """The disagreement, the reference and the tracking error after the last step.

    What follows from a state that the replay lacks is the recorded result's.
    """
    timeline, after = file.timeline, range(file.end, file.end + 1)
    number = timeline.revisions_in(range(file.end - 1, file.end))[0][0]
    leader = timeline.changes[number].leader
    course = timeline.reference(after, number)
    origin = None if course is None else course[0][0, : timeline.run.order]
    reference = origin.tolist() if origin is not None and np.isfinite(origin).all() else None
    if not x or None in x.values():
        keys = "disagreement", "tracking_error"
        return {"reference": reference} | {key: getattr(file.result, key, None) for key in keys}
    offsets = timeline.offsets(after, number)[0, [timeline.places[a] for a in x]]
    aligned = np.array([*x.values()]) - offsets[:, : timeline.run.order]
    if leader in x:
        origin = aligned[[*x].index(leader)]
    apart = math.nan if origin is None else np.abs((aligned - origin) @ timeline.C1.T)
    return {
        "disagreement": _known(spread_by_step(aligned[None])[0]),
        "reference": reference,
        "tracking_error": _known(np.max(apart)),
    }


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
