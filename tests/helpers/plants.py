"""Small plants, and an eigenvalue test of a whole network that shares no code with the design."""

import numpy as np
from scipy import linalg, signal

CART = {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0], "states": ["position", "speed"]}
DRAG = CART | {"A": [[0, 1], [0, -0.05]]}
OVEN = {"A": [[-0.1]], "B": [[0.1]], "C": [[1]], "states": ["temp"]}
INVERTED = {"A": [[0, 1], [4, 0]], "B": [0, 1], "C": [1, 0]}
RING = {"family": "cycle", "size": 4}
PINNED = {"graph": {"family": "path", "size": 4}, "reference": {"pinned": ["1"]}}


def following(plant, step=0.1, duration=1, **reference):
    """Two agents behind a reference with these keys."""
    return {
        "plant": plant,
        "graph": {"family": "path", "size": 2},
        "run": {"step": step, "duration": duration},
        "reference": {"pinned": ["1"], **reference},
    }


def held(A, step):
    """Φ and S, by scipy."""
    one = np.eye(len(A))
    return signal.cont2discrete((np.array(A, float), one, one, 0 * one), step)[:2]


def ring_eigenvalues(size):
    return 2 - 2 * np.cos(2 * np.pi * np.arange(1, size) / size)


def radius(Phi, S, B, C, F, G, eigenvalues, factor=1.0):
    """The largest pole of the protocol's equations, with the true B scaled by `factor`."""
    loops = (
        np.block(
            [
                [Phi, factor * S @ B @ F],
                [value * S @ G @ C, Phi + S @ (value * B @ F - G @ C)],
            ]
        )
        for value in eigenvalues
    )
    return max(np.abs(linalg.eigvals(loop)).max() for loop in loops)


def bears(design, eigenvalues, factors):
    """Whether a design for a continuous plant is stable at all these factors on B."""
    plant = design.plant
    model = *held(plant.A, design.step), plant.B, plant.C1, design.F, design.G
    return all(radius(*model, eigenvalues, factor) < 1 for factor in factors)
