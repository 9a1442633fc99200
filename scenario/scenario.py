"""A whole scenario: reading it, changing it, and writing it for the network."""

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from h2sync.common.errors import ScenarioError
from h2sync.design import Graph, Options, Plant

from .formats.document import read_document
from .location import located
from .settings import AgentSettings, RunSettings, Steering
from .tables.agents import agent_table, build_agents, random_state
from .tables.design import build_options, options_table
from .tables.graph import build_graph
from .tables.plant import MATRICES, build_plant
from .tables.schedule import build_disturbances, build_steering, disturbance_tables
from .values import network_name, table

_KEYS = ("name", "plant", "graph", "design", "run", "agents", "disturbances", "steering")
_RUN_KEYS = tuple(setting.name for setting in fields(RunSettings))


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario, as `load` returns it. To compare two, compare their `to_dict()`.

    `agents` holds every agent, in the graph's order. `folder` is that of the file, if any.
    """

    name: str
    plant: Plant = field(repr=False)
    graph: Graph = field(repr=False)
    design: Options
    run: RunSettings
    agents: Mapping[str, AgentSettings] = field(repr=False)
    steering: tuple[Steering, ...] = ()
    folder: Path | None = None
    # The agents whose x0 came from the seed, and so changes with it.
    _drawn: frozenset[str] = field(default=frozenset(), repr=False)

    @classmethod
    def from_dict(cls, data: object) -> "Scenario":
        """Check what `to_dict` wrote. It opens no file and names no code, so any source will do."""
        return _build(data, None)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON with the file's keys, complete in itself apart from agents' own plants."""
        run = {key: value for key, value in asdict(self.run).items() if value is not None}
        if math.isinf(self.run.duration):
            run["duration"] = "inf"
        return {
            "name": self.name,
            "plant": {name: getattr(self.plant, name).tolist() for name in MATRICES},
            "graph": {
                "agents": list(self.graph.agents),
                "edges": [list(edge) for edge in self.graph.edges],
            },
            "design": options_table(self.design),
            "run": run,
            "agents": {agent: agent_table(settings) for agent, settings in self.agents.items()},
            "disturbances": disturbance_tables(
                {agent: settings.disturbances for agent, settings in self.agents.items()}
            ),
            "steering": [{"at": entry.at, "value": list(entry.value)} for entry in self.steering],
        }

    def with_run(self, **changes: Any) -> "Scenario":
        """A copy with these keys of `[run]` changed. None keeps a value.

        A new seed draws new initial states for the agents that were given none.
        """
        run = replace(self.run, **table(changes, "run", _RUN_KEYS))
        agents = dict(self.agents)
        if run.seed != self.run.seed:
            for agent in self._drawn:
                x0 = random_state(run.seed, agent, agents[agent].offset)
                agents[agent] = replace(agents[agent], x0=x0)
        return replace(self, run=run, agents=agents)

    def with_name(self, name: str | None) -> "Scenario":
        """A copy for the network `name`. None keeps the name."""
        with located("name"):
            return self if name is None else replace(self, name=network_name(name))


def load(source: str | os.PathLike[str] | Mapping[str, Any] | Scenario) -> Scenario:
    """The scenario in a TOML or JSON file, or in a mapping with the same keys.

    Paths count from the file's folder, or for a mapping from the working folder. Any bad input
    raises `ScenarioError`.
    """
    if isinstance(source, Scenario):
        return source
    if not isinstance(source, str | os.PathLike):
        return _build(source, Path())
    path = Path(source)
    with located(path):
        return replace(_build(read_document(path), path.parent), folder=path.absolute().parent)


def demo() -> Scenario:
    """The paper's example: six agents on a cycle, from the paper's initial states."""
    return load(Path(__file__).with_name("demo.toml"))


def _build(data: object, folder: Path | None) -> Scenario:
    if isinstance(data, Mapping) and "A" in data and "plant" not in data:
        raise ScenarioError(
            'this is a plant alone: name its file in a scenario, as [plant] file = "…"'
        )
    entries = table(data, "", _KEYS)
    for key in ("plant", "graph"):
        if key not in entries:
            raise ScenarioError(
                f"[{key}] is missing: `h2sync init` writes a scenario to start from"
            )
    with located("name"):
        name = network_name(entries.get("name", "demo"))
    run = entries.get("run")
    if not isinstance(run, RunSettings):
        run = RunSettings(**table(run, "run", _RUN_KEYS))
    plant = build_plant(entries["plant"], folder)
    design = build_options(entries.get("design"), plant, folder)
    steering = build_steering(entries.get("steering", ()), plant.B.shape[1])
    graph = build_graph(entries["graph"], folder)
    reaching = build_disturbances(entries.get("disturbances", ()), graph.agents, plant.E.shape[1])
    agents, drawn = build_agents(
        entries.get("agents", {}), plant, reaching, run.seed, local=folder is not None
    )
    return Scenario(name, plant, graph, design, run, agents, steering, None, drawn)
