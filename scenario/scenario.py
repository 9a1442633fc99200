"""A whole scenario: reading it, changing it, and writing it for the network."""

import math
import os
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from h2sync.common import html
from h2sync.common.errors import ScenarioError
from h2sync.common.wording import counted, listing
from h2sync.design import Graph, Options, Plant

from .checks import located, network_name, table
from .formats.document import read_document
from .notes import collecting
from .settings import (
    AgentSettings,
    FormationSettings,
    LinkSettings,
    OutageSettings,
    ReferenceSettings,
    RunSettings,
    Steering,
    TargetSettings,
)
from .tables.agents import (
    agent_table,
    build_agents,
    build_disturbances,
    disturbance_tables,
    random_state,
)
from .tables.design import build_options, options_table
from .tables.graph import build_graph
from .tables.links import build_links, build_outages, links_table, outage_tables
from .tables.moves import (
    build_formations,
    build_steering,
    build_targets,
    check_offsets,
    formation_tables,
    steering_tables,
    target_tables,
)
from .tables.plant import MATRICES, build_plant
from .tables.reference import build_pins, build_reference, reference_table


def summary(scenario: "Scenario") -> list[tuple[str, str]]:
    """One row for each table that says anything."""
    plant, run = scenario.plant, scenario.run
    signals = {"state": plant.states, "input": plant.inputs, "output": plant.outputs}
    step = "chosen by the design" if run.step is None else f"{run.step:g} s"
    rows = {
        "Plant": "; ".join(listing(list(names), noun) for noun, names in signals.items()),
        "Graph": _graph(scenario),
        "Reference": _reference(scenario),
        "Design": _design(scenario),
        "Run": f"{run.clock}, {run.duration:g} s; step {step}; delay {run.delay}; seed {run.seed}",
        "Offsets": _agents(scenario, lambda each: each.offset.any()),
        "Input limits": _agents(scenario, lambda e: e.u_min is not None or e.u_max is not None),
        "Own plants": _own(scenario, lambda each: each.plant),
        "Own controllers": _own(scenario, lambda each: each.controller),
        "Targets": _some(
            f"{_named(each.value, plant.states)} within {each.within:g} s, from {each.at:g} s"
            for each in scenario.targets
        ),
        "Formations": _some(
            f"{listing(list(move.offsets), 'agent')} within {move.within:g} s, from {move.at:g} s"
            for move in scenario.formations
        ),
        "Steering": _some(
            f"{_named(each.value, plant.inputs)} at {each.at:g} s for {each.agent or 'all'}"
            for each in scenario.steering
        ),
        "Disturbances": _disturbances(scenario),
        "Links": _links(scenario),
        "Outages": _some(
            (f"link {each.agent}–{each.other}" if each.other else f"agent {each.agent}")
            + f" for {each.duration:g} s at {each.at:g} s"
            + (f", every {each.every:g} s" if each.every else "")
            for each in scenario.outages
        ),
    }
    return [(label, text) for label, text in rows.items() if text]


def _some(phrases: Iterable[str]) -> str:
    found = list(phrases)
    return "; ".join(found if len(found) <= 4 else [*found[:3], f"and {len(found) - 3:,} more"])


def _named(values: Sequence[float | None], names: Sequence[str]) -> str:
    given = zip(names, values, strict=True)
    return listing([f"{name} = {value:g}" for name, value in given if value is not None])


def _graph(scenario: "Scenario") -> str:
    graph = scenario.graph
    links = counted(len(graph.edges), "one-way link" if graph.directed else "two-way link")
    led = "" if graph.leader is None else f", led by agent {graph.leader}"
    return f"{counted(len(graph.agents), 'agent')} and {links}{led}"


def _reference(scenario: "Scenario") -> str:
    if (reference := scenario.reference) is None:
        return ""
    states = scenario.plant.states
    start = _named([entry or None for entry in reference.x0.tolist()], states) or "zero"
    heard = listing([agent for agent, _ in scenario.graph.pinned], "agent")
    text = f"heard by {heard}; starts at {start}"
    if (profile := reference.profile) is not None:
        followed = listing([states[state] for state in profile.states])
        rows = counted(len(profile.times), "row")
        text += f"; follows {rows} of {followed} until {profile.times[-1]:g} s"
    return text


def _design(scenario: "Scenario") -> str:
    options = scenario.design
    given = options.F is not None and options.method != "refine"
    text = "given gains" if given else options.method
    text += ", with integral action" if options.integral else ""
    return text + ("" if options.gamma is None else f"; γ = {options.gamma:g}")


def _whom(scenario: "Scenario", names: list[str]) -> str:
    return "all agents" if len(names) == len(scenario.agents) else listing(names, "agent")


def _agents(scenario: "Scenario", has: Callable[[AgentSettings], object]) -> str:
    names = [name for name, settings in scenario.agents.items() if has(settings)]
    return _whom(scenario, names) if names else ""


def _grouped(scenario: "Scenario", kinds: Callable[[AgentSettings], Iterable[str]]) -> str:
    groups: dict[str, list[str]] = {}
    for name, settings in scenario.agents.items():
        for kind in dict.fromkeys(kinds(settings)):
            groups.setdefault(kind, []).append(name)
    return _some(f"{kind} for {_whom(scenario, names)}" for kind, names in groups.items())


def _own(scenario: "Scenario", table: Callable[[AgentSettings], Mapping[str, Any] | None]) -> str:
    def uses(settings: AgentSettings) -> list[str]:
        use = (table(settings) or {}).get("use")
        return [] if use is None else [str(getattr(use, "__name__", use))]

    return _grouped(scenario, uses)


def _disturbances(scenario: "Scenario") -> str:
    return _grouped(scenario, lambda e: (f"{d.kind} at {d.at or 0:g} s" for d in e.disturbances))


def _links(scenario: "Scenario") -> str:
    links = scenario.links
    parts = [
        links.loss and f"{100 * links.loss:.3g}% lost",
        links.burst and f"in bursts of {links.burst:g}",
        links.max_difference
        and f"max_difference {_named(links.max_difference, scenario.plant.outputs)}",
        links.missing and f'missing = "{links.missing}"',
    ]
    return ", ".join(str(part) for part in parts if part)


_KEYS = (
    *("name", "plant", "graph", "design", "run", "agents", "disturbances", "steering"),
    *("reference", "targets", "formations", "links", "outages"),
)
_NAMES = ("states", "inputs", "outputs")
_RUN_KEYS = tuple(setting.name for setting in fields(RunSettings))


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
    steering, targets, formations, outages : tuple
        The entries of these tables. All but the outages are sorted by time.
    folder : Path or None
        That of the file, if there is one.
    reference : ReferenceSettings or None
        The reference's `x0` and `profile`.
    links : LinkSettings
        `loss`, `burst`, `missing` and `max_difference`.
    warnings : tuple of str
        Where the input could also have meant something else.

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
    # The agents whose x0 came from the seed, and so changes with it.
    _drawn: frozenset[str] = field(default=frozenset(), repr=False)
    reference: ReferenceSettings | None = field(default=None, repr=False)
    targets: tuple[TargetSettings, ...] = field(default=(), repr=False)
    formations: tuple[FormationSettings, ...] = field(default=(), repr=False)
    links: LinkSettings = field(default=LinkSettings(), repr=False)
    outages: tuple[OutageSettings, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)
    # The tables as they were given. Unlike `to_dict()`, they still have weights and graph.size.
    _tables: Any = field(default=None, repr=False)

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
        plant, graph = self.plant, self.graph
        run = {key: value for key, value in asdict(self.run).items() if value is not None}
        if math.isinf(self.run.duration):
            run["duration"] = "inf"
        names = _used(**{key: list(getattr(plant.names, key)) for key in _NAMES})
        # This is also a run's fingerprint. Coordinators of every version must agree on it, so a
        # key that the first release lacks appears only where it is used.
        return {
            "name": self.name,
            "plant": {name: getattr(plant, name).tolist() for name in MATRICES} | names,
            "graph": {
                "agents": list(graph.agents),
                "edges": [list(edge) for edge in graph.edges],
                **_used(directed=graph.directed, leader=graph.leader),
            },
            "design": options_table(self.design),
            "run": run,
            "agents": {agent: agent_table(settings) for agent, settings in self.agents.items()},
            "disturbances": disturbance_tables(
                {agent: settings.disturbances for agent, settings in self.agents.items()}
            ),
            "steering": steering_tables(self.steering),
            **_used(
                reference=self.reference and reference_table(self.reference, plant, graph),
                targets=target_tables(self.targets, plant),
                formations=formation_tables(self.formations),
                links=links_table(self.links),
                outages=outage_tables(self.outages),
            ),
        }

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
        run = replace(self.run, **table(changes, "run", _RUN_KEYS))
        agents = dict(self.agents)
        if run.seed != self.run.seed:
            for agent in self._drawn:
                x0 = random_state(run.seed, agent, agents[agent].offset)
                agents[agent] = replace(agents[agent], x0=x0)
        return replace(self, run=run, agents=agents)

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
            pickle.dumps(self._tables)
        except (pickle.PicklingError, TypeError, AttributeError):
            return vars(self) | {"_tables": None}
        return vars(self)

    def _repr_html_(self) -> str:
        return html.table(summary(self), title=f"Scenario {self.name}", notes=self.warnings)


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


def _used(**entries: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value}


def build_scenario(data: object, folder: Path | None) -> Scenario:
    """Check a scenario's tables. Paths count from `folder`; with None, no file or code is named."""
    with collecting() as noted:
        scenario = _from_tables(data, folder)
    return replace(scenario, warnings=tuple(noted), _tables=data)


def _from_tables(data: object, folder: Path | None) -> Scenario:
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
    if run.step is None and plant.dt is not None:
        run = replace(run, step=plant.dt)
    design = build_options(entries.get("design"), plant, folder)
    graph = build_graph(entries["graph"], folder, build_pins(entries.get("reference")))
    reference = build_reference(entries.get("reference"), plant, graph, folder)
    reaching = build_disturbances(entries.get("disturbances", ()), graph.agents, plant.channels)
    agents, drawn = build_agents(
        entries.get("agents", {}), plant, reaching, run.seed, local=folder is not None
    )
    check_offsets(plant, graph, agents)
    return Scenario(
        name,
        plant,
        graph,
        design,
        run,
        agents,
        steering=build_steering(entries.get("steering", ()), plant, graph),
        _drawn=drawn,
        reference=reference,
        targets=build_targets(entries.get("targets", ()), plant, reference),
        formations=build_formations(entries.get("formations", ()), plant, agents),
        links=build_links(entries.get("links"), plant),
        outages=build_outages(entries.get("outages", ()), graph),
    )
