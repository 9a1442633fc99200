"""From a scenario and its design to the numbers that agents run on."""

import hashlib
import json
import math
from typing import Any

import numpy as np

from h2sync.common.limits import LAST_STEP
from h2sync.design import Design, discretise
from h2sync.scenario import AgentSettings, Scenario
from h2sync.wire.messages.disturbance import to_steps
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Member, Revision, Run


def fingerprint(table: dict[str, Any], step: float) -> str:
    """Two digests of a scenario's `to_dict()`: of what `apply` takes from it, and of its timing.

    `step` is the one that runs, since the default depends on the design.
    """
    model = {key: value for key, value in table.items() if key not in ("name", "run")}
    texts = (json.dumps(part, sort_keys=True) for part in (model, table["run"] | {"step": step}))
    return "-".join(hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts)


def make_manifest(scenario: Scenario, design: Design, run_id: str) -> Manifest:
    """The manifest of a run that has not been changed yet."""
    table = scenario.to_dict()
    run = _make_run(scenario, design, run_id, fingerprint(table, design.step))
    members = {name: make_member(settings) for name, settings in scenario.agents.items()}
    steering = [(to_steps(entry.at, run.step), list(entry.value)) for entry in scenario.steering]
    change = make_change(scenario, design, run.fingerprint, steering, "the scenario")
    return Manifest(run=run, scenario=table, members=members, changes=[change])


def make_change(
    scenario: Scenario,
    design: Design,
    digest: str,
    steering: list[tuple[int, list[float]]],
    reason: str,
) -> Change:
    """A revision with the scenario's graph and the design's gains, as number 0 at step 0."""
    plant, graph = scenario.plant, scenario.graph
    F, G, E, D1 = (matrix.tolist() for matrix in (design.F, design.G, plant.E, plant.D1))
    revision = Revision(0, 0, "run", digest, F, G, E, D1, steering, [])
    return Change(revision, list(graph.agents), list(graph.edges), reason, design.to_dict())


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
        settings.plant is not None,
    )


def signal_limit(scenario: Scenario, design: Design) -> float:
    """The size of y and u at which a run stops.

    Agents with an unstable A grow together. At this size, rounding is still a millionth of
    where they started. In any other run, it is a size that only divergence reaches.
    """
    start = max(1.0, *(np.abs(settings.x0).max() for settings in scenario.agents.values()))
    gain = float(np.linalg.norm(scenario.plant.C1, 2))
    if design.growth > 0:
        return min(1e100, 1e10 * float(start) * max(gain, float(np.linalg.norm(design.F, 2)) / 1e3))
    return min(1e100, 1e15 * float(start) * max(1.0, gain))


def step_count(scenario: Scenario, step: float) -> int | None:
    """How many steps the run has, or None if it lasts until stopped."""
    duration = scenario.run.duration
    return None if math.isinf(duration) else min(LAST_STEP, max(1, to_steps(duration, step)))


def _make_run(scenario: Scenario, design: Design, run_id: str, digest: str) -> Run:
    plant, settings, step = scenario.plant, scenario.run, design.step
    agents, edges = len(scenario.graph.agents), len(scenario.graph.edges)
    if settings.clock == "lockstep":
        # A checkpoint holds up to a window of samples, so wide samples get short intervals.
        every = max(20, min(250, 2000 // (len(plant.C1) + plant.B.shape[1])))
        window = 8 * every
    else:
        every = max(1, round(max(0.5, agents / 200) / step))
        window = 8192
    Phi, S = discretise(plant.A, step)
    return Run(
        id=run_id,
        fingerprint=digest,
        clock="lockstep" if settings.clock == "lockstep" else "realtime",
        step=step,
        delay=design.delay,
        steps=step_count(scenario, step),
        seed=settings.seed,
        patience=min(settings.patience, 1e300),
        hold_steps=max(1, to_steps(min(settings.link_timeout, step * LAST_STEP), step)),
        limit=signal_limit(scenario, design),
        checkpoint_every=every,
        window=window + 2 * (design.delay + 1),
        # A round takes longer in a large network, and must not be mistaken for a loss.
        resend_after=max(0.05, 2e-4 * (agents + 2 * edges)),
        report_after=max(0.1, agents / 500),
        A=plant.A.tolist(),
        B=plant.B.tolist(),
        C1=plant.C1.tolist(),
        Phi=Phi.tolist(),
        S=S.tolist(),
    )
