"""The table of features: one row for each thing that a run may use beyond the paper's protocol.

A reader skips keys that it does not know, so an older agent or an older reader of recordings could
take a run for another in silence. From this table follow what a plan `needs` of its agent, the
version of a recording, what `apply` may change, and what a certificate or a measurement leaves out.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.laws import Law
from h2sync.scenario import AgentSettings, Scenario
from h2sync.scenario.laws.network import agent_laws, takes_sensed
from h2sync.wire.messages.links import REFERENCE, LinkModel, Outage
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Member, Revision, Run

from .compile import make_member, world_plan
from .links import link_model


class AgentPlan(NamedTuple):
    """What one agent is to follow."""

    agent: str
    run: Run
    member: Member
    revisions: list[Revision]


class Application:
    """A scenario that is to be applied to the run of `manifest`. `old` and `new` are tables."""

    def __init__(self, manifest: Manifest, scenario: Scenario) -> None:
        self.manifest, self.scenario = manifest, scenario
        self.old, self.new = manifest.scenario, scenario.to_dict()
        self.staying = [name for name in scenario.agents if name in manifest.latest.neighbours]

    @cached_property
    def members(self) -> dict[str, Member]:
        """Those that the scenario has."""
        return {name: make_member(each) for name, each in self.scenario.agents.items()}

    def differs(self, part: Callable[[Mapping[str, Any]], object]) -> bool:
        """Whether that part of the old table is not that of the new."""
        return part(self.old) != part(self.new)


@dataclass(frozen=True)
class Feature:
    """One row of the table. A column that is left out does not apply.

    Attributes
    ----------
    words : str
        The feature in a message.
    name, needed
        Its name on the wire, and whether an agent's plan needs it.
    recorded, version
        Whether a run has it, and the first version of recordings whose readers know of it.
    used
        Whether a scenario has it. The next two ask this.
    certified
        Whether the certificate's `actual` covers it, or else lists it as left out.
    measured
        Whether the experiments of `measure` keep it.
    refusal
        Why a scenario cannot be applied to a running network, or None if this is no obstacle.
    """

    words: str
    name: str | None = None
    needed: Callable[[AgentPlan], object] | None = None
    recorded: Callable[[Manifest], object] | None = None
    version: int = 2
    used: Callable[[Scenario], object] | None = None
    certified: bool = True
    measured: bool = True
    refusal: Callable[[Application], str | None] | None = None


def _any_agent(has: Callable[[AgentSettings], object]) -> Callable[[Scenario], bool]:
    return lambda scenario: any(map(has, scenario.agents.values()))


def _any_change(has: Callable[[Change], object]) -> Callable[[Manifest], bool]:
    return lambda manifest: any(map(has, manifest.changes))


def _fixed(changed: Callable[[Application], object], text: str) -> Callable[[Application], Any]:
    return lambda applied: text if changed(applied) else None


def _fixed_for_members(*keys: str) -> Callable[[Application], str | None]:
    def refusal(applied: Application) -> str | None:
        for name in applied.staying:
            old, new = applied.manifest.members[name], applied.members[name]
            for key in keys:
                if getattr(old, key) != getattr(new, key):
                    return f"{key} of agent {name} cannot change while it runs"
        return None

    return refusal


def _other_model(applied: Application) -> str | None:
    old, new = applied.old["plant"], applied.new["plant"]
    for key in ("A", "B", "C1", "dt", "dead_time"):
        if new.get(key) != old.get(key):
            return f"plant.{key} differs from the running one: start a new run"
    if len(new["E"][0]) != len(old["E"][0]):
        return "plant.E has another number of columns: start a new run"
    return None


def _other_reference(applied: Application) -> str | None:
    """A new coordinator that has only the applied scenario must find the same course in it."""
    if (applied.scenario.reference is not None) != bool(applied.manifest.run.course):
        return "[reference] cannot be added or removed: start a new run"
    if applied.differs(lambda table: table.get("reference", {}) | {"pinned": None}):
        return (
            "reference differs from the running one: only pinned may change; h2sync goto moves it"
        )
    if applied.differs(lambda table: table.get("targets")):
        return "targets differs from the running one: use h2sync goto"
    return None


def _steering_differs(applied: Application) -> bool:
    others = {*applied.old["agents"], *applied.new["agents"]}.difference(applied.staying)
    return applied.differs(lambda t: [e for e in t["steering"] if e.get("agent") not in others])


def _formations_differ(applied: Application) -> bool:
    staying = set(applied.staying)
    return applied.differs(
        lambda table: sorted(
            (agent, each["at"], each["within"], offset)
            for each in table.get("formations", ())
            for agent, offset in each["offsets"].items()
            if agent in staying
        )
    )


def _outages_differ(applied: Application) -> bool:
    """Only those count that act on the applied graph."""
    scenario, run = applied.scenario, applied.manifest.run
    pairs = {frozenset(edge[:2]) for edge in scenario.graph.edges}

    def acting(model: LinkModel | None) -> list[Outage]:
        return [
            each
            for each in (model.outages if model else ())
            if frozenset((each.agent, each.other)) in pairs
            or (each.other is None and each.agent in scenario.agents)
        ]

    return acting(run.links) != acting(link_model(scenario, run.step))


def _other_law(applied: Application) -> str | None:
    """An agent keeps its kind of controller, and a law keeps all but its matrices."""
    latest, run = applied.manifest.latest, applied.manifest.run
    gains = np.array(latest.revision.F), np.array(latest.revision.G)
    laws = agent_laws(applied.scenario, run.step, gains)

    def form(law: Law) -> dict[str, object]:
        return {"states": law.states, "shared states": law.shared, "timing": law.same_step}

    for name in applied.staying:
        old, new = latest.law(name), laws.get(name)
        if (old is None) != (new is None):
            verb = "drop" if old else "take up"
            return f"agent {name} cannot {verb} a law while it runs: start a new run"
        if (
            old
            and new
            and (changed := [key for key, was in form(old).items() if form(new)[key] != was])
        ):
            return (
                f"the law of agent {name} cannot change its {changed[0]} while it runs, only its "
                "coefficients: start a new run"
            )
    if takes_sensed(applied.scenario) and not run.sensed:
        return "a law cannot begin to take sensed(…) during a run: start a new run"
    return None


def _other_world(applied: Application) -> str | None:
    """A user's class is no part of a scenario's table, so an applied one cannot name it."""
    old, new = applied.manifest.run.world, world_plan(applied.scenario)
    if (old.digest if old else "") != (new.digest if new else ""):
        return "[world] differs from the running one: start a new run"
    if old and set(old.agents) != applied.scenario.agents.keys():
        return "agents cannot join or leave a world while it runs: start a new run"
    if old and applied.differs(lambda table: [table["plant"].get(key) for key in ("E", "D1")]):
        return "a world keeps the E and D1 that it began with: start a new run"
    return None


def _freed(table: Mapping[str, Any], agents: Iterable[str]) -> list[object]:
    entries = (table["agents"].get(name, {}) for name in agents)
    return [each.get("free_offset") and each.get("offset") for each in entries]


def _beyond_loss(model: LinkModel | None) -> bool:
    """Whether the links have more than one loss for all, outages both ways and max_difference."""
    if model is None:
        return False
    outages = [each for each in model.outages if each.direction == "both"]
    return model != LinkModel(model.loss, model.burst, outages, model.max_difference)


def _hears_own_steering(plan: AgentPlan) -> bool:
    pinned = any(name == REFERENCE for each in plan.revisions for name, _ in each.neighbours)
    return any(
        plan.agent in each.own_steering or (pinned and REFERENCE in each.own_steering)
        for each in plan.revisions
    )


FEATURES = (
    Feature("the nominal model", refusal=_other_model),
    Feature(
        "a discrete model",
        name="discrete",
        needed=lambda plan: plan.run.discrete and plan.member.own_plant,
        recorded=lambda manifest: manifest.run.discrete,
        version=3,
    ),
    Feature("own plants", used=_any_agent(lambda each: each.plant is not None), measured=False),
    Feature("own controllers", used=_any_agent(lambda e: e.controller is not None), measured=False),
    Feature(
        "one-way links or a leader",
        name="one-way",
        needed=lambda plan: any(each.listeners is not None for each in plan.revisions),
        recorded=_any_change(lambda change: change.directed or change.leader),
    ),
    Feature(
        "a reference",
        name="reference",
        needed=lambda plan: plan.run.course,
        recorded=lambda manifest: manifest.run.course or any(c.pinned for c in manifest.changes),
        refusal=_other_reference,
    ),
    Feature(
        "changes of formation",
        name="moves",
        needed=lambda plan: any(each.moves for each in plan.revisions),
        recorded=_any_change(lambda change: change.moves),
        refusal=_fixed(
            _formations_differ,
            "formations differs from the running one: keep it, and change the agents' offsets",
        ),
    ),
    Feature(
        "steering for one agent",
        name="own-steering",
        needed=_hears_own_steering,
        recorded=_any_change(lambda change: change.revision.own_steering),
    ),
    Feature(
        "integral action",
        name="integral",
        needed=lambda plan: plan.run.integral,
        recorded=lambda manifest: manifest.run.integral,
        refusal=_fixed(
            lambda applied: bool(applied.scenario.design.drift) != applied.manifest.run.integral,
            "design.integral cannot be switched on or off: start a new run",
        ),
    ),
    Feature(
        "lossy links",
        name="loss",
        needed=lambda plan: plan.run.links is not None,
        recorded=lambda manifest: manifest.run.links is not None,
        refusal=_fixed(
            lambda applied: applied.differs(lambda table: table.get("links")),
            "[links] differs from the running one: start a new run",
        ),
    ),
    Feature(
        "a named rule for missing samples",
        name="missing",
        needed=lambda plan: plan.run.missing_named and plan.run.missing != "hold",
    ),
    Feature(
        "a controller of its own",
        name="controller",
        needed=lambda plan: plan.member.own_controller,
        recorded=lambda manifest: any(each.own_controller for each in manifest.members.values()),
    ),
    Feature(
        "a law",
        name="law",
        needed=lambda plan: any(each.has_laws for each in plan.revisions),
        recorded=_any_change(lambda change: change.laws),
        version=3,
        refusal=_other_law,
    ),
    Feature(
        "a goal",
        name="goal",
        needed=lambda plan: any(each.has_goal for each in plan.revisions),
        recorded=_any_change(lambda change: change.goals or change.leaders),
        version=3,
    ),
    Feature(
        "negative weights",
        name="signed",
        needed=lambda plan: any(
            weight <= 0
            for each in plan.revisions
            for _, weight in (*each.neighbours, *(each.listeners or ()))
        ),
        recorded=_any_change(lambda change: any(edge[2] <= 0 for edge in change.edges)),
        version=3,
    ),
    Feature(
        "links with a latency, a schedule or values of their own",
        name="link-model",
        needed=lambda plan: _beyond_loss(plan.run.links),
        recorded=lambda manifest: _beyond_loss(manifest.run.links),
        version=3,
    ),
    Feature(
        "a world",
        name="world",
        needed=lambda plan: plan.run.world,
        recorded=lambda manifest: manifest.run.world,
        version=3,
        refusal=_other_world,
    ),
    Feature(
        "free offsets",
        refusal=_fixed(
            lambda applied: applied.differs(lambda table: _freed(table, applied.staying)),
            "a free offset cannot be given, changed or taken away during a run: start a new run",
        ),
    ),
    Feature("offsets", used=_any_agent(lambda each: each.offset.any()), measured=False),
    Feature(
        "disturbances",
        used=_any_agent(lambda each: each.disturbances),
        measured=False,
        refusal=_fixed_for_members("disturbances"),
    ),
    Feature(
        "steering",
        used=lambda scenario: scenario.steering,
        measured=False,
        refusal=_fixed(
            _steering_differs, "steering differs from the running one: use h2sync steer"
        ),
    ),
    Feature(
        "moves",
        used=lambda s: s.targets or s.formations or (s.reference and s.reference.profile),
        measured=False,
    ),
    Feature("loss", used=lambda scenario: scenario.links.lossy, measured=False),
    Feature("bursts", used=lambda s: s.links.bursty, certified=False),
    Feature(
        "latency",
        used=lambda s: s.links.latency or any(each.latency for each in s.links.overrides),
        measured=False,
    ),
    Feature(
        "links' own delays",
        used=lambda scenario: any(each.delay for each in scenario.links.overrides),
        measured=False,
    ),
    Feature("links.every", used=lambda scenario: scenario.links.every > 1, measured=False),
    Feature(
        "links.threshold",
        used=lambda scenario: scenario.links.threshold is not None,
        certified=False,
        measured=False,
    ),
    Feature("links.quantum", used=lambda s: s.links.quantum, certified=False, measured=False),
    Feature("links.range", used=lambda s: s.links.range, certified=False, measured=False),
    Feature(
        "switches",
        used=lambda scenario: scenario.switches,
        measured=False,
        refusal=_fixed(
            lambda applied: applied.differs(lambda table: table.get("switches")),
            "[[switches]] differ from the running ones: start a new run",
        ),
    ),
    Feature(
        "outages",
        used=lambda scenario: scenario.outages,
        measured=False,
        refusal=_fixed(
            _outages_differ, "[[outages]] differ from the running ones: start a new run"
        ),
    ),
    Feature(
        "max_difference",
        used=lambda scenario: any(map(math.isfinite, scenario.links.max_difference or ())),
        certified=False,
        measured=False,
    ),
    Feature(
        "input limits",
        used=_any_agent(lambda each: each.u_min is not None or each.u_max is not None),
        certified=False,
        measured=False,
        refusal=_fixed_for_members("u_min", "u_max"),
    ),
    Feature("realtime clock", used=lambda s: s.run.clock != "lockstep", measured=False),
)


def needs(agent: str, run: Run, member: Member, revisions: Iterable[Revision]) -> list[str]:
    """The names of the features without which `agent` cannot follow these revisions."""
    plan = AgentPlan(agent, run, member, list(revisions))
    return [each.name for each in FEATURES if each.name and each.needed and each.needed(plan)]


def lacking(needed: Collection[str], offered: Collection[str]) -> list[str]:
    """In words, those of the `needed` features that are not `offered`."""
    return [
        f"{each.words} ({each.name})"
        for each in FEATURES
        if each.name in needed and each.name not in offered
    ]


def recording_version(manifest: Manifest) -> int:
    """The oldest version of recordings whose readers would not take this run for another."""
    return max([1, *(e.version for e in FEATURES if e.recorded and e.recorded(manifest))])


def check_applicable(applied: Application) -> None:
    """Raise `ScenarioError` if the scenario changes something that must stay for a whole run."""
    for each in FEATURES:
        if each.refusal and (text := each.refusal(applied)):
            raise ScenarioError(text)


def uncertified(scenario: Scenario) -> list[str]:
    """In words, what the scenario has and its certificate leaves out."""
    return [e.words for e in FEATURES if not e.certified and e.used and e.used(scenario)]


def unmeasured(scenario: Scenario) -> list[str]:
    """In words, what the scenario has and the experiments of `measure` leave out."""
    return [e.words for e in FEATURES if not e.measured and e.used and e.used(scenario)]
