"""Why a design may not run, and what would cure it."""

from __future__ import annotations

import math
from decimal import ROUND_FLOOR, Context
from typing import TYPE_CHECKING

import numpy as np

from h2sync.common.wording import counted

from .solvers.stability import hurwitz

if TYPE_CHECKING:
    from .certificate import Design


def why_apart(design: Design) -> str:
    model = design._loop.plant
    if not hurwitz(model.A - design.G @ model.C1):
        cause = "A − G·C1 is not Hurwitz, so the observer does not converge"
    elif np.iscomplexobj(values := design._network.values):
        BF = model.B @ design.F
        worst = max(values, key=lambda value: np.linalg.eigvals(model.A + value * BF).real.max())
        cause = (
            f"A + λ·B·F is not Hurwitz for λ = {worst.real:.6g} ± {worst.imag:.6g}j, "
            + ("where an eigenvalue may lie" if design._network.enclosed else "an eigenvalue")
            + " of this directed graph"
        )
    elif design.lambda_range is None:
        cause = "A + λ·B·F is not Hurwitz for any λ > 0 (the sign convention is u = +F·w)"
    else:
        low, high = design.lambda_range
        cause = (
            f"A + λ·B·F is Hurwitz for λ from {low:.6g} to {high or math.inf:.6g}, but the "
            f"eigenvalues run from {design.lambda2:.6g} to {design.lambdaN:.6g}"
        )
    if design.method == "riccati":
        return (
            f"the Riccati gains' stability margin is lost in rounding: {cause}. "
            "Raise design.sigma and design.epsilon, or bring the weights closer together"
        )
    return (
        f"design.F and design.G do not synchronise the agents: {cause}. "
        "Change them, or remove both to have them designed"
    )


def why_unstable(design: Design) -> str:
    cures = []
    if design.max_step is not None:
        # Rounded down, so that the figure can be typed in as it stands.
        step = float(Context(4, ROUND_FLOOR).create_decimal(design.max_step))
        cures.append(f"the largest stable step at this delay is {step:g} s")
    if design.delay and design.max_delay is not None:
        cures.append(
            f"the largest stable delay at this step is {counted(design.max_delay, 'step')}"
        )
    return (
        f"the sampled loop is unstable with run.step = {design.step:g} s and "
        f"run.delay = {design.delay}: {', and '.join(cures) or 'no stable step was found'}"
    )


def why_missed(design: Design) -> str | None:
    target = f"design.gamma = {design.gamma or 0:.10g}"
    if design.verdict == "below_floor":
        return (
            f"{target} is below the floor {design.floor:.8g}, so it is out of reach for any "
            "linear controller, even a central one: raise gamma"
            + ("" if design.cost is None else f". These gains have J = {design.cost:.8g}")
        )
    if design.verdict == "not_met":
        cure = (
            "refine found no better gains, so raise gamma or shorten run.step"
            if design.method == "refine"
            else 'try design.method = "refine", or raise gamma'
        )
        return (
            f"{target} is not met: these gains have J = {design.cost:.8g}. "
            f"The floor is {design.floor:.8g}; {cure}"
        )
    if design.verdict == "undecided":
        return (
            f"{target} is not shown to be met: "
            + ("" if design.bound is None else f"the bound is {design.bound:.8g}, and ")
            + "the exact J takes long to compute. Check it with `h2sync design --exact` and "
            "then leave gamma out, or raise gamma"
        )
    return None
