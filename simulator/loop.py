"""Taking the network through a block of steps: all at once where it is linear, else one by one."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import repeat

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ControllerError, PlantError, RunError
from h2sync.plan.compile import RunPlan
from h2sync.plan.links import check_deadlines, faults_by_link
from h2sync.wire.messages.links import LinkModel

from .channel import Channel
from .lifted_system import LARGEST, LiftedSystem
from .links import Fates, Reception, Schedule
from .own_code import OwnCode
from .own_controllers import OwnControllers
from .protocol import Departures, Protocol, TooLargeError
from .signals import Block, Drive, Step
from .wiring import Wiring

Fault = RunError | TooLargeError


class Loop:
    """Its blocks hold the `wanted` signals. `reception` is None if no sample can be missing."""

    def __init__(self, plan: RunPlan, own: OwnCode, wanted: Sequence[str]) -> None:
        scenario, run, graph = plan.scenario, plan.run, plan.scenario.graph
        model = run.links or (LinkModel() if own.may_be_silent else None)
        faults = [] if model is None else faults_by_link(model, graph.links)
        self.wiring = wiring = Wiring(graph, own.controllers, [each.delay for each in faults])
        turns = own.turns_by_column()
        self.controllers = None
        if own.controllers:
            self.controllers = OwnControllers(own.controllers, wiring, run.delay, turns)
        self._departures = departures = Departures(
            _limits(plan), run.limit, own.plants or None, self.controllers, turns, own.host
        )
        rules = None
        if model is not None:
            # Only the H2 controller has a model to predict by.
            observes = np.array([scenario.agents[link[1]].h2 for link in graph.links], dtype=bool)
            rules = np.where(observes | (run.missing != "predict"), run.missing, "hold")
        self.protocol = protocol = Protocol(plan, own.static, wiring, rules, departures)
        if self.controllers is not None:
            self.controllers.expect(protocol.sample_sizes, protocol.reads, laws=bool(plan.laws))
        same_step = own.same_step | {name for name, law in plan.laws.items() if law.same_step}
        if own.same_step:
            check_deadlines(scenario, run.links, run.step, run.delay, same_step)

        self.reception = self._channel = self._schedule = None
        if model is not None and rules is not None:
            largest = None
            if model.max_difference is not None:
                screened = [own.begins_with_y(column) for column in wiring.receivers.tolist()]
                largest = np.where(screened, np.array(model.max_difference)[:, None], np.inf)
            self.reception = Reception(rules, run.hold_steps, largest)
            self._channel = channel = Channel(
                model,
                wiring,
                protocol.exchange,
                self.reception,
                self.controllers,
                own.may_be_silent,
            )
            lagging = np.array([link[1] not in same_step for link in graph.links])
            deadlines = (run.delay + wiring.delays + lagging) * run.step
            self._schedule = Schedule(
                model, wiring, faults, deadlines, run.seed, open_ended=not channel.linear
            )

        self._wanted = wanted
        self._base = None if len(wiring.pinned) else wiring.leader or 0
        self._own_code = bool(own.plants or own.controllers)
        linear = self._channel is None or self._channel.linear
        terms = 0 if rules is None else len(rules) * protocol.exchange.rows
        self._linear = None
        if linear and not self._own_code and max(protocol.size, terms) <= LARGEST:
            self._linear = Protocol(plan, own.static, wiring, rules, Departures())
        self._lifted: dict[tuple[bool, ...], LiftedSystem] = {}
        self._calm = True
        self._incomplete: deque[Block] = deque()

    def advance(self, first: int, count: int, drive: Drive) -> tuple[Block, Fault | None]:
        """The steps that could be taken, and what ended them early, if anything did."""
        fates = None if self._schedule is None else self._schedule.block(first, count)
        if self._calm and (block := self._all_at_once(first, count, drive, fates)):
            return block, None
        before = self._interventions()
        taken = self._step_by_step(first, count, drive, fates)
        self._calm = self._interventions() == before
        return taken

    def finish(self) -> None:
        """Give the classes the samples that are still under way, to complete the last blocks."""
        for states in () if self.controllers is None else self.controllers.finish():
            self._complete(states)

    def _complete(self, states: dict[int, Array]) -> None:
        while len(self._incomplete[0].own_states) == len(self._incomplete[0].own_samples):
            self._incomplete.popleft()
        self._incomplete[0].own_states.append(states)

    def _interventions(self) -> int:
        return self.protocol.clips + (0 if self.reception is None else self.reception.refusing)

    def _all_at_once(
        self, first: int, count: int, drive: Drive, fates: Fates | None
    ) -> Block | None:
        """The block as the linear loop gives it, unless a limit of any kind would have acted."""
        if self._linear is None:
            return None
        reception, limits = self.reception, self._departures.limits
        form = tuple(part is None for part in drive)
        width = self.protocol.size + sum(part[0].size for part in drive if part is not None)
        # Reading off the matrices takes a step for each entry of a row.
        if form not in self._lifted and count < width:
            return None
        links = None
        if reception is not None and fates is not None:
            links = fates.gone, reception.foresee(first, fates)
        with np.errstate(all="ignore"):
            if form not in self._lifted:
                self._lifted[form] = LiftedSystem(
                    self._linear, drive, links is not None, self._base
                )
            lifted = self._lifted[form]
            rows, state = lifted.run(self.protocol.state(), drive, count, links)
            if not (lifted.bound(rows) < self._departures.largest and np.isfinite(state).all()):
                return None
        signals = lifted.signals(rows, self._wanted)
        if limits is not None and ((signals["u"] < limits[0]) | (signals["u"] > limits[1])).any():
            return None
        if reception is not None and fates is not None:
            if (
                reception.screens
                and reception.too_far(lifted.signals(rows, ["true"])["true"]).any()
            ):
                return None
            reception.take(first, fates)
        self.protocol.assume(state)
        return Block(first, count, signals, fates)

    def _step_by_step(
        self, first: int, count: int, drive: Drive, fates: Fates | None
    ) -> tuple[Block, Fault | None]:
        protocol, controllers, judge = self.protocol, self.controllers, None
        if self._channel is not None and fates is not None:
            self._channel.begin(first, fates)
            judge = self._channel.judge
        block = Block(first, 0, {}, fates)
        if controllers is not None:
            self._incomplete.append(block)
        steps: list[Step] = []
        fault: Fault | None = None

        def take_steps() -> None:
            for now in _each_step(drive, count):
                steps.append(protocol.step(now, judge))
                if controllers is not None:
                    block.own_samples.append(controllers.samples)
                    for states in controllers.end_step():
                        self._complete(states)

        # A blocked call is noticed outside its thread, so the step is added to all errors here.
        try:
            # A law's state may overflow before any sample shows it. The next sample then does.
            with nullcontext() if self._own_code else np.errstate(all="ignore"):
                self._departures.host(take_steps)
        except (PlantError, ControllerError) as error:
            hearing = None if controllers is None else controllers.receiving
            at = first + len(steps) if hearing is None else hearing
            fault = type(error)(f"at step {at}, {error}")
            fault.__cause__ = error
        except (RunError, TooLargeError) as error:
            fault = error
        block.count = len(steps)
        block.signals = {
            name: _stacked([getattr(step, name) for step in steps]) for name in self._wanted
        }
        return block, fault


def _limits(plan: RunPlan) -> tuple[Array, Array] | None:
    agents = plan.scenario.agents.values()
    if all(each.u_min is None and each.u_max is None for each in agents):
        return None
    free = np.full(plan.scenario.plant.B.shape[1], np.inf)
    return (
        np.array([-free if each.u_min is None else each.u_min for each in agents]).T,
        np.array([free if each.u_max is None else each.u_max for each in agents]).T,
    )


def _stacked(signals: list[Array]) -> Array:
    return signals[0][None] if len(signals) == 1 else np.array(signals)


def _each_step(drive: Drive, count: int) -> Iterator[Drive]:
    return map(Drive, *(repeat(None, count) if part is None else part for part in drive))
