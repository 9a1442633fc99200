"""Which offsets the plant can keep, and the constant inputs that hold them."""

from collections.abc import Mapping

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.design import Graph, Plant

from .agents import AgentSettings


def holding_inputs(
    plant: Plant, graph: Graph, agents: Mapping[str, AgentSettings]
) -> dict[str, Array]:
    """The input that each agent adds to keep its offset, for those that need one.

    None is needed where A maps all differences between the offsets to zero. Raises
    `ScenarioError` for an offset that is neither free nor held by any input.
    """
    fixed = {name: each.offset for name, each in agents.items() if not each.free_offset}
    offsets = np.array(list(fixed.values())).reshape(len(fixed), len(plant.A))
    if not offsets.any():
        return {}
    base = offsets[0] * (not graph.pinned and len(fixed) == len(agents))
    if not _drift(plant, offsets - base, base).any():
        return {}
    held = {
        name: holding_input(plant, offset, f"agents.{name}.offset", free=True)
        for name, offset in fixed.items()
    }
    return {name: u for name, u in held.items() if u.any()}


def holding_input(plant: Plant, offset: Array, key: str, *, free: bool = False) -> Array:
    """The least u with A·offset + B·u = 0. `free` says that `free_offset` would be a cure."""
    drift = _drift(plant, offset[None], np.zeros(len(offset)))[0]
    u, left = np.zeros(plant.B.shape[1]), drift
    if drift.any() and np.isfinite(drift).all():
        # Each row is the equation of one state, and has units of its own.
        sizes = np.abs(np.hstack([plant.A, plant.B])).max(axis=1)
        sizes[sizes == 0] = 1
        u = np.linalg.lstsq(plant.B / sizes[:, None], -drift / sizes)[0]
        left = drift + plant.B @ u
        rounding = 1e-9 * np.abs(drift) + 1e-12 * sizes * np.abs(u).max()
        left[np.abs(left) <= rounding] = 0
    if left.any():
        state = int(np.flatnonzero(left)[0])
        name = f" ({plant.states[state]})" if plant.named else ""
        raise ScenarioError(
            f"{key}: the plant cannot hold this formation, as no constant input keeps the agent in "
            f"its place: entry {state + 1}{name} of A·offset + B·u stays at {left[state]:.6g}. "
            "Give offsets that can last, such as a position with zero speed"
            + (", or let this one move by ẋ = A x, with free_offset = true" if free else "")
        )
    return u


def _drift(plant: Plant, differences: Array, base: Array) -> Array:
    """A times each row, with zero for what is only rounding."""
    with np.errstate(all="ignore"):
        drift = differences @ plant.A.T
        rounding = (1e-9 * np.abs(differences) + 1e-14 * np.abs(base)) @ np.abs(plant.A).T
        return np.where(np.isfinite(drift) & (np.abs(drift) <= rounding), 0.0, drift)
