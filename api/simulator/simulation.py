"""One scenario's run, from its first block of steps to its result."""

import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array
from h2sync.common.errors import ControllerError, PlantError, RunError, ScenarioError
from h2sync.common.limits import LAST_STEP
from h2sync.common.wording import listing
from h2sync.coordinator.outcome import describe_departures, diverged
from h2sync.coordinator.planning import common_growth, signal_limit, step_count
from h2sync.design import Design
from h2sync.scenario import Scenario
from h2sync.scenario.motion import link_model, plan_motion
from h2sync.wire import Result
from h2sync.wire.messages.disturbance import to_steps

from .disturbances import Disturbances
from .ending import Ending
from .energy import Energy
from .guidance import Guidance
from .loop import Fault, Loop
from .losses import Losses
from .own_code import OwnCode
from .own_controllers import OwnControllers
from .protocol import Departures, TooLargeError
from .reception import Reception
from .signals import Block
from .wiring import Wiring

Signals = dict[str, NDArray[Any]]
"""x, w, u, y and d by step, agent and entry. Where a recording needs them, also "sent", the
samples, and "missed", by step and link.
"""
OnBlock = Callable[[int, Signals], None]

_log = logging.getLogger("h2sync")
_LONGEST_BLOCK = 4096
_CACHED = 100_000
"""Numbers in a block's signals, so that they stay in the processor's cache."""


class Simulation:
    """Own plants and controllers are made at once, and closed with `stack`."""

    def __init__(self, scenario: Scenario, design: Design, stack: ExitStack) -> None:
        steps = step_count(scenario, design.step)
        if steps is None:
            raise ScenarioError("run.duration is inf, but a simulation must end: give --duration")
        self._scenario, self._design, self._steps = scenario, design, steps
        h = design.step
        self._motion = plan_motion(scenario, h)
        self._guidance = Guidance(scenario, self._motion, h)
        timeout = max(1, to_steps(min(scenario.run.link_timeout, h * LAST_STEP), h))
        self.own = own = OwnCode(scenario, design, timeout, stack)
        self._wiring = wiring = Wiring(scenario.graph, own.controllers)
        turns = np.zeros((len(scenario.plant.C1), len(scenario.agents))) if own.turns else None
        for column in own.turns if turns is not None else ():
            turns[:, column] = own.turns[column]  # type: ignore[index]
        self._departures = Departures(
            _limits(scenario),
            signal_limit(scenario, design, self._motion.course),
            own.plants,
            OwnControllers(own.controllers, wiring, design.delay, turns)
            if own.controllers
            else None,
            turns,
        )
        self._losses = self._reception = None
        if (links := link_model(scenario, h)) is not None:
            largest = None
            if links.max_difference is not None:
                screened = [own.begins_with_y(column) for column in wiring.receivers.tolist()]
                largest = np.where(screened, np.array(links.max_difference)[:, None], np.inf)
            self._losses = Losses(links, wiring, scenario.run.seed)
            self._reception = Reception(len(wiring.senders), design.missing, timeout, largest)

    def run(self, run_id: str, on_block: OnBlock | None, *, at_once: bool = False) -> Result:
        """Take all steps. With `at_once`, own code takes no step before `on_block` has the last."""
        scenario, design, own = self._scenario, self._design, self.own
        began = time.perf_counter()
        sent = design.integral or bool(self._motion.moves or own.controllers)
        wanted = ["x", "u"] + ["w", "y"] * bool(on_block) + ["sample"] * bool(on_block and sent)
        rule = None if self._reception is None else design.missing
        loop = Loop(
            scenario.plant, design, self._wiring, self._departures, rule, self._reception, wanted
        )
        loop.protocol.start(np.array([each.x0 for each in scenario.agents.values()]).T)
        disturbances, energy = (
            Disturbances(scenario, design.step),
            Energy(scenario.plant, self._wiring, design.step),
        )
        length = 1 if at_once and (own.plants or own.controllers) else _block_length(scenario)
        waiting: deque[tuple[Block, Array | None]] = deque()
        try:
            for first in range(0, self._steps, length):
                count = min(length, self._steps - first)
                drive, goal = self._guidance.block(first, count)
                drive = drive._replace(d=disturbances.block(first, count))
                lost = None if self._losses is None else self._losses.block(first, count)
                block, fault = loop.advance(first, count, drive, lost)
                if on_block is not None:
                    waiting.append((block, drive.d))
                if fault is not None:
                    raise self._explained(fault, first + block.count, loop)
                energy.add(block.signals["x"], block.signals["u"], goal)
                while on_block and waiting and waiting[0][0].whole == waiting[0][0].count:
                    self._hand_over(*waiting.popleft(), on_block)
            if self._departures.controllers is not None:
                self._departures.controllers.finish()
        except RunError:
            self._hand_over_rest(waiting, on_block)
            raise
        self._hand_over_rest(waiting, on_block)
        return self._result(run_id, loop, energy.total, time.perf_counter() - began)

    def _hand_over_rest(
        self, waiting: deque[tuple[Block, Array | None]], on_block: OnBlock | None
    ) -> None:
        for block, d in waiting:
            if on_block is not None and block.whole:
                self._hand_over(block, d, on_block)

    def _hand_over(self, block: Block, d: Array | None, on_block: OnBlock) -> None:
        signals = block.by_agent()
        if "sample" in signals:
            signals["sent"] = signals.pop("sample")
        shape = block.whole, len(self._scenario.agents), self._scenario.plant.E.shape[1]
        signals["d"] = np.zeros(shape) if d is None else d[: block.whole].transpose(0, 2, 1)
        on_block(block.first, signals)

    def _explained(self, fault: Fault, step: int, loop: Loop) -> RunError:
        if not isinstance(fault, TooLargeError):
            return fault
        own = self.own
        return diverged(
            self._wiring.names[fault.column],
            f"y or u passed {self._departures.largest:.3g} at step {step}",
            common_growth(self._design.growth, self._motion.course),
            bool(own.plants or own.controllers or loop.protocol.limited.any()),
        )

    def _result(self, run_id: str, loop: Loop, cost: float, elapsed: float) -> Result:
        names, protocol, controllers = (
            self._wiring.names,
            loop.protocol,
            self._departures.controllers,
        )
        try:
            y = protocol.measure(None).T
            shown = {} if controllers is None else controllers.states()
        except (PlantError, ControllerError) as error:
            raise type(error)(f"at step {self._steps}, {error}") from error
        x, w = protocol.x.T, protocol.w.T.tolist()
        for column, state in shown.items():
            w[column] = state.tolist()
        hidden = np.isnan(x[:, 0]).tolist()
        goal = self._guidance.block(self._steps, 1)[1]
        ending = Ending(self._scenario, x, y, goal, list(self.own.turns.values()))
        limited = [names[column] for column in np.flatnonzero(protocol.limited)]
        plants, own = list(self.own.plant_names), list(self.own.controller_names)
        warnings = *self._design.warnings, *self._shut_links(), *self.own.warnings()
        return Result(
            run=run_id,
            steps=self._steps,
            x={n: None if h else row for n, row, h in zip(names, x.tolist(), hidden, strict=True)},
            w=dict(zip(names, w, strict=True)),
            y=dict(zip(names, y.tolist(), strict=True)),
            disagreement=ending.disagreement(),
            missed=0 if self._reception is None else self._reception.missed,
            rounds_per_second=self._steps / elapsed,
            caveats=[*describe_departures(plants, limited, own), *ending.caveats()],
            warnings=list(dict.fromkeys(warnings)),
            reference=None if ending.reference is None else ending.reference.tolist(),
            tracking_error=ending.tracking_error(),
            run_cost=cost if cost <= 1e300 and not self.own.turns else None,
        )

    def _shut_links(self) -> list[str]:
        shut = [] if self._reception is None else np.flatnonzero(self._reception.shut).tolist()
        links = sorted("{} → {}".format(*self._scenario.graph.links[link][:2]) for link in shut)
        text = (
            f"links.max_difference has kept out every sample on {listing(links, 'link')} for "
            "longer than run.link_timeout: raise it, unless the sender is at fault"
        )
        if links:
            _log.warning("%s", text)
        return [text] if links else []


def _block_length(scenario: Scenario) -> int:
    plant = scenario.plant
    width = len(scenario.agents) * (sum(plant.B.shape) + sum(plant.D1.shape))
    return max(1, min(_LONGEST_BLOCK, _CACHED // width))


def _limits(scenario: Scenario) -> tuple[Array, Array] | None:
    agents = scenario.agents.values()
    if all(each.u_min is None and each.u_max is None for each in agents):
        return None
    free = np.full(scenario.plant.B.shape[1], np.inf)
    return (
        np.array([-free if each.u_min is None else each.u_min for each in agents]).T,
        np.array([free if each.u_max is None else each.u_max for each in agents]).T,
    )
