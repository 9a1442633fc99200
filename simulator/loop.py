"""Taking the network through a block of steps: all at once where it is linear, else one by one."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ControllerError, PlantError, RunError
from h2sync.design import Design, Plant

from .lifted_system import LARGEST, LiftedSystem
from .links import Reception
from .protocol import Departures, Protocol, TooLargeError
from .signals import Block, Drive, Step
from .wiring import Flags, Wiring

Fault = RunError | TooLargeError


class Loop:
    """Its blocks hold the `wanted` signals. `reception` is None if no sample can be missing."""

    def __init__(
        self,
        plant: Plant,
        design: Design,
        wiring: Wiring,
        departures: Departures,
        reception: Reception | None,
        wanted: Sequence[str],
    ) -> None:
        rule = None if reception is None else design.missing
        self.protocol = Protocol(plant, design, wiring, rule, departures)
        self._departures, self._reception, self._wanted = departures, reception, wanted
        self._base = None if len(wiring.pinned) else wiring.leader or 0
        own_code = departures.plants or departures.controllers is not None
        links = 0 if rule is None else len(wiring.senders) * (len(plant.C1) + len(design.F))
        self._linear = None
        if not own_code and max(self.protocol.size, links) <= LARGEST:
            self._linear = Protocol(plant, design, wiring, rule, Departures())
        self._lifted: dict[tuple[bool, ...], LiftedSystem] = {}
        self._calm = True
        # Where no agent runs the H2 controller, its gains may be anything.
        own = departures.controllers
        self._observing = own is None or len(own) < len(wiring.names)

    def advance(
        self, first: int, count: int, drive: Drive, lost: Flags | None
    ) -> tuple[Block, Fault | None]:
        """The steps that could be taken, and what ended them early, if anything did."""
        if self._calm and (block := self._all_at_once(first, count, drive, lost)):
            return block, None
        before = self._interventions()
        taken = self._step_by_step(first, count, drive, lost)
        self._calm = self._interventions() == before
        return taken

    def _interventions(self) -> int:
        return self.protocol.clips + (0 if self._reception is None else self._reception.refusing)

    def _all_at_once(
        self, first: int, count: int, drive: Drive, lost: Flags | None
    ) -> Block | None:
        """The block as the linear loop gives it, unless a limit of any kind would have acted."""
        if self._linear is None:
            return None
        reception, limits = self._reception, self._departures.limits
        form = tuple(part is None for part in drive)
        width = self.protocol.size + sum(part[0].size for part in drive if part is not None)
        # Reading off the matrices takes a step for each entry of a row.
        if form not in self._lifted and count < width:
            return None
        links = None if reception is None or lost is None else (lost, reception.foresee(lost))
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
        if reception is not None and lost is not None:
            if (
                reception.screens
                and reception.too_far(lifted.signals(rows, ["true"])["true"]).any()
            ):
                return None
            reception.take(lost)
        self.protocol.assume(state)
        return Block(first, count, signals, lost)

    def _step_by_step(
        self, first: int, count: int, drive: Drive, lost: Flags | None
    ) -> tuple[Block, Fault | None]:
        protocol, controllers = self.protocol, self._departures.controllers
        block = Block(first, 0, {}, None if lost is None else lost.copy())
        steps: list[Step] = []
        fault: Fault | None = None

        def take_steps() -> None:
            for row, now in enumerate(_each_step(drive, count)):
                step = protocol.send(now)
                missed = None if block.missed is None else block.missed[row]
                self._exchange(step.sample, now, missed)
                steps.append(step)
                if controllers is not None:
                    block.own_samples.append(controllers.samples)
                    controllers.hear(
                        first + row, step.sample, now.reference, missed, block.own_states
                    )

        # A blocked call is noticed outside its thread, so the step is added to all errors here.
        try:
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

    def _exchange(self, sample: Array, now: Drive, lost: Flags | None) -> None:
        """Feed the observers. To `lost` it adds the samples that max_difference keeps out."""
        protocol, used = self.protocol, None
        if self._reception is not None and lost is not None:
            used = protocol.differences(sample)
            lost[:], replaced = self._reception.step(lost, used)
            if lost.any():
                used = np.where(lost, protocol.stand_ins(sample, now) * replaced, used)
        if self._observing:
            protocol.observe(sample, now, used)


def _stacked(signals: list[Array]) -> Array:
    return signals[0][None] if len(signals) == 1 else np.array(signals)


def _each_step(drive: Drive, count: int) -> Iterator[Drive]:
    return map(Drive, *(repeat(None, count) if part is None else part for part in drive))
