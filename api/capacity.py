"""Whether a network fits this machine."""

import math
import sys
from numbers import Integral

from h2sync.common.errors import ScenarioError, SettingsError
from h2sync.common.wording import brief
from h2sync.monitor.trace import memory_size
from h2sync.scenario import Scenario
from h2sync.wire.transport.runner import allow_open_files

# Rounded down from measurements, so that only what cannot run is refused. A process that is
# forked shares the loaded libraries with the others.
_PROCESS_BYTES = 8e6 if sys.platform == "linux" else 30e6
_AGENT_BYTES = 60e3
_SPARE_FILES = 64


def check_processes(processes: object) -> None:
    """Raise `ScenarioError` unless this is None or a number of processes."""
    if processes is not None and not (isinstance(processes, Integral) and int(processes) >= 1):
        raise ScenarioError(f"processes is {brief(processes)}, but must be at least 1, and whole")


def check_capacity(scenario: Scenario, processes: int | None, *, embedded: bool) -> None:
    """Raise `SettingsError` if the agents, and an `embedded` broker, cannot all run here."""
    agents, states = len(scenario.agents), len(scenario.plant.A)
    processes = min(processes or agents, agents)
    packed = agents * (_AGENT_BYTES + 64 * states**2)
    needed, room = packed + processes * _PROCESS_BYTES, memory_size()
    elsewhere = "run them on several machines, or use `h2sync simulate`"
    if needed > room:
        fitting = min(processes, int((room / 2 - packed) / _PROCESS_BYTES), 8)
        cure = f"pack them with --processes {fitting}" if fitting > 0 else elsewhere
        raise SettingsError(
            f"{agents:,} agents in {processes:,} processes need about {needed / 1e9:,.1f} GB of "
            f"memory, but this machine has {room / 1e9:,.1f} GB: {cure}"
        )
    holder = "the broker" if embedded else "each process"
    try:
        allow_open_files((agents if embedded else math.ceil(agents / processes)) + _SPARE_FILES)
    except SettingsError as error:
        cure = elsewhere if embedded else "give more --processes"
        raise SettingsError(
            f"{holder} has a connection for each of its agents, so {error}, or {cure}"
        ) from None
