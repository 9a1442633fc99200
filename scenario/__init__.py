"""Reading and checking what users write: scenarios, and their plant, graph and profile files.

`load` turns a TOML or JSON file, or a mapping, into a frozen `Scenario`. `scenario.py` lists the
tables, `tables/` gives each its meaning, and `formats/` reads the files that they name. Bad input
raises a `ScenarioError` with its place and a cure. Input that could mean something else is read,
and leaves a warning (`notes.py`). Nothing here designs or plans.
"""

from h2sync.common.errors import ScenarioError

from .scenario import Scenario, demo, load
from .starter import write_starter
from .tables.agents import AgentSettings
from .tables.graph import read_graph
from .tables.moves import Steering
from .tables.plant import read_plant
from .tables.run import RunSettings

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
