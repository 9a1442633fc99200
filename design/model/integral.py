"""Integral action: the protocol is unchanged, and is designed for a larger plant."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError
from h2sync.common.wording import counted

from ..solvers.linear_algebra import exponentials
from ..solvers.stability import balancing
from .plant import Plant


class LargerPlant(Plant):
    """A plant with an integrator μ on each input: the state is (x, μ), and the input (v, r).

    The plant gets u = v + μ, and μ̇ = r. The noise on μ stands for a load that may drift.
    """

    @property
    def waiting(self) -> slice:
        end = len(self.A) - self.B.shape[1] // 2
        return slice(min(self.order, end), end)


def with_integrators(plant: Plant, drift: float) -> Plant:
    """The plant that the gains are for: the larger one, or `plant` itself if `drift` is 0."""
    if not drift:
        return plant
    matrices = plant.A, plant.B, plant.C1, plant.E, plant.D1, plant.C2, plant.D2
    sampling = plant.sampling and replace(plant.sampling, matrices=())
    return LargerPlant(
        *enlarged(*matrices, drift), dt=plant.fixed_step, sampling=sampling, defaults=plant.defaults
    )


def enlarged(
    A: Array, B: Array, C1: Array, E: Array, D1: Array, C2: Array, D2: Array, drift: float
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """The larger plant's matrices, in the same order."""
    m = B.shape[1]
    below, beside, one = ((0, m), (0, 0)), ((0, 0), (0, m)), np.eye(m)
    return (
        np.pad(np.hstack([A, B]), below),
        linalg.block_diag(B, one),
        np.pad(C1, beside),
        linalg.block_diag(E, math.sqrt(drift) * one),
        np.pad(D1, beside),
        np.pad(np.hstack([C2, D2]), below),
        linalg.block_diag(D2, one),
    )


def hold(plant: Plant, step: float) -> Array:
    """The S with which a step is x⁺ = x + S (A x + B u + E d).

    An agent holds v + μ over the step, so r and the noise on μ reach x only in the next one.
    """
    if plant.discrete or not isinstance(plant, LargerPlant):
        return plant.hold(step)[1]
    m = plant.B.shape[1] // 2
    S = exponentials(plant.A[:-m, :-m], step)[1]
    return np.asarray(linalg.block_diag(S, step * np.eye(m)), dtype=np.float64)


def actuated(plant: Plant) -> tuple[Array, Array]:
    """The parts of A and B that grow with the actuators' gain."""
    A, B = np.zeros_like(plant.A), np.array(plant.B)
    if isinstance(plant, LargerPlant):
        m = B.shape[1] // 2
        A[:-m, -m:], B[:, m:] = B[:-m, :m], 0
    return A, B


def refuse_hidden_load(plant: Plant) -> None:
    """The larger plant is detectable only if every constant input shows in y."""
    inputs, outputs = plant.B.shape[1], len(plant.C1)
    if outputs < inputs:
        raise DesignError(
            f"design.integral needs a measured output for each input, but the plant has "
            f"{counted(inputs, 'input')} and {counted(outputs, 'output')}: measure more, "
            "drop an input, or leave design.integral out"
        )
    scale = balancing(plant.A)
    A, B, C1 = plant.A * scale / scale[:, None], plant.B / scale[:, None], plant.C1 * scale
    steady = np.block([[A, B], [C1, np.zeros((outputs, inputs))]])
    for axis in (0, 1):
        lengths = np.linalg.norm(steady, axis=axis, keepdims=True)
        steady = steady / np.where(lengths > 0, lengths, 1)
    if linalg.svdvals(steady)[-1] <= 1e-12:
        raise DesignError(
            "design.integral needs a plant in which every constant input shows in y, but "
            "[A B; C1 0] lacks full column rank: the plant has a zero at s = 0, inputs that cancel "
            "each other, or an integrator that is not measured. Measure a state that a constant "
            "input moves, or leave design.integral out"
        )
