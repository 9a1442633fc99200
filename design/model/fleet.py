"""Agents whose true plants differ from the nominal one."""

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class TruePlant:
    """One agent's true linear plant, ẋ = A x + B u + E d and y = C1 x + D1 d.

    Its controller keeps the nominal model. Each matrix that is left out is the nominal one.

    Parameters
    ----------
    A, B, C1, E, D1 : array_like, optional
        In continuous time, with the shapes of the nominal plant's.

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
