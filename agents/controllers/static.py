"""The static law u = K Σ a_ij (y_j − y_i) + K0 y_i, the usual baseline."""

from collections.abc import Mapping

import msgspec
import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import SettingsError
from h2sync.common.wording import counted

from .base import Controller, ControllerSetup

_Saved = tuple[list[float], dict[str, float], dict[str, tuple[list[float], int]]]


class StaticController(Controller):
    """Every y is that of the latest samples received, ours included, so u is zero until then.

    For a missing sample it uses that link's last difference, until the link counts as down. With
    no model to predict by, only the rule "zero" makes it do otherwise.
    """

    def __init__(self, setup: ControllerSetup, gain: Array, local: Array | None = None) -> None:
        inputs, self._outputs = setup.B.shape[1], len(setup.C1)
        self._gain = fitted("gain", gain, inputs, self._outputs)
        self._local = None if local is None else fitted("local", local, inputs, self._outputs)
        self._hold_steps = 0 if setup.missing == "zero" else setup.timeout_steps
        self._weights = dict(setup.neighbours)
        self._held: dict[str, tuple[Array, int]] = {}
        """Each link's last difference, and the number of samples that it has missed since."""
        self._u: Array = np.zeros(inputs)

    def act(self, y: Array) -> Array:
        return self._u

    def receive(self, own: Array, heard: Mapping[str, Array | None]) -> None:
        y, before = own[: self._outputs], self._held
        self._held, pull = {}, np.zeros(self._outputs)
        for name, sample in heard.items():
            if sample is not None:
                self._held[name] = sample[: self._outputs] - y, 0
            elif name in before and before[name][1] < self._hold_steps:
                self._held[name] = before[name][0], before[name][1] + 1
            else:
                continue
            pull += self._weights.get(name, 0.0) * self._held[name][0]
        self._u = self._gain @ pull if self._local is None else self._gain @ pull + self._local @ y

    def revise(self, setup: ControllerSetup) -> None:
        # The samples of a neighbour that has left are still on their way, and need its weight.
        self._weights.update(setup.neighbours)

    def save(self) -> bytes:
        held = {name: (each.tolist(), missed) for name, (each, missed) in self._held.items()}
        return msgspec.msgpack.encode((self._u.tolist(), self._weights, held))

    def restore(self, saved: bytes) -> None:
        u, weights, held = msgspec.msgpack.decode(saved, type=_Saved)
        self._u, self._weights = np.array(u), self._weights | weights
        self._held = {name: (np.array(each), missed) for name, (each, missed) in held.items()}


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
