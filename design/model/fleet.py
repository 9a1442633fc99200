"""Agents whose true plants differ from the nominal one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from ..solvers.linear_algebra import one_step
from .checks import as_array, as_matrix, size_of
from .connectivity import known_agent
from .graph import Graph
from .plant import Plant


@dataclass(frozen=True, eq=False)
class TruePlant:
    """One agent's true linear plant, ẋ = A x + B u + E d and y = C1 x + D1 d.

    Its controller keeps the nominal model. Each matrix that is left out is the nominal one.

    Parameters
    ----------
    A, B, C1, E, D1 : array_like, optional
        In continuous time, with the nominal plant's inputs, outputs and disturbances.
    visible : bool
        Whether x means what the nominal plant's does. If not, or if its size differs, agents count
        as synchronised when their y agree, and there is no cost.
    dt : float, optional
        The sample time of a discrete model, whose A, B and E are (A_d − I)/dt, B_d/dt and E_d/dt.
        By default that of the nominal plant, if it is discrete.

    Examples
    --------
    >>> from h2sync.design import Graph, Plant, TruePlant, design
    >>> cart = Plant.from_matrices([[0, 1], [0, 0]], [0, 1], [1, 0])
    >>> found = design(cart, Graph.family("path", 3), fleet={"2": TruePlant(B=[0, 0.5])})
    >>> found.actual.stable, found.actual.cost > found.cost
    (True, True)
    """

    A: ArrayLike | None = None
    B: ArrayLike | None = None
    C1: ArrayLike | None = None
    E: ArrayLike | None = None
    D1: ArrayLike | None = None
    visible: bool = True
    dt: float | None = None


@dataclass(frozen=True, eq=False)
class Matrices:
    """A `TruePlant` that is complete and checked."""

    A: Array
    B: Array
    C1: Array
    E: Array
    D1: Array
    visible: bool
    dt: float | None = None

    def hold(self, step: float) -> tuple[Array, Array]:
        """Φ and S of one step, as `Plant.hold` gives them."""
        return one_step(self.A, step, self.dt)

    @classmethod
    def of(cls, plant: Plant, true: TruePlant | None = None, key: str = "") -> Self:
        true = true or TruePlant()
        n = len(plant.A if true.A is None else as_matrix(f"{key}.A", true.A))
        m, (p, q) = plant.B.shape[1], plant.D1.shape
        shapes = {"A": (n, n), "B": (n, m), "C1": (p, n), "E": (n, q), "D1": (p, q)}
        found = {}
        for name, shape in shapes.items():
            given = getattr(true, name)
            matrix = getattr(plant, name) if given is None else as_array(f"{key}.{name}", given)
            if matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
                matrix = matrix.reshape(shape)
            if matrix.shape != shape:
                raise DesignError(
                    f"{key}.{name} is {size_of(np.atleast_2d(matrix))}, but it must be "
                    f"{shape[0]}×{shape[1]}: give one that fits A and the nominal plant's signals"
                )
            found[name] = matrix
        visible = true.visible and n == len(plant.A)
        return cls(**found, visible=visible, dt=true.dt or plant.fixed_step)


def as_fleet(plant: Plant, graph: Graph, fleet: Mapping[str, TruePlant]) -> dict[str, Matrices]:
    agents = dict.fromkeys(graph.agents)
    return {
        known_agent("fleet", agent, agents): Matrices.of(plant, true, f"agents.{agent}.plant")
        for agent, true in fleet.items()
    }
