"""Holding a recording's numbers against those of its replay, part by part."""

from collections.abc import Iterator

import numpy as np

from h2sync.common.arrays import Array

from ..plans import Flags
from .evidence import Difference, Evidence
from .recording import Recording
from .retrace import Retracer
from .survey import Survey
from .tally import Stretches, cost_of, some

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
