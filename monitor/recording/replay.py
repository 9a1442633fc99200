"""Computing a recorded run again, and comparing."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from h2sync.common import html
from h2sync.common.arrays import Array
from h2sync.common.errors import RecordingError
from h2sync.plan.figures import spread_by_step

from ..files import PathLike
from ..timeline import Flags, Motion
from .loader import Stretches, cost_of, parts, some, survey_of
from .reader import Survey
from .recording import Recording
from .retrace import Difference, Evidence, Retracer

TOLERANCE = 1e-9
Finals = dict[str, list[float] | None]


class Comparison:
    """Takes the parts in order. Its public attributes are those of `Replay`, so far."""

    def __init__(self, survey: Survey) -> None:
        self.difference: Difference | None = None
        self.checked = self.recorded = self.missed = 0
        self.deviation = self.cost = 0.0
        self._survey = survey
        self._retracers = {agent: Retracer(survey, agent) for agent in survey.plans.places}
        self._own_plant = np.array([each.own_plant for each in self._retracers.values()])
        self._own_controller = np.zeros_like(self._own_plant)
        self._gaps, self._partial = Stretches(), Stretches()
        self._peaks: dict[str, float] = {}

    def take(self, part: Recording) -> None:
        """Replay the next part."""
        evidence = Evidence(part)
        for retracer in self._retracers.values():
            retracer.retrace(evidence)
        if evidence.difference is not None:
            self._note(evidence.difference)
        for name, scale in self._scales(evidence.given).items():
            given, found = evidence.given[name], evidence.found[name]
            self._compare(name, evidence.steps.start, part.agents, given, found, scale)
        blind = part._own_controller & self._own_plant
        complete = self._complete(part, evidence.found) & part.recorded
        self.checked += int((complete & ~blind).sum())
        self.recorded += int(part.recorded.sum())
        self.missed += len(part.missed)
        self.cost += cost_of(part)
        self._own_controller |= part._own_controller.any(axis=0)
        self._gaps.add(part, part.trace._member & ~part.recorded)
        self._partial.add(part, part.recorded & ~complete)

    def conclude(self) -> dict[str, Finals]:
        """What the last step leads to, in x and w. That is compared with the recorded result."""
        survey, plans = self._survey, self._survey.plans
        number = plans.reigns(range(survey.end - 1, survey.end))[0][0]
        result = survey.result if survey.result and survey.result.steps == survey.end else None
        finals: dict[str, Finals] = {"x": {}, "w": {}}
        for agent in plans.members[number]:
            retracer = self._retracers[agent]
            for name, table in finals.items():
                found = getattr(retracer, name) if retracer.next_step == survey.end else None
                known = found is not None and np.isfinite(found).all()
                table[agent] = found.tolist() if found is not None and known else None
                given = getattr(result, name).get(agent) if result else None
                if found is not None and given is not None and len(given) == len(found):
                    both = np.array([given, found])[:, None, None]
                    scale = np.array([self._peaks[name]])
                    self._compare(name, survey.end, (agent,), both[0], both[1], scale)
        return finals

    def unchecked(self) -> Iterator[str]:
        """A phrase on each thing that could not be checked."""
        survey, plant, controller = self._survey, self._own_plant, self._own_controller
        if survey.first > 0:
            yield f"the steps before {survey.first}, where the recording begins"
        if survey.result is None:
            yield f"the steps after {survey.end - 1}, if any: the recording has no result"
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
            names = zip(self._retracers, flags.tolist(), strict=True)
            if agents := [f"agent {agent}" for agent, flag in names if flag]:
                yield (
                    f"the own {what} of {some(agents, len(agents))}, whose code a recording does "
                    f"not hold: {instead}"
                )

    def _scales(self, given: dict[str, Array]) -> dict[str, Array]:
        """By row, the largest entry so far. d has its own, as an impulse can be very large."""
        peaks = {n: np.fmax.reduce(np.abs(v), (1, 2), initial=1e-300) for n, v in given.items()}
        # Nothing checks an own controller's state and samples, so they widen no tolerance.
        own = self._survey.own_controllers
        ours = [agent not in own for agent in self._retracers]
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
            if name in "xuy" and self._survey.plans.names.given(name):
                what += f" ({self._survey.plans.names.entries(name)[entry]})"
            text = (
                f"{what} is recorded as {given[row, place, entry]:.17g}, "
                f"but comes out as {found[row, place, entry]:.17g}"
            )
            self._note(Difference(first + row, agents[place], text))

    def _note(self, difference: Difference) -> None:
        if self.difference is None or difference.step < self.difference.step:
            self.difference = difference

    def _complete(self, part: Recording, found: dict[str, Array]) -> Flags:
        known = {name: ~np.isnan(found[name]).any(axis=2) for name in "xuyd"}
        w = found["w"][:, :, : self._survey.plans.sizes[1]]
        plant = (known["x"] & known["y"]) | self._own_plant
        controller = (known["u"] & ~np.isnan(w).any(axis=2)) | part._own_controller
        return np.asarray(plant & controller & known["d"])


_LONGEST_LOOK_BACK = 10**7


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
        return {"confirmed": self.confirmed, **asdict(self)}

    def _repr_html_(self) -> str:
        keys = "disagreement", "tracking_error", "run_cost"
        rows = [(key, getattr(self, key)) for key in keys if getattr(self, key) is not None]
        notes = [f"Not checked: {phrase}." for phrase in self.unchecked]
        return html.table(rows, title=self.verdict, notes=notes)


def replay(
    recording: PathLike | Recording | Survey, *, progress: Callable[[float], None] | None = None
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
    began, survey = time.perf_counter(), survey_of(recording)
    if survey.end == survey.first:
        raise RecordingError("the recording holds no step, so there is nothing to replay")
    _check_bursts(survey)
    comparison = Comparison(survey)
    with np.errstate(all="ignore"):
        for part in parts(recording if isinstance(recording, Recording) else survey):
            comparison.take(part)
            if progress is not None:
                progress((int(part.step[-1]) + 1 - survey.first) / (survey.end - survey.first))
        finals = comparison.conclude()
        figures = _final_figures(survey, finals["x"])
    return Replay(
        difference=comparison.difference,
        checked=comparison.checked,
        recorded=comparison.recorded,
        deviation=comparison.deviation,
        unchecked=tuple(comparison.unchecked()),
        steps=survey.end,
        x=finals["x"],
        w=finals["w"],
        missed=comparison.missed,
        rounds_per_second=(survey.end - survey.first) / (time.perf_counter() - began),
        run_cost=None if survey.first else _known(comparison.cost),
        **figures,
    )


def _check_bursts(survey: Survey) -> None:
    """A burst is traced back to a step that owes nothing to the one before. One must be near."""
    links = survey.plans.run.links
    if links is None or links.burst is None or survey.first < _LONGEST_LOOK_BACK:
        return
    kept_up = abs(1 - 1 / (links.burst * (1 - links.loss)))
    if (1 - kept_up) * _LONGEST_LOOK_BACK < 1:
        raise RecordingError(
            f"the recording begins at step {survey.first:,}, and its bursts of loss depend on all "
            "steps before that, which are too many to compute: record such a run from its start"
        )


def _final_figures(survey: Survey, x: Finals) -> dict[str, Any]:
    """The disagreement, the reference and the tracking error after the last step.

    What follows from a state that the replay lacks is the recorded result's.
    """
    plans, after = survey.plans, range(survey.end, survey.end + 1)
    number = plans.reigns(range(survey.end - 1, survey.end))[0][0]
    motion, leader = Motion(plans, number), plans.changes[number].leader
    course = motion.reference(after)
    origin = None if course is None else course[0][0]
    reference = origin.tolist() if origin is not None and np.isfinite(origin).all() else None
    if not x or None in x.values():
        keys = "disagreement", "tracking_error"
        return {"reference": reference} | {key: getattr(survey.result, key, None) for key in keys}
    aligned = np.array([*x.values()]) - motion.offsets(after)[0, [plans.places[a] for a in x]]
    if leader in x:
        origin = aligned[[*x].index(leader)]
    apart = math.nan if origin is None else np.abs((aligned - origin) @ np.array(plans.run.C1).T)
    return {
        "disagreement": _known(spread_by_step(aligned[None])[0]),
        "reference": reference,
        "tracking_error": _known(np.max(apart)),
    }


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
