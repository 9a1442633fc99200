"""From a scenario and its design to the numbers that a run goes by."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from msgspec.structs import replace

from h2sync.common.errors import MessageError, ScenarioError
from h2sync.common.laws import Goal, Law
from h2sync.common.limits import LAST_STEP
from h2sync.design import Design
from h2sync.scenario import AgentSettings, Scenario
from h2sync.scenario.laws.network import agent_goals, agent_laws, takes_sensed
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.links import MissingRule
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Member, Revision, Run, Segment
from h2sync.wire.messages.world import WORLD, WorldPlan
from h2sync.wire.transport.framing import LARGEST_FRAME

from .causes import long_time_constant
from .distances import distance_warnings
from .links import check_deadlines, link_model, switch_warnings
from .motion import Motion, plan_motion

_SHORTEST_STEP = 1e-15
_LARGEST_PLAN = LARGEST_FRAME - (1 << 20)
"""A plan grows by what changes during its run, and must still fit one message."""
_STATUSES_PER_SECOND = 500
_SLOWEST_HEARTBEAT = 10.0


@dataclass(frozen=True, eq=False)
class RunPlan:
    """All that a run needs, as `compile_plan` makes it. Nobody may change its parts.

    Attributes
    ----------
    scenario, design
        What it was made from. The design's warnings include those about the motion.
    run : Run
        The timing, the sampled model, the links and the reference's course. Its id and its
        fingerprint are empty: only a manifest has them.
    motion : Motion
        The steering and the moves, by step.
    laws, goals : mapping
        The matrices of each agent that has a law, and of each that has a part in the goal.
    """

    scenario: Scenario
    design: Design
    run: Run
    motion: Motion
    laws: Mapping[str, Law] = field(default_factory=dict)
    goals: Mapping[str, Goal] = field(default_factory=dict)

    def manifest(self, run_id: str) -> Manifest:
        """The plan as the coordinator sends it, and as a recording keeps it."""
        table = self.scenario.to_dict()
        change = self.change(table, "the scenario")
        return Manifest(
            run=replace(self.run, id=run_id, fingerprint=change.revision.fingerprint),
            scenario=table,
            members={name: make_member(each) for name, each in self.scenario.agents.items()},
            changes=[change],
        )

    def change(self, table: dict[str, Any], reason: str) -> Change:
        """All that may change during a run, as revision 0 at step 0. `table` is the scenario's."""
        plant, graph, motion = self.scenario.plant, self.scenario.graph, self.motion
        slow = long_time_constant(self.design)
        revision = Revision(
            number=0,
            step=0,
            action="run",
            fingerprint=fingerprint(table, self.run.step),
            F=self.design.F.tolist(),
            G=self.design.G.tolist(),
            E=plant.E.tolist(),
            D1=plant.D1.tolist(),
            steering=motion.steering,
            neighbours=[],
            targets=motion.targets,
            own_steering=motion.own_steering,
        )
        (laws, law_of), (goals, goal_of) = _distinct(self.laws), _distinct(self.goals)
        return Change(
            revision=revision,
            agents=list(graph.agents),
            edges=list(graph.edges),
            reason=reason,
            certificate=self.design.to_dict(quick=True) | ({"time_constant": slow} if slow else {}),
            directed=graph.directed,
            leader=graph.leader,
            pinned=list(graph.pinned),
            moves=motion.moves,
            leaders=list(graph.several_leaders),
            laws=laws,
            law_of=law_of,
            goals=goals,
            goal_of=goal_of,
        )


def compile_plan(scenario: Scenario, design: Design) -> RunPlan:
    """Plan a run at the design's step and delay. Raises `ScenarioError` for an impossible move."""
    motion = plan_motion(scenario, design.step)
    run = _make_run(scenario, design, motion.course)
    close = distance_warnings(scenario, design.step, motion.moves)
    gains = None if design.method == "none" else (design.F, design.G)
    laws, goals = agent_laws(scenario, run.step, gains), agent_goals(scenario, run.step, gains)
    same_step = {name for name, law in laws.items() if law.same_step}
    check_deadlines(scenario, run.links, run.step, run.delay, same_step)
    design = design.with_notes(*motion.warnings, *close, *switch_warnings(scenario, run.step))
    return RunPlan(scenario, design, run, motion, laws, goals)


def _distinct(by_agent: Mapping[str, Any]) -> tuple[list[Any], dict[str, int]]:
    """Each object once, and every agent's index among them."""
    once = {id(each): each for each in by_agent.values()}
    indices = {key: index for index, key in enumerate(once)}
    return list(once.values()), {name: indices[id(each)] for name, each in by_agent.items()}


def make_manifest(scenario: Scenario, design: Design, run_id: str) -> Manifest:
    """The manifest of a run that has not been changed yet."""
    return compile_plan(scenario, design).manifest(run_id)


def fingerprint(table: dict[str, Any], step: float) -> str:
    """Two digests of a scenario's `to_dict()`: of what `apply` takes from it, and of its timing.

    `step` is the one that runs, since the default depends on the design.
    """
    model = {key: value for key, value in table.items() if key not in ("name", "run")}
    texts = (json.dumps(part, sort_keys=True) for part in (model, table["run"] | {"step": step}))
    return "-".join(hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts)


def world_plan(scenario: Scenario) -> WorldPlan | None:
    """The record of the scenario's world. The certificate covers a linear one, so it is pinned."""
    if (world := scenario.world) is None:
        return None
    if world.coupling is None:
        return WorldPlan(list(scenario.agents))
    text = json.dumps([world.coupling.tolist(), sorted(world.links)])
    return WorldPlan(list(scenario.agents), hashlib.sha256(text.encode()).hexdigest()[:16])


def check_sendable(manifest: Manifest) -> None:
    """Raise `ScenarioError` if agents would reject their plans, which are made of these parts."""
    if manifest.run.world and WORLD in manifest.members:
        raise ScenarioError(f"{WORLD!r} is the id of the run's world: give that agent another")
    if manifest.run.step < _SHORTEST_STEP:
        raise ScenarioError(
            f"run.step is {manifest.run.step:g} s, but a run over a broker needs at least "
            f"{_SHORTEST_STEP:g} s: measure time in a smaller unit"
        )
    if (size := len(encoded := manifest.encode())) > _LARGEST_PLAN:
        raise ScenarioError(
            f"this run's plan takes {size / 2**20:,.0f} MiB, but over a broker the limit is "
            f"{_LARGEST_PLAN >> 20} MiB: use fewer rows in a profile, fewer moves, disturbances or "
            "agents, or `h2sync simulate`"
        )
    try:
        Manifest.decode(encoded)
    except MessageError as error:
        cause = str(error).partition(": ")[2]
        raise ScenarioError(
            f"this run has a value that messages cannot carry ({cause}): scale the model, or "
            "shorten run.step"
        ) from None


def make_member(settings: AgentSettings) -> Member:
    """One agent's own part of its plan."""

    def limits(values: Any) -> list[float | None] | None:
        return (
            None if values is None else [v if math.isfinite(v) else None for v in values.tolist()]
        )

    return Member(
        settings.x0.tolist(),
        settings.offset.tolist(),
        limits(settings.u_min),
        limits(settings.u_max),
        [disturbance.to_dict() for disturbance in settings.disturbances],
        own_plant=settings.plant is not None,
        own_controller=settings.controller is not None,
    )


def common_growth(growth: float, course: Sequence[Segment]) -> float:
    """How fast the agents grow together: as A does, unless a reference holds them back."""
    held = bool(course) and (course[-1].M is not None or not any(course[-1].drift))
    return 0.0 if held else growth


def _signal_limit(scenario: Scenario, design: Design, course: Sequence[Segment]) -> float:
    """The size of y and u at which a run stops. `course` is that of its reference.

    Agents with an unstable A grow together. At this size, rounding is still a millionth of
    where they started. In any other run, it is a size that only divergence reaches.
    """
    start = float(np.abs([each.x0 for each in scenario.agents.values()]).max())
    start = max([start, *(abs(entry) for segment in course for entry in segment.x)])
    gain = float(np.linalg.norm(scenario.plant.C1, 2))
    if common_growth(design.growth, course) <= 0:
        return min(1e100, 1e15 * max(1.0, start) * max(1.0, gain))
    if start < 1:
        start = min(1.0, 10.0 ** math.ceil(math.log10(max(start, push_size(scenario)) or 1.0)))
    return max(
        1e-290, min(1e100, 1e10 * start * max(gain, float(np.linalg.norm(design.F, 2)) / 1e3))
    )


def push_size(scenario: Scenario) -> float:
    """About how far the scenario's inputs and offsets take the states, within a second."""
    plant, agents = scenario.plant, scenario.agents.values()
    channels = float(np.abs(np.vstack([plant.E, plant.D1])).max())
    sizes = [channels * abs(v) for each in agents for push in each.disturbances for v in push.value]
    sizes += [
        float(np.abs(plant.B).max()) * abs(v) for each in scenario.steering for v in each.value
    ]
    sizes += [abs(v) for each in scenario.formations for row in each.offsets.values() for v in row]
    return max([*sizes, float(np.abs([each.offset for each in agents]).max())])


def step_count(scenario: Scenario, step: float) -> int | None:
    """How many steps the run has, or None if it lasts until stopped."""
    duration = scenario.run.duration
    return None if math.isinf(duration) else min(LAST_STEP, max(1, to_steps(duration, step)))


def _make_run(scenario: Scenario, design: Design, course: list[Segment]) -> Run:
    plant, settings, step = scenario.plant, scenario.run, design.step
    agents, links = len(scenario.graph.agents), len(scenario.graph.links)
    # The coordinator gets a steady number of statuses, but a member's patience spans several.
    slowest = min(_SLOWEST_HEARTBEAT, settings.patience / 4)
    heartbeat = max(1.0, min(agents / _STATUSES_PER_SECOND, slowest))
    if settings.clock == "lockstep":
        # A checkpoint holds up to a window of samples, so wide samples get short intervals.
        every = max(20, min(250, 2000 // (len(plant.C1) + plant.B.shape[1])))
        window = 8 * every
    else:
        every = max(1, round(max(0.5, agents / 200) / step))
        window = 8192
    Phi, S = plant.hold(step)
    model = link_model(scenario, step)
    return Run(
        id="",
        fingerprint="",
        clock="lockstep" if settings.clock == "lockstep" else "realtime",
        step=step,
        delay=design.delay,
        steps=step_count(scenario, step),
        seed=settings.seed,
        patience=min(settings.patience, 1e300),
        hold_steps=max(1, to_steps(min(settings.link_timeout, step * LAST_STEP), step)),
        limit=_signal_limit(scenario, design, course),
        checkpoint_every=every,
        window=window + 2 * (design.delay + (model.longest_delay if model else 0) + 1),
        # A round takes longer in a large network, and must not be mistaken for a loss.
        resend_after=max(0.05, 2e-4 * (agents + links)),
        report_after=max(0.1, agents / 500),
        A=plant.A.tolist(),
        B=plant.B.tolist(),
        C1=plant.C1.tolist(),
        Phi=Phi.tolist(),
        S=S.tolist(),
        integral=design.integral,
        course=course,
        links=model,
        missing=cast(MissingRule, design.missing),
        missing_named=scenario.links.missing is not None,
        heartbeat=heartbeat,
        discrete=plant.discrete,
        hidden=len(plant.A) - plant.order,
        world=world_plan(scenario),
        sensed=takes_sensed(scenario),
    )
