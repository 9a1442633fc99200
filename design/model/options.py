"""The [design] table of a scenario."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError

from .checks import as_matrix, as_number, size_of
from .integral import LargerPlant
from .plant import Plant


@dataclass(frozen=True, eq=False)
class Options:
    """How to choose the gains, and what they must achieve.

    Parameters
    ----------
    method : {"riccati", "refine"}
        Gains from Riccati equations, or those that minimise the sampled cost from there.
    gamma : float, optional
        The cost J must be below this.
    sigma, epsilon : float
        The margins σI and εI in the Riccati equations for P and Q.
    c : float, optional
        The coupling gain, between 0 and 2/λN². By default 2/(λ2² + λ2 λN + λN²).
    F, G : array_like, shapes (m, n) and (n, p), optional
        Given gains, to analyse or to start "refine" from. With integral action their shapes are
        (2m, n + m) and (n + m, p). They become read-only arrays.
    lambda2, lambdaN : float, optional
        Design for every graph whose non-zero eigenvalues lie between these.
    integral : bool or float, optional
        True for integral action. A number is the drift of the constant disturbance, 1 for True:
        the larger, the faster the integrators.
    gain_margin : float, optional
        The gains must still synchronise with every B scaled by any factor from 1/gain_margin to
        gain_margin. It implies "refine".

    Raises
    ------
    DesignError
        If a value is out of range, or two contradict each other.

    Examples
    --------
    >>> from h2sync.design import Options
    >>> Options(method="refine", gamma=30, integral=True).drift
    1.0
    """

    method: str = "riccati"
    gamma: float | None = None
    sigma: float = 1e-3
    epsilon: float = 1e-3
    c: float | None = None
    F: ArrayLike | None = None
    G: ArrayLike | None = None
    lambda2: float | None = None
    lambdaN: float | None = None
    integral: bool | float | None = None
    gain_margin: float | None = None

    def __post_init__(self) -> None:
        if self.method not in ("riccati", "refine"):
            raise DesignError(f'design.method is {self.method!r:.40}: use "riccati" or "refine"')
        for name in ("gamma", "sigma", "epsilon", "c", "lambda2", "lambdaN", "gain_margin"):
            margin = name in ("sigma", "epsilon")
            if (value := getattr(self, name)) is not None or margin:
                object.__setattr__(self, name, as_number(f"design.{name}", value, zero=margin))
        if self.gain_margin is not None:
            if self.gain_margin < 1:
                raise DesignError(
                    f"design.gain_margin is {self.gain_margin:g}, but it is a factor of 1 or more: "
                    "1.5 covers actuators from 1/1.5 to 1.5 times as strong as their model"
                )
            object.__setattr__(self, "method", "refine")
        if self.lambda2 is not None and self.lambdaN is not None and self.lambda2 > self.lambdaN:
            raise DesignError(
                f"design.lambda2 = {self.lambda2:g} is above design.lambdaN = {self.lambdaN:g}: "
                "lambda2 bounds the eigenvalues from below, and lambdaN from above"
            )
        if isinstance(self.integral, bool | np.bool_):
            object.__setattr__(self, "integral", bool(self.integral) or None)
        elif self.integral is not None:
            try:
                object.__setattr__(self, "integral", as_number("design.integral", self.integral))
            except DesignError as error:
                raise DesignError(f"{error}; or else true or false") from None
        if (self.F is None) != (self.G is None):
            given, missing = ("G", "F") if self.F is None else ("F", "G")
            raise DesignError(f"design.{given} is given without design.{missing}: give both")
        if self.F is not None:
            if self.c is not None:
                raise DesignError("design.c has no effect on given gains: remove it, or F and G")
            object.__setattr__(self, "F", as_matrix("design.F", self.F))
            object.__setattr__(self, "G", as_matrix("design.G", self.G, column=True))

    @property
    def drift(self) -> float:
        """The intensity of the noise on each integrator; 0 without integral action."""
        return float(self.integral or 0)

    def _key(self) -> tuple[object, ...]:
        values = (getattr(self, field.name) for field in fields(self))
        return tuple((x.shape, *x.flat) if isinstance(x, np.ndarray) else x for x in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Options) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def as_feedback(plant: Plant, F: ArrayLike) -> Array:
    layout = "one row per input and one column per state"
    return _as_gain("F", F, plant.B.T, layout + _integrators(plant))


def as_gains(plant: Plant, F: ArrayLike, G: ArrayLike) -> tuple[Array, Array]:
    """F and G as read-only arrays that fit the plant."""
    layout = "one row per state and one column per measured output"
    return as_feedback(plant, F), _as_gain("G", G, plant.C1.T, layout + _integrators(plant))


def _integrators(plant: Plant) -> str:
    larger = isinstance(plant, LargerPlant)
    return ", and design.integral adds a state and an input for each input" * larger


def _as_gain(name: str, value: ArrayLike, like: Array, layout: str) -> Array:
    gain = as_matrix(f"design.{name}", value, column=like.shape[1] == 1)
    if gain.shape != like.shape:
        raise DesignError(
            f"design.{name} is {size_of(gain)}, but it must be {size_of(like)}: "
            f"{name} needs {layout}"
        )
    return gain
