"""What an agent makes of its sample before it leaves: `every`, `threshold` and `quantum`.

What travels is a frame. That is the sample as sent; then the sample as it was, if some law has a
`sensed` sum and the two can differ; and then the agent's position, if links have a `range`. In most
runs it is just the sample.
"""

import msgspec
import numpy as np

from h2sync.common.errors import ControllerError
from h2sync.wire.messages.links import LinkModel
from h2sync.wire.messages.plan import Run


class Unsent(bytes):
    """The frame of a step at which nothing counts as sent. It is empty if it did not travel."""

    __slots__ = ()


class Frames:
    """Where the parts lie in a run's frames."""

    def __init__(self, run: Run) -> None:
        model = run.links or LinkModel()
        self._twice = run.sensed and (model.threshold is not None or model.quantum is not None)
        self._positions = model.positions
        self._tail = 8 * len(model.positions)
        self.plain = not (self._twice or self._tail)
        """Whether a frame is just the sample."""

    def join(self, sent: bytes, raw: bytes, y: bytes) -> bytes:
        """The frame of an agent that has measured y."""
        position = np.frombuffer(y)[self._positions].tobytes() if self._tail else b""
        return sent + raw + position if self._twice else sent + position

    def sent(self, frame: bytes) -> bytes:
        """The sample as sent."""
        return frame if self.plain else frame[: self._size(frame)]

    def raw(self, frame: bytes) -> bytes:
        """The sample that a neighbour's sensor sees."""
        size = self._size(frame)
        return frame[size : 2 * size] if self._twice else frame[:size]

    def distance(self, one: bytes, other: bytes) -> float:
        """How far apart the senders of two frames were."""
        ends = (np.frombuffer(frame[-self._tail :]) for frame in (one, other))
        return float(np.linalg.norm(np.subtract(*ends)))

    def _size(self, frame: bytes) -> int:
        return max(0, len(frame) - self._tail) // (16 if self._twice else 8) * 8


class LastSent(msgspec.Struct, array_like=True):
    """The last sample sent, and its step. With no step, the next is sent however near it is."""

    sample: bytes = b""
    step: int | None = None


class Transmitter:
    """Decides at each step whether the sample is sent, and in what form."""

    def __init__(self, run: Run, last: LastSent | None) -> None:
        self._model = run.links or LinkModel()
        self._frames = Frames(run)
        self.plain = self._frames.plain and not self._model.alters_samples
        """Whether every sample that a controller gives is sent as it is."""
        self.last = last or LastSent()
        self.sparse = False
        """Whether the controller has chosen to send nothing at some step."""

    def frame(self, step: int, sample: bytes | None, y: bytes) -> bytes:
        """The frame of this step, which is `Unsent` if the sample is kept back."""
        model, last = self._model, self.last
        if sample is None:
            if not last.sample:
                raise ControllerError(
                    "the controller's sample is None before any has been sent, so there is none "
                    "for the neighbours to go on with: return one at the first step"
                )
            self.sparse = True
            return Unsent(self._frames.join(last.sample, last.sample, y))
        own = sample
        if model.quantum is not None:
            own = (model.quantum * np.round(np.frombuffer(sample) / model.quantum)).tobytes()
        due = not step % model.every
        if model.threshold is not None:
            due = last.step is None or (due and self._is_news(own, step - last.step))
            own = own if due else last.sample
        frame = own if self._frames.plain else self._frames.join(own, sample, y)
        if not due:
            return Unsent(frame)
        last.sample, last.step = own, step
        return frame

    def unheard(self) -> None:
        """The last frame did not leave, so the threshold must not hold back the next."""
        self.last.step = None

    def _is_news(self, own: bytes, age: int) -> bool:
        model = self._model
        moved = np.abs(np.frombuffer(own) - np.frombuffer(self.last.sample)).max()
        return bool(moved > model.threshold) or (model.silence is not None and age >= model.silence)
