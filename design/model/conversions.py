"""From discrete models, dead time and transfer functions to state space."""

import math
import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError
from h2sync.common.limits import DIMENSION
from h2sync.common.values import is_real

from ..solvers.linear_algebra import exponentials
from ..solvers.stability import ROUNDING, balancing
from .checks import as_array, as_number, refuse_direct_terms


def sample_time(dt: object) -> float | None:
    """Seconds, or None for continuous time, which MATLAB and python-control write as 0."""
    if _unknown(dt):
        raise DesignError(
            f"plant is a discrete-time model whose sample time is unknown (dt = {dt}): "
            "set plant.dt to its step in seconds"
        )
    return None if dt is None else as_number("plant.dt", dt, zero=True) or None


def _unknown(dt: object) -> bool:
    return dt is True or (is_real(dt) and dt == -1)


def to_continuous(A: Array, dt: float, *inputs: Array) -> tuple[Array, ...] | None:
    """The continuous A, and each input matrix, whose zero-order hold at `dt` gives these.

    There is none if A has an eigenvalue on the closed negative real axis, or too near to it.
    """
    scale = balancing(A)
    held = A * scale / scale[:, None]
    noise = ROUNDING * np.linalg.norm(held, 2)
    # Rounding moves a repeated eigenvalue off the axis, but A − sI stays singular on it.
    for point in sorted({0.0, *(min(pole.real, 0.0) for pole in np.linalg.eigvals(held))}):
        if linalg.svdvals(held - point * np.eye(len(A)))[-1] <= noise:
            return None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        logarithm = np.real(linalg.logm(held))
    logarithm[np.abs(logarithm) <= noise / 4] = 0
    Phi, S = exponentials(logarithm / dt, dt)
    if not np.abs(Phi - held).max() <= 1e-9 * np.abs(held).max():
        return None
    converted = [frozen(logarithm / dt * scale[:, None] / scale)]
    for matrix in inputs:
        solved = np.linalg.solve(S, matrix / scale[:, None])
        solved[np.abs(solved) <= ROUNDING * np.abs(solved).max(axis=0)] = 0
        converted.append(frozen(solved * scale[:, None]))
    return tuple(converted)


def to_differences(A: Array, dt: float, *inputs: Array) -> tuple[Array, ...]:
    """A discrete model in delta form: (x⁺ − x)/dt = (A − I)/dt · x + B/dt · u."""
    return frozen((A - np.eye(len(A))) / dt), *(frozen(matrix / dt) for matrix in inputs)


def dead_steps(dead_time: float, step: float, states: int, inputs: int) -> int:
    """The nearest whole number of steps, each of which takes a state for each input."""
    steps = round(min(dead_time / step, 1e18))
    if states + steps * inputs > DIMENSION:
        raise DesignError(
            f"plant.dead_time of {dead_time:g} s is {steps:,} steps of {step:g} s, and each takes "
            f"a state for each input, but the limit is {DIMENSION} states: use a longer run.step"
        )
    return steps


def delayed(A: Array, B: Array, step: float, steps: int) -> tuple[Array, Array]:
    """A and B in delta form, with further states for the last inputs, from the newest."""
    if not steps:
        return A, B
    (n, m), waiting = B.shape, steps * B.shape[1]
    larger = np.asarray(linalg.block_diag(A, (np.eye(waiting, k=-m) - np.eye(waiting)) / step))
    larger[:n, -m:] = B
    return larger, np.eye(n + waiting, m, -n) / step


def realise(num: ArrayLike, den: ArrayLike) -> tuple[Array, Array, Array]:
    """A, B and C1 of num/den, in the observability form."""
    top, bottom = _polynomial("num", num), _polynomial("den", den)
    order = len(bottom) - 1
    if len(top) > order:
        raise DesignError(
            f"plant.num has degree {len(top) - 1} and plant.den {order}, so there is a direct term "
            "from u to y: the transfer function must be strictly proper. Add the sensor's lag"
        )
    if order > DIMENSION:
        raise DesignError(f"plant.den has degree {order}, above {DIMENSION}: reduce the model")
    with np.errstate(all="ignore"):
        top, bottom = np.pad(top, (order - len(top), 0)) / bottom[0], bottom / bottom[0]
        markov = np.zeros(order)
        for k in range(order):
            markov[k] = top[k] - bottom[1 : k + 1] @ markov[:k][::-1]
    A = np.eye(order, k=1)
    A[-1] -= bottom[:0:-1]
    return A, markov[:, None], np.eye(1, order)


def _polynomial(name: str, value: ArrayLike) -> Array:
    array = as_array(f"plant.{name}", value)
    if array.ndim == 2 and min(array.shape) > 1:
        raise DesignError(
            f"plant.{name} has several rows: give one list of coefficients, or A, B and C for a "
            "model with several inputs or outputs"
        )
    if not array.any():
        raise DesignError(f"plant.{name} is zero: give its coefficients, highest power first")
    return np.asarray(np.trim_zeros(array.ravel(), "f"))


def labels(system: Any) -> dict[str, Any]:
    """The names that a user gave to a python-control model's states, inputs and outputs."""
    found = {}
    for kind in ("state", "input", "output"):
        names = list(getattr(system, f"{kind}_labels", None) or ())
        own = not any(re.search(r"(^|_)[xuy]\[\d+\]$", name) for name in names)
        if names and own and all(name.isprintable() and len(name) <= 64 for name in names):
            found[f"{kind}s"] = names
    return found


def unpack(system: Any, dt: object) -> tuple[Any, Any, Any, float | None]:
    """A, B, C1 and the sample time of a python-control or scipy model. `dt` is the user's."""
    own = getattr(system, "dt", None)
    step = sample_time(own if dt is None else dt)
    # To scipy a sample time of None means continuous, and to python-control it leaves that open.
    settled = not _unknown(own) and (own is not None or not hasattr(system, "ninputs"))
    if settled and not math.isclose(own or 0, step or 0, rel_tol=1e-9):
        kind = f"has the sample time {own:g}" if own else "is continuous"
        raise DesignError(f"plant.dt is {dt}, but the model {kind}: leave plant.dt out")
    if all(hasattr(system, name) for name in "ABCD"):
        refuse_direct_terms(None, system.D if np.size(system.D) else None)
        return system.A, system.B, system.C, step
    if hasattr(system, "gain") and hasattr(system, "to_tf"):
        system = system.to_tf()
    if not (hasattr(system, "num") and hasattr(system, "den")):
        raise DesignError(
            f"plant is a {type(system).__name__}, not a state-space model or a transfer function: "
            "convert it with control.ss(...) or its to_ss()"
        )
    if not hasattr(system, "ninputs"):
        return *realise(system.num, system.den), step
    if (system.ninputs, system.noutputs) != (1, 1):
        raise DesignError(
            "plant is a transfer function with several inputs or outputs: "
            "convert it to a minimal state-space model with control.ss(...)"
        )
    return *realise(system.num[0][0], system.den[0][0]), step
