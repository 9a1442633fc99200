"""The error of a run's goal, from the last steps in the agents' checkpoints."""

from collections.abc import Mapping

import numpy as np

from h2sync.agents.stage import Stage
from h2sync.plan.figures import GoalErrors
from h2sync.wire.messages.links import REFERENCE
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Checkpoint


def change_at(manifest: Manifest, step: int) -> Change:
    """The revision in force at a step, or the oldest that is left."""
    begun = [each for each in manifest.changes if each.revision.step <= step]
    return (begun or manifest.changes[:1])[-1]


def goal_error(manifest: Manifest, saved: Mapping[str, Checkpoint]) -> float | None:
    """The error's largest absolute entry in the step before the latest of these checkpoints.

    It is taken over the agents whose error can be worked out, and is None if there is none.
    """
    run, step = manifest.run, max(each.at for each in saved.values()) - 1
    change, (n, m, p) = change_at(manifest, step), run.sizes
    goals = {name: change.goals[index] for name, index in change.goal_of.items()}
    if not goals:
        return None
    nodes = [*change.agents, *[REFERENCE] * bool(run.course)]
    x, y, u = (np.full((1, len(nodes), size), np.nan) for size in (n, p, m))
    for row, name in enumerate(change.agents):
        if name in saved and (last := saved[name].last):
            x[0, row], y[0, row], u[0, row] = last.x or np.nan, last.y, last.u
    if run.course:
        agent = change.agents[0]
        stage = Stage(run, agent, manifest.members[agent], change.revision)
        x[0, -1], y[0, -1], u[0, -1] = stage.reference(step)
    links = [*change.links, *((REFERENCE, *pin) for pin in change.pinned)]
    leader = REFERENCE if run.course else change.leader
    errors = GoalErrors(goals, nodes, links, leader).of(x, y, u)[0]
    known = errors[[name in goals and name in saved for name in nodes]]
    largest = np.fmax.reduce(np.abs(known), axis=None, initial=np.nan)
    return float(largest) if np.isfinite(largest) else None
