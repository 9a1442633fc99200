"""One agent's model, and the names of its signals."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import InitVar, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from h2sync.common.arrays import Array, frozen
from h2sync.common.errors import DesignError
from h2sync.common.values import Checks
from h2sync.common.wording import brief, counted

from ..solvers import stability
from ..solvers.linear_algebra import one_step
from . import checks
from .checks import weight_root
from .conversions import (
    dead_steps,
    delayed,
    labels,
    realise,
    sample_time,
    to_continuous,
    to_differences,
    unpack,
)

Given = Iterable[str] | None
_MATRICES = ("A", "B", "C1", "E", "D1", "C2", "D2")
_LONGEST_NAME = 64


@dataclass(frozen=True)
class Names:
    """The names that the user gave. Each tuple is empty if there were none."""

    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    positions: tuple[int, ...] = ()
    """The indices of the outputs that are a place."""

    @classmethod
    def of(cls, states: Given, inputs: Given, outputs: Given) -> Self:
        return cls(
            _as_names("states", states), _as_names("inputs", inputs), _as_names("outputs", outputs)
        )

    def check_sizes(self, states: int, inputs: int, outputs: int) -> None:
        for noun, size in (("state", states), ("input", inputs), ("output", outputs)):
            if (names := getattr(self, f"{noun}s")) and len(names) != size:
                raise DesignError(
                    f"plant.{noun}s has {counted(len(names), 'name')}, but the plant has "
                    f"{counted(size, noun)}: give one name for each"
                )


def _as_names(key: str, given: Given) -> tuple[str, ...]:
    if given is None:
        return ()
    listed = [given] if isinstance(given, str) else given
    names = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, Mapping) else []
    if not names:
        raise DesignError(f'plant.{key} is {brief(given)}: give a list of names, as in ["a", "b"]')
    for name in names:
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise DesignError(f"plant.{key} has {brief(name)}: a name must be one line of text")
        if len(name) > _LONGEST_NAME:
            raise DesignError(
                f"plant.{key} has {brief(name)}: use at most {_LONGEST_NAME} characters"
            )
    for name, count in Counter(names).items():
        if count > 1:
            raise DesignError(f"plant.{key} has {brief(name)} twice: give each its own name")
    return tuple(map(str, names))


def numbered(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{index + 1}" for index in range(count))


def channel_names(
    E: Array, D1: Array, states: Sequence[str], sensors: Sequence[str]
) -> tuple[str, ...]:
    """A channel that disturbs one state or one sensor is named after it, and any other d1, d2, …

    The names follow from the matrices alone, so they need not be stored or sent.
    """
    places = [f"process: {name}" for name in states] + [f"sensor: {name}" for name in sensors]
    n, entry = len(E), np.vstack([E, D1])
    square = entry.shape[0] == entry.shape[1]
    # Weights give symmetric blocks, one channel per place, even where a weight is zero or full.
    if square and not E[:, n:].any() and np.allclose(entry, entry.T, rtol=1e-9, atol=0):
        names = places
    else:
        names = [
            places[np.abs(column).argmax()] if np.count_nonzero(column) == 1 else f"d{index}"
            for index, column in enumerate(entry.T, 1)
        ]
    counts = Counter(names)
    return tuple(
        name if counts[name] == 1 else f"{name} (d{index})" for index, name in enumerate(names, 1)
    )


_NO_NAMES = Names()
DEFAULTS = ("states", "io")


@dataclass(frozen=True, eq=False)
class Sampling:
    """What a discrete plant was made from: the `matrices` A, B and E of x⁺ = A x + B u + E d, or
    else the `undelayed` plant and its `dead_time`, in seconds.
    """

    matrices: tuple[Array, ...] = ()
    undelayed: "Plant | None" = None
    dead_time: float = 0.0


@dataclass(frozen=True, eq=False)
class Plant:
    """The agent ẋ = A x + B u + E d, y = C1 x + D1 d, z = C2 x + D2 u.

    Build one with `from_matrices`, `from_transfer` or `from_statespace`, which make E, D1, C2 and
    D2 from weights. Two plants are equal if their matrices are.

    Parameters
    ----------
    A, B, C1 : array_like, shapes (n, n), (n, m) and (p, n)
        The dynamics, in continuous time unless the plant is `discrete`. All matrices become
        read-only float arrays.
    E, D1 : array_like, shapes (n, q) and (p, q)
        How the disturbance enters. The H2 design needs D1 D1ᵀ positive definite.
    C2, D2 : array_like, shapes (r, n) and (r, m)
        What costs. The H2 design needs D2ᵀ D2 positive definite. Cross terms are allowed.
    names : Names, optional
        The names that were given. Read them from `states`, `inputs` and `outputs`.
    dt : float, optional
        The sample time of the discrete model that this one came from. It is the default step.
    sampling : Sampling, optional
        What a `discrete` plant was made from. `from_matrices` and `with_dead_time` set it.
    defaults : {"states", "io"}
        With "io", the margins σ and ε act in balanced coordinates, and agents start at rest.

    Raises
    ------
    DesignError
        If the matrices do not fit each other.

    Examples
    --------
    >>> from h2sync.design import Plant
    >>> cart = Plant.from_matrices([[0, 1], [0, 0]], [0, 1], [1, 0], states=["position", "speed"])
    >>> cart.channels
    ('process: position', 'process: speed', 'sensor: position')
    """

    A: Array
    B: Array
    C1: Array
    E: Array
    D1: Array
    C2: Array
    D2: Array
    # Programs take `asdict(plant)` and `vars(plant)` for the seven matrices, so these are no
    # fields, and are stored only if given. `replace` keeps them all the same.
    if TYPE_CHECKING:
        names: Names = _NO_NAMES
        dt: float | None = None
        sampling: Sampling | None = None
        defaults: str = "states"
    else:
        names: InitVar[Names] = _NO_NAMES
        dt: InitVar[float | None] = None
        sampling: InitVar[Sampling | None] = None
        defaults: InitVar[str] = "states"

    def __post_init__(
        self,
        names: Names = _NO_NAMES,  # noqa: RUF033
        dt: float | None = None,  # noqa: RUF033
        sampling: Sampling | None = None,  # noqa: RUF033
        defaults: str = "states",  # noqa: RUF033
    ) -> None:
        if sampling is not None or defaults != "states":
            vars(self).update(sampling=sampling, defaults=defaults)
        if names != _NO_NAMES or dt is not None:
            vars(self).update(names=names, dt=dt)
        A, B, C1 = checks.dynamics(self.A, self.B, self.C1)
        E, D1 = checks.noise(A, C1, self.E, self.D1)
        C2, D2 = checks.performance(A, B, self.C2, self.D2)
        for name, matrix in zip(_MATRICES, (A, B, C1, E, D1, C2, D2), strict=True):
            object.__setattr__(self, name, matrix)
        self.names.check_sizes(self.order, B.shape[1], len(C1))

    @property
    def regular(self) -> bool:
        """Whether every measurement has noise and every input a cost, as the H2 design needs."""
        return checks.independent_rows(self.D1) and checks.independent_rows(self.D2.T)

    def require_regular(self) -> None:
        """Raise `DesignError` unless the plant is `regular`."""
        if not checks.independent_rows(self.D1):
            raise DesignError(
                "plant.D1 is singular: D1·D1ᵀ must be positive definite, so that every "
                "measurement has noise. Set plant.sensor_noise to a positive number"
            )
        if not checks.independent_rows(self.D2.T):
            raise DesignError(
                "plant.D2 is singular: D2ᵀ·D2 must be positive definite, so that every "
                "input has a cost. Set plant.input_weight to a positive number"
            )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Plant)
            and self.fixed_step == other.fixed_step
            and all(np.array_equal(getattr(self, name), getattr(other, name)) for name in _MATRICES)
        )

    def __hash__(self) -> int:
        return hash(tuple((getattr(self, name) + 0.0).tobytes() for name in _MATRICES))

    @property
    def discrete(self) -> bool:
        """Whether the model holds at the step `dt` alone, and has no continuous figures.

        Its matrices are then (A_d − I)/dt, B_d/dt and E_d/dt. Only `hold` may sample them.
        """
        return self.sampling is not None

    @property
    def fixed_step(self) -> float | None:
        """`dt` if the plant is `discrete`, and else None."""
        return self.dt if self.discrete else None

    @property
    def undelayed(self) -> "Plant":
        """The plant without its dead time."""
        return (self.sampling and self.sampling.undelayed) or self

    @property
    def dead_time(self) -> float:
        """The seconds that an input takes to reach the plant, as they were given."""
        return self.sampling.dead_time if self.sampling else 0.0

    @property
    def order(self) -> int:
        """The number of states that users see. Those of the dead time follow them in x."""
        return len(self.undelayed.A)

    @property
    def waiting(self) -> slice:
        """The entries of x that hold the inputs which are still in their dead time."""
        return slice(self.order, len(self.A))

    @property
    def growth(self) -> float:
        """The rate at which the fastest mode grows; exactly 0.0 if it is zero but for rounding."""
        plant = self.undelayed
        return stability.growth(plant.A, 1 / plant.dt if plant.dt else 0.0, plant.fixed_step)

    def hold(self, step: float) -> tuple[Array, Array]:
        """Φ and S of one step, x⁺ = Φ x + S (B u + E d), in which u and d are held.

        Raises `DesignError` for a `discrete` plant at another step than its own.
        """
        return one_step(self.A, step, self.fixed_step)

    def with_dead_time(self, dead_time: float, step: float) -> "Plant":
        """The `discrete` plant whose inputs act `dead_time` seconds late, to the nearest step."""
        plant, step = self.undelayed, checks.as_number("run.step", step)
        if not (dead_time := checks.as_number("plant.dead_time", dead_time, zero=True)):
            return plant
        rate = plant.hold(step)[1] / step
        steps = dead_steps(dead_time, step, *plant.B.shape)
        A, B = delayed(rate @ plant.A, rate @ plant.B, step, steps)
        more = (0, len(A) - len(plant.A))
        return Plant(
            A=A,
            B=B,
            C1=np.pad(plant.C1, ((0, 0), more)),
            E=np.pad(rate @ plant.E, (more, (0, 0))),
            D1=plant.D1,
            C2=np.pad(plant.C2, ((0, 0), more)),
            D2=plant.D2,
            names=plant.names,
            dt=step,
            sampling=Sampling(undelayed=plant, dead_time=dead_time),
            defaults=plant.defaults,
        )

    @property
    def named(self) -> bool:
        """Whether any names were given."""
        return bool(self.names.states or self.names.inputs or self.names.outputs)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of x's first `order` entries: x1, x2, … by default."""
        return self.names.states or numbered("x", self.order)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of u's entries: u1, u2, … by default."""
        return self.names.inputs or numbered("u", self.B.shape[1])

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of y's entries: y1, y2, … by default."""
        return self.names.outputs or numbered("y", len(self.C1))

    @property
    def positions(self) -> tuple[int, ...]:
        """The indices in y of the outputs that are a place, if `plant.positions` names any."""
        return self.names.positions

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of d's entries, after what each one disturbs, such as "process: speed"."""
        if self.dead_time:
            return self.undelayed.channels
        sensors = list(self.outputs)
        if self.names.states and not self.names.outputs:
            for output in np.flatnonzero(np.count_nonzero(self.C1, axis=1) == 1):
                sensors[output] = self.states[np.abs(self.C1[output]).argmax()]
        return channel_names(self.E, self.D1, self.states, sensors)

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C1: ArrayLike,
        *,
        E: ArrayLike | None = None,
        D1: ArrayLike | None = None,
        C2: ArrayLike | None = None,
        D2: ArrayLike | None = None,
        process_noise: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
        state_weight: ArrayLike | None = None,
        input_weight: ArrayLike | None = None,
        D11: ArrayLike | None = None,
        D22: ArrayLike | None = None,
        dt: float | None = None,
        states: Given = None,
        inputs: Given = None,
        outputs: Given = None,
        defaults: str = "states",
    ) -> Self:
        """Build a plant from matrices and weights.

        Parameters
        ----------
        A, B, C1 : array_like, shapes (n, n), (n, m) and (p, n)
            The dynamics.
        E, D1, C2, D2 : array_like, optional
            As in `Plant`, in place of the weights.
        process_noise, sensor_noise : array_like, optional
            W and V, each a number, a diagonal or a matrix, and 1 by default. They give
            E = [W^½ 0] and D1 = [0 V^½]. Beside E, `sensor_noise` appends noise channels.
        state_weight, input_weight : array_like, optional
            X and R, likewise. They give C2 = [X^½; 0] and D2 = [0; R^½]. Beside C2,
            `input_weight` appends rows.
        D11, D22 : array_like, optional
            The direct terms from d to z and from u to y, which must be zero.
        dt : float, optional
            A, B and a given E are those of a zero-order hold at this step, in seconds. They are
            converted by the principal logarithm. Without one, the plant stays `discrete`. The
            weights are those of continuous time.
        states, inputs, outputs : sequence of str, optional
            Names for the entries of x, u and y.
        defaults : {"states", "io"}
            With "io" the process noise enters with u, and the cost is on y and u, unless W or X
            has an entry for each state.

        Returns
        -------
        Plant
            The model, in continuous time if there is one.

        Raises
        ------
        DesignError
            If the matrices do not fit.

        Examples
        --------
        >>> from h2sync.design import Plant
        >>> Plant.from_matrices(A=1, B=0.2, C1=1, dt=0.1).B
        array([[2.]])
        """
        checks.refuse_direct_terms(D11, D22)
        A, B, C1 = checks.dynamics(A, B, C1)
        (n, m), p, held = B.shape, len(C1), E is not None
        io = Checks(DesignError).choice(defaults, "plant.defaults", DEFAULTS) == "io"
        if E is None and sensor_noise is None:
            sensor_noise = 1
        if C2 is None and input_weight is None:
            input_weight = 1
        given: tuple[Array, ...] = (A, B)
        converted = None
        if (dt := sample_time(dt)) is not None:
            inputs_held = (B, checks.noise(A, C1, E, D1)[0]) if held else (B,)
            converted = to_continuous(A, dt, *inputs_held)
            A, B, *rest = converted or to_differences(A, dt, *inputs_held)
            given, E = (given[0], *inputs_held), rest[0] if held else None
        through_u, through_y = (B.T, "input") if io else None, (C1, "output") if io else None
        built = checks.given_or_built(
            ("E", "D1", "process_noise"), E, D1, process_noise, n, through_u
        )
        E = built if held or not io else np.transpose(built)
        C2 = checks.given_or_built(("C2", "D2", "state_weight"), C2, D2, state_weight, n, through_y)
        E, D1 = checks.noise(A, C1, E, D1)
        C2, D2 = checks.performance(A, B, C2, D2)
        if sensor_noise is not None:
            root = weight_root("plant.sensor_noise", sensor_noise, p, "measured output")
            E, D1 = np.hstack([E, np.zeros((n, p))]), np.hstack([D1, root])
        if input_weight is not None:
            root = weight_root("plant.input_weight", input_weight, m, "input")
            C2, D2 = np.vstack([C2, np.zeros((m, n))]), np.vstack([D2, root])
        names, sampling = Names.of(states, inputs, outputs), None
        if dt is not None and converted is None:
            # The scenario's table holds the discrete matrices, and must give these very numbers.
            E_held = (
                np.pad(given[2], ((0, 0), (0, E.shape[1] - given[2].shape[1]))) if held else dt * E
            )
            E, sampling = E_held / dt, Sampling((*given[:2], frozen(E_held)))
        matrices = A, B, C1, frozen(E), frozen(D1), frozen(C2), frozen(D2)
        return cls(*matrices, names, dt, sampling, defaults)

    @classmethod
    def from_transfer(cls, num: ArrayLike, den: ArrayLike, **keywords: Any) -> Self:
        """Build a plant from a strictly proper transfer function from u to y.

        A is the companion matrix with ones above the diagonal, C1 = [1 0 … 0], and B holds the
        Markov parameters. Without zeros, the states are y and its derivatives.

        Parameters
        ----------
        num, den : array_like
            The coefficients, from the highest power of s down, or of z if `dt` is given.
        **keywords
            Those of `from_matrices`.

        Returns
        -------
        Plant
            The model, with one input and one output.

        Raises
        ------
        DesignError
            If the function is zero or not strictly proper.

        Examples
        --------
        >>> from h2sync.design import Plant
        >>> Plant.from_transfer([3], [1, 2, 0]).B.ravel()
        array([0., 3.])
        """
        return cls.from_matrices(*realise(num, den), **keywords)

    @classmethod
    def from_statespace(cls, system: Any, **keywords: Any) -> Self:
        """Build a plant from a python-control or scipy model from u to y.

        Parameters
        ----------
        system : StateSpace, TransferFunction or ZerosPolesGain
            Continuous or discrete. One whose sample time is unknown needs the keyword `dt`.
        **keywords
            Those of `from_matrices`.

        Returns
        -------
        Plant
            The model, in continuous time if there is one.

        Raises
        ------
        DesignError
            If the model has a direct term, or its sample time is unknown or differs from `dt`.

        Examples
        --------
        >>> from scipy import signal
        >>> from h2sync.design import Plant
        >>> Plant.from_statespace(signal.StateSpace(-1, 2, 1, 0), input_weight=0.1).B
        array([[2.]])
        """
        A, B, C1, dt = unpack(system, keywords.pop("dt", None))
        return cls.from_matrices(A, B, C1, dt=dt, **labels(system) | keywords)
