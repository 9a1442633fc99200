"""A whole scenario, and the list of its tables by which it is read, written and summarised."""

import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from h2sync.common import html
from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.design import Graph, Options, Plant

from .checks import located, network_name, table
from .formats.document import read_document
from .laws.network import check_equations, needs_gains
from .notes import collecting
from .tables import agents, design, goal, graph, links, moves, plant, reference, run, world
from .tables.agents import AgentSettings
from .tables.links import LinkSettings, OutageSettings, SwitchSettings
from .tables.moves import FormationSettings, Steering, TargetSettings
from .tables.offsets import holding_inputs
from .tables.reference import ReferenceSettings
from .tables.run import RunSettings
from .tables.world import WorldSettings


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario, as `load` returns it. To compare two, compare their `to_dict()`.

    Attributes
    ----------
    name : str
        The network's name in topics.
    plant : Plant
        The nominal model.
    graph : Graph
        Who hears whom, with the leader and the pinned agents.
    design : Options
        How to choose the gains.
    run : RunSettings
        The clock, the step and the length of a run.
    agents : mapping of str to AgentSettings
        Every agent, in the graph's order.
    steering, targets, formations, outages, switches : tuple
        The entries of these tables. All but the outages are sorted by time.
    folder : Path or None
        That of the file, if there is one.
    reference : ReferenceSettings or None
        The reference's `x0` and `profile`.
    links : LinkSettings
        When agents send, what the links lose, and what stands in for it.
    warnings : tuple of str
        Where the input could also have meant something else.
    drawn : frozenset of str
        The agents whose x0 came from the seed, and so changes with it.
    given : mapping or None
        The tables as they were given. Unlike `to_dict()`, they still have keys such as `size`.
    parameters : mapping of str to ndarray
        The numbers that laws and the goal name, each as a matrix.
    goal : str or None
        The expression that should go to zero.
    world : WorldSettings or None
        The one simulator that holds all agents' plants, if there is one.

    Examples
    --------
    >>> from h2sync.scenario import demo
    >>> scenario = demo()
    >>> list(scenario.agents), scenario.run.step
    (['1', '2', '3', '4', '5', '6'], 0.01)
    """

    name: str
    plant: Plant = field(repr=False)
    graph: Graph = field(repr=False)
    design: Options
    run: RunSettings
    agents: Mapping[str, AgentSettings] = field(repr=False)
    steering: tuple[Steering, ...] = ()
    folder: Path | None = None
    drawn: frozenset[str] = field(default=frozenset(), repr=False)
    reference: ReferenceSettings | None = field(default=None, repr=False)
    targets: tuple[TargetSettings, ...] = field(default=(), repr=False)
    formations: tuple[FormationSettings, ...] = field(default=(), repr=False)
    links: LinkSettings = field(default=LinkSettings(), repr=False)
    outages: tuple[OutageSettings, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)
    given: Any = field(default=None, repr=False)
    parameters: Mapping[str, Array] = field(default_factory=dict, repr=False)
    goal: str | None = field(default=None, repr=False)
    world: WorldSettings | None = field(default=None, repr=False)
    switches: tuple[SwitchSettings, ...] = field(default=(), repr=False)

    @classmethod
    def from_dict(cls, data: object) -> "Scenario":
        """Check what `to_dict` wrote. It opens no file and names no code, so any source will do.

        Parameters
        ----------
        data : mapping
            The tables of a scenario.

        Returns
        -------
        Scenario

        Raises
        ------
        ScenarioError
            The data is no scenario, or names a file, a plant or a controller.

        Examples
        --------
        >>> from h2sync.scenario import Scenario, demo
        >>> Scenario.from_dict(demo().to_dict()).to_dict() == demo().to_dict()
        True
        """
        return build_scenario(data, None)

    def to_dict(self) -> dict[str, Any]:
        """Write the scenario with the file's keys, and with all that its files held inline.

        Returns
        -------
        dict
            Strict JSON. It leaves out agents' own plants and controllers.

        Examples
        --------
        >>> from h2sync.scenario import demo
        >>> demo().to_dict()["plant"]["B"]
        [[0.0], [1.0]]
        """
        # This is also a run's fingerprint. Coordinators of every version must agree on it, so a
        # table or key that the first release lacks appears only where it is used.
        written = ((each, each.write(self)) for each in TABLES)
        return {each.key: value for each, value in written if value or each.always}

    def with_run(self, **changes: Any) -> "Scenario":
        """Copy the scenario with some keys of `[run]` changed.

        Parameters
        ----------
        **changes
            The keys of `RunSettings`. None keeps a value. A new seed draws new initial states
            for the agents that were given none.

        Returns
        -------
        Scenario

        Raises
        ------
        ScenarioError
            A key is unknown, or a value is out of its range.

        Examples
        --------
        >>> from h2sync.scenario import demo
        >>> demo().with_run(duration=5).run.duration
        5.0
        """
        changed = run.changed_run(self.run, changes)
        if self.plant.dead_time and changed.step != self.run.step:
            return self._resampled(changed.step).with_run(**changes)
        members = dict(self.agents)
        if changed.seed != self.run.seed:
            for agent in self.drawn:
                x0 = agents.random_state(changed.seed, agent, members[agent].offset, self.plant)
                members[agent] = replace(members[agent], x0=x0)
        return replace(self, run=changed, agents=members)

    def _resampled(self, step: float | None) -> "Scenario":
        """At another step a dead time takes another number of states, in every vector."""
        tables = self.to_dict()
        found = build_scenario(tables | {"run": tables["run"] | {"step": step}}, None)
        members = {
            name: replace(each, x0=found.agents[name].x0, offset=found.agents[name].offset)
            for name, each in self.agents.items()
        }
        kept = [text for text in self.warnings if not text.startswith("plant.dead_time")]
        moves = {key: getattr(found, key) for key in ("reference", "targets", "formations")}
        warnings = tuple(dict.fromkeys((*kept, *found.warnings)))
        return replace(
            self, plant=found.plant, run=found.run, agents=members, warnings=warnings, **moves
        )

    def with_name(self, name: str | None) -> "Scenario":
        """Copy the scenario for another network.

        Parameters
        ----------
        name : str or None
            The network's name. None keeps it.

        Returns
        -------
        Scenario

        Raises
        ------
        ScenarioError
            The name cannot stand in a topic.

        Examples
        --------
        >>> from h2sync.scenario import demo
        >>> demo().with_name("lab").name
        'lab'
        """
        with located("name"):
            return self if name is None else replace(self, name=network_name(name))

    def __getstate__(self) -> dict[str, Any]:
        # The given tables may hold any of the user's objects, and a copy can do without them.
        try:
            pickle.dumps(self.given)
        except (pickle.PicklingError, TypeError, AttributeError):
            return vars(self) | {"given": None}
        return vars(self)

    def _repr_html_(self) -> str:
        rows = [row for each in TABLES for row in each.describe(self).items() if row[1]]
        return html.table(rows, title=f"Scenario {self.name}", notes=self.warnings)


@dataclass(frozen=True)
class Table:
    """How one top-level key of a scenario is written, summarised and read.

    `describe` gives lines of the summary by their headings. `read` gets what was given, the
    scenario with the tables before this one, and the folder from which paths count. Its result
    becomes the field `key`. The tables without which there is no `Scenario` have no `read`:
    `_core` reads them. A `repeated` table is written `[[key]]`. An empty one is left out of
    `to_dict()`, unless the first release `always` wrote it.
    """

    key: str
    write: Callable[[Scenario], object]
    describe: Callable[[Scenario], Mapping[str, str]]
    read: Callable[[Any, Scenario, Path | None], object] | None = None
    repeated: bool = False
    always: bool = False


TABLES = (
    Table("name", write=lambda s: s.name, describe=lambda s: {}),
    Table(
        "plant",
        write=lambda s: plant.plant_table(s.plant),
        describe=lambda s: {"Plant": plant.describe_plant(s.plant)},
    ),
    Table(
        "graph",
        write=lambda s: graph.graph_table(s.graph),
        describe=lambda s: {"Graph": graph.describe_graph(s.graph)},
    ),
    Table(
        "design",
        write=lambda s: design.options_table(s.design),
        describe=lambda s: {"Design": design.describe_options(s.design)},
        always=True,
    ),
    Table(
        "run",
        write=lambda s: run.run_table(s.run),
        describe=lambda s: {"Run": run.describe_run(s.run)},
    ),
    Table(
        "agents",
        write=lambda s: {
            name: agents.agent_table(each, s.plant.order) for name, each in s.agents.items()
        },
        describe=lambda s: agents.describe_agents(s.agents),
    ),
    Table(
        "parameters",
        read=lambda given, s, folder: goal.build_parameters(given),
        write=lambda s: goal.parameters_table(s.parameters),
        describe=lambda s: {"Parameters": goal.describe_parameters(s.parameters)},
    ),
    Table(
        "goal",
        read=lambda given, s, folder: goal.build_goal(given),
        write=lambda s: s.goal and {"error": s.goal},
        describe=lambda s: {"Goal": s.goal or ""},
    ),
    Table(
        "disturbances",
        write=lambda s: agents.disturbance_tables(s.agents),
        describe=lambda s: {"Disturbances": agents.describe_disturbances(s.agents)},
        repeated=True,
        always=True,
    ),
    Table(
        "steering",
        read=lambda given, s, folder: moves.build_steering(given, s.plant, s.graph),
        write=lambda s: moves.steering_tables(s.steering),
        describe=lambda s: {"Steering": moves.describe_steering(s.steering, s.plant)},
        repeated=True,
        always=True,
    ),
    Table(
        "reference",
        read=lambda given, s, folder: reference.build_reference(
            given, s.plant, s.graph, s.run.duration, folder
        ),
        write=lambda s: reference.reference_table(s.reference, s.plant, s.graph),
        describe=lambda s: {
            "Reference": reference.describe_reference(s.reference, s.plant, s.graph)
        },
    ),
    Table(
        "targets",
        read=lambda given, s, folder: moves.build_targets(given, s.plant, s.reference),
        write=lambda s: moves.target_tables(s.targets, s.plant),
        describe=lambda s: {"Targets": moves.describe_targets(s.targets, s.plant)},
        repeated=True,
    ),
    Table(
        "formations",
        read=lambda given, s, folder: moves.build_formations(given, s.plant, s.agents),
        write=lambda s: moves.formation_tables(s.formations, s.plant.order),
        describe=lambda s: {"Formations": moves.describe_formations(s.formations)},
        repeated=True,
    ),
    Table(
        "links",
        read=lambda given, s, folder: links.build_links(given, s.plant, s.graph),
        write=lambda s: links.links_table(s.links),
        describe=lambda s: {"Links": links.describe_links(s.links, s.plant)},
    ),
    Table(
        "outages",
        read=lambda given, s, folder: links.build_outages(given, s.graph),
        write=lambda s: links.outage_tables(s.outages),
        describe=lambda s: {"Outages": links.describe_outages(s.outages)},
        repeated=True,
    ),
    Table(
        "world",
        read=lambda given, s, folder: world.build_world(given, s.plant, s.graph, s.agents, folder),
        write=lambda s: world.world_table(s.world, s.graph),
        describe=lambda s: {"World": world.describe_world(s.world)},
    ),
    Table(
        "switches",
        read=lambda given, s, folder: links.build_switches(given, s.graph, s.links.period),
        write=lambda s: links.switch_tables(s.switches),
        describe=lambda s: {"Switches": links.describe_switches(s.switches, s.links.period)},
        repeated=True,
    ),
)


def load(source: str | os.PathLike[str] | Mapping[str, Any] | Scenario) -> Scenario:
    """Read and check a scenario.

    Parameters
    ----------
    source : path, mapping or Scenario
        A TOML or JSON file, or a mapping with the same keys. Paths count from the file's folder,
        or for a mapping from the working folder.

    Returns
    -------
    Scenario

    Raises
    ------
    ScenarioError
        For any bad input. The message names the key, the cause and the cure.

    Examples
    --------
    >>> from h2sync.scenario import load
    >>> scenario = load(
    ...     {
    ...         "plant": {"A": [[0]], "B": [[1]], "C": [[1]], "states": ["level"]},
    ...         "graph": {"family": "path", "size": 3, "directed": True},
    ...         "agents": {"1": {"x0": {"level": 2}}},
    ...     }
    ... )
    >>> scenario.graph.leader, scenario.agents["1"].x0.tolist()
    ('1', [2.0])
    """
    if isinstance(source, Scenario):
        return source
    if not isinstance(source, str | os.PathLike):
        return build_scenario(source, Path())
    path = Path(source)
    with located(path):
        with collecting() as noted:
            document = read_document(path)
        scenario = build_scenario(document, path.parent)
    return replace(scenario, folder=path.absolute().parent, warnings=(*noted, *scenario.warnings))


def demo() -> Scenario:
    """Load the paper's example: six agents on a cycle, from the paper's initial states.

    Returns
    -------
    Scenario

    Examples
    --------
    >>> from h2sync.scenario import demo
    >>> len(demo().agents)
    6
    """
    return load(Path(__file__).with_name("demo.toml"))


def build_scenario(data: object, folder: Path | None) -> Scenario:
    """Check a scenario's tables. Paths count from `folder`; with None, no file or code is named."""
    if isinstance(data, Mapping) and "A" in data and "plant" not in data:
        raise ScenarioError(
            'this is a plant alone: name its file in a scenario, as [plant] file = "…"'
        )
    entries = {each.key: () for each in TABLES if each.repeated}
    entries |= table(data, "", [each.key for each in TABLES])
    with collecting() as noted:
        scenario = _core(entries, folder)
        for each in TABLES:
            if each.read is not None:
                found: Any = each.read(entries.get(each.key), scenario, folder)
                scenario = replace(scenario, **{each.key: found})
        check_equations(scenario)
        if needs_gains(scenario):
            with located("plant"):
                scenario.plant.require_regular()
    return replace(scenario, warnings=tuple(noted), given=data)


def _core(entries: Mapping[str, Any], folder: Path | None) -> Scenario:
    """The scenario with the tables that every other may depend on."""
    for key in ("plant", "graph"):
        if key not in entries:
            raise ScenarioError(
                f"[{key}] is missing: `h2sync init` writes a scenario to start from"
            )
    with located("name"):
        name = network_name(entries.get("name", "demo"))
    step = run.build_run(entries.get("run"), None).step
    model = plant.build_plant(entries["plant"], folder, step)
    timing = run.build_run(entries.get("run"), model.dt)
    options = design.build_options(entries.get("design"), model, folder)
    pins = reference.build_pins(entries.get("reference"))
    topology = graph.build_graph(entries["graph"], folder, pins)
    reaching = agents.build_disturbances(entries["disturbances"], topology.agents, model.channels)
    members, drawn = agents.build_agents(
        entries.get("agents", {}), model, topology, reaching, timing.seed, local=folder is not None
    )
    holding_inputs(model, topology, members)
    return Scenario(name, model, topology, options, timing, members, drawn=drawn)
