"""Reading users' scenario, matrix and graph files."""

from h2sync.common.errors import ScenarioError

from .scenario import Scenario, demo, load
from .settings import AgentSettings, RunSettings, Steering
from .starter import write_starter
from .tables.graph import read_graph
from .tables.plant import read_plant

__all__ = [
    "AgentSettings",
    "RunSettings",
    "Scenario",
    "ScenarioError",
    "Steering",
    "demo",
    "load",
    "read_graph",
    "read_plant",
    "write_starter",
]
