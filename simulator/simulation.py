"""One scenario's run, from its first block of steps to its result."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from h2sync.common.errors import ControllerError, PlantError, RunError
from h2sync.plan.causes import Circumstances, long_time_constant
from h2sync.plan.certifying import leaves_out_world
from h2sync.plan.compile import RunPlan, common_growth
from h2sync.plan.figures import (
    GOAL_UNKNOWN,
    NetworkState,
    describe_departures,
    describe_shut,
)
from h2sync.scenario import Scenario
from h2sync.wire import Result

from .disturbances import Disturbances
from .guidance import Guidance
from .loop import Loop
from .own_code import OwnCode
from .protocol import TooLargeError
from .signals import Block, Signals
from .tally import Tally

_log = logging.getLogger("h2sync")
_LONGEST_BLOCK = 4096
_LONGEST_WITH_CODE = 256
_CACHED = 100_000
"""Numbers in a block's signals, so that they stay in the processor's cache."""


class Simulation:
    """Go through `blocks`, and then ask for the `result`. The plan must have an end.

    Unless the run is `observed`, only the signals that its cost needs are worked out, and `blocks`
    yields none.
    """

    def __init__(self, plan: RunPlan, own: OwnCode, *, observed: bool) -> None:
        scenario, design, run, motion = plan.scenario, plan.design, plan.run, plan.motion
        assert run.steps is not None
        self._scenario, self._design, self._steps = scenario, design, run.steps
        self._observed, self._own, self._motion = observed, own, motion
        offers = bool(own.controllers) or any(law.offered for law in plan.laws.values())
        self._guidance = Guidance(scenario, motion, run.step, offers=offers)
        self._disturbances = Disturbances(scenario, run.step)
        self._tally = tally = Tally(plan, own_plants=bool(own.plants))
        wanted = ["x", "u", "w", "y"] if observed else ["x", "u", *["y"] * tally.needs_y]
        if observed and (design.integral or motion.moves or own.controller_names or plan.laws):
            wanted.append("sample")
        self._loop = loop = Loop(plan, own, wanted)
        self._wiring, self._reception, self._controllers = (
            loop.wiring,
            loop.reception,
            loop.controllers,
        )
        self._limit, self._sent, self._has_laws = run.limit, 0, bool(plan.laws)
        certified = scenario.world is not None and not leaves_out_world(scenario)
        self._other_plants = [] if certified else list(own.plant_names)
        self._x0 = np.array([each.x0 for each in scenario.agents.values()])
        self._loop.protocol.start(self._x0.T)
        self._began = time.perf_counter()

    def blocks(
        self, *, in_step: bool = False, progress: Callable[[float], None] | None = None
    ) -> Iterator[tuple[int, Signals]]:
        """Take all steps, and yield each block with its first. Those before a failure come too.

        With `in_step`, own code never runs ahead of the steps that can be yielded.
        """
        length = _block_length(self._scenario)
        if self._own.plants or self._own.controllers:
            length = 1 if in_step else min(length, _LONGEST_WITH_CODE)
        waiting: deque[Block] = deque()
        failure = None
        try:
            for first in range(0, self._steps, length):
                self._advance(first, min(length, self._steps - first), waiting)
                if progress is not None:
                    progress(min(1.0, (first + length) / self._steps))
                while waiting and waiting[0].whole == waiting[0].count:
                    yield waiting[0].first, waiting.popleft().by_agent()
            self._loop.finish()
        except RunError as error:
            failure = error
        yield from ((block.first, block.by_agent()) for block in waiting if block.whole)
        if failure is not None:
            raise failure

    def result(self, run_id: str) -> Result:
        """How the run has ended."""
        elapsed, cost = time.perf_counter() - self._began, self._tally.cost
        names, protocol, own = self._wiring.names, self._loop.protocol, self._own
        try:
            y = protocol.measure(None).T
            shown = {} if self._controllers is None else self._controllers.states()
        except (PlantError, ControllerError) as error:
            raise type(error)(f"at step {self._steps}, {error}") from error
        x, w = protocol.x.T, protocol.w.T.tolist()
        w = [row[:size] for row, size in zip(w, protocol.state_sizes.tolist(), strict=True)]
        for column, state in shown.items():
            w[column] = state.tolist()
        hidden = np.isnan(x[:, 0]).tolist()
        setpoints = self._guidance.block(self._steps, 1)[1]
        end = NetworkState(
            C1=self._scenario.plant.C1,
            x=x,
            y=y,
            offsets=np.zeros_like(x) if setpoints.offsets is None else setpoints.offsets[0].T,
            turns=list(own.turns.values()),
            reference=None if setpoints.reference_x is None else setpoints.reference_x[0],
            leader=self._wiring.leader,
        ).without_dead_time(self._scenario.plant.order)
        x = end.x
        limited = [names[column] for column in np.flatnonzero(protocol.limited)]
        departures = describe_departures(self._other_plants, limited, list(own.controller_names))
        warnings = *self._design.warnings, *self._shut_links(), *own.warnings()
        goal = self._tally.error
        unknown = goal is not None and math.isnan(goal)
        return Result(
            run=run_id,
            has_goal=goal is not None and not unknown,
            steps=self._steps,
            x={n: None if h else row for n, row, h in zip(names, x.tolist(), hidden, strict=True)},
            w=dict(zip(names, w, strict=True)),
            y=dict(zip(names, y.tolist(), strict=True)),
            disagreement=end.disagreement if goal is None or unknown else goal,
            missed=0 if self._reception is None else self._reception.missed,
            sent=self._sent,
            rounds_per_second=self._steps / elapsed,
            caveats=[*departures, *self._grew_apart(end), *[GOAL_UNKNOWN] * unknown],
            warnings=list(dict.fromkeys(warnings)),
            reference=None if end.reference is None else end.reference.tolist(),
            tracking_error=end.tracking_error,
            run_cost=cost if math.isfinite(cost) and not own.turns else None,
        )

    def _advance(self, first: int, count: int, waiting: deque[Block]) -> None:
        drive, setpoints = self._guidance.block(first, count)
        drive = drive._replace(d=self._disturbances.block(first, count))
        block, fault = self._loop.advance(first, count, drive)
        if self._observed:
            shape = count, self._scenario.plant.E.shape[1], len(self._scenario.agents)
            block.signals["d"] = np.zeros(shape) if drive.d is None else drive.d
            self._fill_up(block)
            waiting.append(block)
        if isinstance(fault, TooLargeError):
            raise self._diverged(fault.column, first + block.count)
        if fault is not None:
            raise fault
        published = None if block.fates is None else block.fates.published
        self._sent += count * len(self._x0) if published is None else int(published.sum())
        self._tally.add(block.signals, drive, setpoints)

    def _fill_up(self, block: Block) -> None:
        """Put NaN where an agent's state or sample is shorter than another's."""
        protocol = self._loop.protocol
        for name, sizes in (("w", protocol.state_sizes), ("sample", protocol.sample_sizes)):
            if block.count and name in block.signals and sizes.min() < sizes.max():
                values = block.signals[name]
                beyond = np.arange(values.shape[1])[:, None] >= sizes
                block.signals[name] = np.where(beyond, np.nan, values)

    def _grew_apart(self, end: NetworkState) -> list[str]:
        scenario, agents = self._scenario, self._scenario.agents.values()
        if (
            self._tally.error is not None
            or any(each.disturbances for each in agents)
            or any(e.agent for e in scenario.steering)
        ):
            return []
        began = self._x0 - self._guidance.offsets[0].T
        reference = scenario.reference
        first, last = end.progress(began, None if reference is None else reference.x0)
        slow = long_time_constant(self._design) if last > 1e-3 * first else None
        return self._circumstances().unsettled(first, last, self._steps * self._design.step, slow)

    def _diverged(self, column: int, step: int) -> RunError:
        reason = f"y or u passed {self._limit:.3g} at step {step}"
        return self._circumstances().diverged(self._wiring.names[column], reason)

    def _circumstances(self) -> Circumstances:
        design, limited = self._design, np.flatnonzero(self._loop.protocol.limited)
        return Circumstances(
            stable=None if design.actual is None else design.actual.stable,
            warnings=design.warnings,
            growth=common_growth(design.growth, self._motion.course),
            limited=[self._wiring.names[column] for column in limited],
            plants=self._other_plants,
            controllers=list(self._own.controller_names),
            laws=self._has_laws,
            outages=bool(self._scenario.outages),
            missed=self._reception is not None and self._reception.missed > 0,
            integral=design.integral,
        )

    def _shut_links(self) -> list[str]:
        shut = [] if self._reception is None else np.flatnonzero(self._reception.shut).tolist()
        links = self._scenario.graph.links
        found = describe_shut([f"{links[link][0]} → {links[link][1]}" for link in shut])
        for text in found:
            _log.warning("%s", text)
        return found


def _block_length(scenario: Scenario) -> int:
    plant = scenario.plant
    width = len(scenario.agents) * (sum(plant.B.shape) + sum(plant.D1.shape))
    return max(1, min(_LONGEST_BLOCK, _CACHED // width))
