"""The floor: one agent's optimal H2 cost, which no linear controller beats."""

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from ..model.graph import Graph
from ..model.plant import Plant
from ..solvers.linear_algebra import unseen_subspace
from ..solvers.riccati import stabilising_solution
from ..solvers.stability import real_parts
from .riccati_problem import RiccatiProblem
from .single_system import trace_bound


def optimal_cost(plant: Plant) -> float:
    """The infimum of one agent's H2 (LQG) cost. An undirected graph's floor is trace(L) times this.

    It is the limit of `single_design`'s bound as σ and ε go to 0. No controller need attain it.

    Parameters
    ----------
    plant : Plant
        One agent's model.

    Returns
    -------
    float
        The infimum.

    Raises
    ------
    DesignError
        If the plant is not stabilisable or detectable, or is too badly scaled.

    Examples
    --------
    >>> from h2sync.design import Plant, optimal_cost
    >>> round(optimal_cost(Plant.from_matrices(A=0, B=1, C1=1)), 6)
    2.0
    """
    control, estimation = (
        RiccatiProblem.of(plant, control=True),
        RiccatiProblem.of(plant, control=False),
    )
    control.refuse_hidden_mode(1e-14)
    estimation.refuse_hidden_mode(1e-14)
    # Where the limit is beyond double precision, extra damping gives a cost that is a little
    # lower, and so is still a floor.
    for damping in np.linalg.norm(plant.A) * np.array([0, *np.logspace(-12, 1, 14)]):
        P, Q = _limit(control, damping), _limit(estimation, damping)
        if P is not None and Q is not None:
            G = (estimation.unscale @ (estimation.B.T @ Q + estimation.cross)).T
            return max(trace_bound(plant, G, P, Q), 0.0)
    raise DesignError(
        "plant is too badly scaled for its optimal cost to be computed in double precision: "
        "bring the weights closer together, or choose units that make the states alike in size"
    )


def _limit(problem: RiccatiProblem, damping: float) -> Array | None:
    """The largest Riccati solution with no margin.

    It vanishes on modes that cost nothing and do not grow. Those on the imaginary axis would
    defeat the solver, so all of them are taken out first.
    """
    A = problem.A - problem.B @ problem.cross - damping * np.eye(len(problem.A))
    kept = _costly_subspace(A, problem.free)
    if not kept.size:
        return np.zeros_like(A)
    C = problem.free @ kept
    P = stabilising_solution(kept.T @ A @ kept, kept.T @ problem.B, C.T @ C)
    return None if P is None else kept @ P @ kept.T


def _costly_subspace(A: Array, C: Array) -> Array:
    """An orthonormal basis across the modes that C does not see and that do not grow."""
    unseen, tolerance = unseen_subspace(A, C, 1e-13), 1e-13 * np.linalg.norm(A)
    if unseen.size:
        block = unseen.T @ A @ unseen
        growing = [part for part in real_parts(block) if part > tolerance]
        if growing:
            edge = min(growing) / 2
            schur = linalg.schur(block, sort=lambda real, imaginary: real < edge)
            unseen = unseen @ schur[1][:, : schur[2]]
    return np.asarray(linalg.null_space(unseen.T)) if unseen.size else np.eye(len(A))


def network_floor(plant: Plant, graph: Graph) -> float:
    """One agent's optimal cost, times the weights of the pairs at every agent but the leader."""
    if graph.modal:
        return optimal_cost(plant) * float(graph.laplacian.trace())
    ends = (weight for *pair, weight in graph.pairs for end in pair if end != graph.source)
    return optimal_cost(plant) * sum(ends)
