"""A plant's two Riccati problems, control and estimation, in one form."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from ..model.balancing import margin_weight
from ..model.plant import Plant
from ..solvers.riccati import stabilising_solution
from ..solvers.stability import ROUNDING, balancing, growth_rates


@dataclass(frozen=True)
class RiccatiProblem:
    """The control problem, or the filter problem transposed, with its input scaled to R = I.

    For the input v = unscale⁻¹ u the cost is |free x|² + |v + cross x|².
    """

    A: Array
    B: Array
    free: Array
    cross: Array
    unscale: Array
    control: bool
    plant: Plant

    @classmethod
    def of(cls, plant: Plant, *, control: bool) -> Self:
        if control:
            A, B, C, D = plant.A, plant.B, plant.C2, plant.D2
        else:
            A, B, C, D = plant.A.T, plant.C1.T, plant.E.T, plant.D1.T
        # QR finds R^½ without squaring D's condition number, and splits C along D and across it.
        inputs = D.shape[1]
        basis, triangle = np.linalg.qr(D, mode="complete")
        unscale = np.asarray(np.linalg.inv(triangle[:inputs]), dtype=np.float64)
        parts = basis.T @ C
        parts[np.abs(parts) <= ROUNDING * np.linalg.norm(C, axis=0)] = 0
        return cls(A, B @ unscale, parts[inputs:], parts[:inputs], unscale, control, plant)

    @property
    def margin_weight(self) -> Array:
        """What the margin σ or ε multiplies: I, in balanced coordinates if the plant asks."""
        return margin_weight(self.plant, control=self.control)

    def optimum(self, margin: float) -> tuple[Array, Array]:
        """The Riccati solution with margin·I added to the weight, and its gain u = −K x."""
        P = self.solve(self.A - self.B @ self.cross, self.B, self.free.T @ self.free, margin)
        return P, self.unscale @ (self.B.T @ P + self.cross)

    def solve(self, A: Array, B: Array, weight: Array, margin: float) -> Array:
        """The stabilising solution, or an error that says why there is none."""
        self.refuse_hidden_mode(1e-14)
        W = weight + margin * self.margin_weight
        if (P := stabilising_solution(A, B, W)) is not None:
            return P
        if stabilising_solution(A, B / (np.linalg.norm(B) or 1), np.eye(len(A))) is None:
            self.refuse_hidden_mode(1e-6)
        name, key = ("P", "design.sigma") if self.control else ("Q", "design.epsilon")
        if margin == 0:
            raise DesignError(
                f"{key} is 0, and the Riccati equation for {name} then leaves a pole on the "
                f"imaginary axis: set {key} > 0, such as 0.001"
            )
        keys = "input_weight, or D2" if self.control else "sensor_noise, or D1"
        raise DesignError(
            f"plant is too badly scaled: the Riccati equation for {name} has no accurate, "
            f"stabilising solution in double precision. Bring plant.{keys}, closer to the "
            f"other weights, raise {key}, or choose units that make the states alike in size"
        )

    def refuse_hidden_mode(self, tolerance: float) -> None:
        """The Hautus test, on eigenvalues that do not decay by themselves."""
        scale = balancing(self.A)
        A, B = self.A * scale / scale[:, None], self.B / scale[:, None]
        size = float(np.linalg.norm(A)) or 1.0
        lengths, dt = np.linalg.norm(B, axis=0), self.plant.fixed_step
        B = B * size / np.where(lengths > 0, lengths, 1)
        for pole in sorted(set(np.linalg.eigvals(A)), key=lambda pole: -pole.real):
            if growth_rates(pole, dt) < -ROUNDING * size or pole.imag < 0:
                continue
            if linalg.svdvals(np.hstack([A - pole * np.eye(len(A)), B]))[-1] <= tolerance * size:
                if dt is not None:
                    pole, size = 1 + dt * pole, 1.0
                real = pole.real if abs(pole.real) > 1e-7 * size else 0.0
                shown = f"{real:.6g}" + (f" ± {pole.imag:.6g}j" if pole.imag > 1e-7 * size else "")
                raise DesignError(
                    f"plant is not stabilisable: plant.B cannot move the eigenvalue {shown} of A. "
                    "Add an input that reaches this mode, or take the mode out of the model"
                    if self.control
                    else f"plant is not detectable: plant.C1 cannot see the eigenvalue {shown} of "
                    "A. Add a measurement of this mode, or take the mode out of the model"
                )
