"""The Python entry points: design, simulate, run, and act on a live network.

Each reads and checks its input, has `prepare` design the gains and compile the plan, and hands that
on: `simulation` and `sweeps` to the simulator, and `coordination`, `network` and `measurement` to a
coordinator. `serving` runs agents, and `remote` is an operator's connection to a live network.
"""

from h2sync.agents import Controller, ControllerSetup, LocalPlant, PlantSetup, World, WorldSetup
from h2sync.common.errors import (
    BrokerError,
    ControllerError,
    DesignError,
    H2SyncError,
    InputError,
    MessageError,
    PlantError,
    RecordingError,
    RunError,
    ScenarioError,
    SettingsError,
    SpecificationError,
)
from h2sync.coordinator import Progress
from h2sync.design import Design
from h2sync.monitor import Dashboard, Recording, Replay, Trace, export, load_recording, plot, replay
from h2sync.scenario import Scenario, demo, load
from h2sync.wire import Broker, Result

from .coordination import coordinate
from .measurement import Measurement, measure
from .network import Network, run
from .prepare import design
from .recording import record
from .remote import Remote
from .serving import serve_agents
from .simulation import simulate
from .sweeps.sweep import sweep
from .sweeps.table import Sweep
from .tuning import Tuned, tune

__all__ = [
    "Broker",
    "BrokerError",
    "Controller",
    "ControllerError",
    "ControllerSetup",
    "Dashboard",
    "Design",
    "DesignError",
    "H2SyncError",
    "InputError",
    "LocalPlant",
    "Measurement",
    "MessageError",
    "Network",
    "PlantError",
    "PlantSetup",
    "Progress",
    "Recording",
    "RecordingError",
    "Remote",
    "Replay",
    "Result",
    "RunError",
    "Scenario",
    "ScenarioError",
    "SettingsError",
    "SpecificationError",
    "Sweep",
    "Trace",
    "Tuned",
    "World",
    "WorldSetup",
    "coordinate",
    "demo",
    "design",
    "export",
    "load",
    "load_recording",
    "measure",
    "plot",
    "record",
    "replay",
    "run",
    "serve_agents",
    "simulate",
    "sweep",
    "tune",
]
