"""The static law u = K Σ a_ij (y_j − y_i) + K0 y_i, the usual baseline."""

from collections.abc import Sequence

import msgspec
import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import SettingsError
from h2sync.common.wording import counted

from .base import BuiltInController, ControllerSetup, Heard, Steering, Term

_Saved = tuple[list[float], dict[str, float], dict[str, tuple[list[float], int]]]


class StaticController(BuiltInController):
    """Every y is that of the latest samples received, ours included, so u is zero until then.

    For a missing sample it uses that link's last difference, until the link counts as down. With
    no model to predict by, only the rule "zero" makes it do otherwise.
    """

    joins = True

    def __init__(self, setup: ControllerSetup, gain: Array, local: Array | None = None) -> None:
        inputs, self._outputs = setup.B.shape[1], len(setup.C1)
        self._gain = fitted("gain", gain, inputs, self._outputs)
        self._local = None if local is None else fitted("local", local, inputs, self._outputs)
        self.setup, self.reads = setup, 8 * self._outputs
        self._hold_steps = -1 if setup.missing == "zero" else min(setup.timeout_steps, 2**61)
        self._held: dict[str, tuple[Array, int]] = {}
        """Each link's last difference, and the number of samples that it has missed since."""
        self._u: Array = np.zeros(inputs)
        self._measured = b""

    def respond(self, y: bytes) -> bytes:
        return self._u.tobytes()

    def pack(self, y: Array, u: Array | None, excess: Array | None) -> bytes:
        assert u is not None
        return y.tobytes() + u.tobytes()

    def digest(
        self, setup: ControllerSetup, own: bytes, samples: Sequence[Heard], steering: Steering
    ) -> bytes:
        before, self._held, pull = self._held, {}, np.zeros(self._outputs)
        for (name, weight), heard in zip(setup.neighbours.items(), samples, strict=True):
            last, streak = before.get(name, (None, 0))
            term = heard if isinstance(heard, Term) else Term(own, heard, streak + 1)
            if term.theirs is not None:
                self._held[name] = self._y(term.theirs) - self._y(term.ours), 0
            elif last is not None and term.streak <= self._hold_steps:
                self._held[name] = last, term.streak
            else:
                continue
            pull += weight * self._held[name][0]
        self._u = self._gain @ pull
        if self._local is not None:
            self._u = self._u + self._local @ self._y(self._measured or own)
        self._measured = b""
        return b""

    def as_measured(self, sample: bytes) -> None:
        self._measured = sample

    def revise(self, setup: ControllerSetup) -> None:
        self.setup = setup

    def save(self) -> bytes:
        held = {name: (each.tolist(), missed) for name, (each, missed) in self._held.items()}
        return msgspec.msgpack.encode((self._u.tolist(), dict(self.setup.neighbours), held))

    def restore(self, saved: bytes) -> None:
        u, _, held = msgspec.msgpack.decode(saved, type=_Saved)
        self._u = np.array(u)
        self._held = {name: (np.array(each), missed) for name, (each, missed) in held.items()}

    def _y(self, sample: bytes) -> Array:
        return np.frombuffer(sample, count=self._outputs)


def fitted(key: str, gain: Array, inputs: int, outputs: int) -> Array:
    """The gain as a matrix. A list may be its one row or column, and a number k stands for k·I."""
    if gain.ndim == 0 and inputs == outputs:
        return gain * np.eye(inputs)
    if gain.ndim == 1 and 1 in (inputs, outputs) and gain.size == inputs * outputs:
        return gain.reshape(inputs, outputs)
    if gain.shape != (inputs, outputs):
        found = f"is {'×'.join(map(str, gain.shape))}"
        raise SettingsError(
            f"{key} {found if gain.ndim > 1 else 'has ' + counted(gain.size, 'number')}, but must "
            f"be {inputs}×{outputs}: one row per input, and one column per measured output"
        )
    return gain
