"""Recording a run that is computed in this process."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2sync.wire import Result
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.running import Telemetry

from ..plans import SIGNALS, signal_sizes
from ..trace import scenario_schedule
from .format import Event
from .writer import Writer

_SIMULATED_ROWS_AT_ONCE = 8192
_Block = dict[str, NDArray[Any]]


class SimulationRecorder:
    """Takes all agents' signals as they are computed. Any method may raise `OSError`.

    `plants` and `controllers` name those of each agent that has its own. `turns` has, for
    each agent with angles among its outputs, a whole turn for those and 0 for the others.
    """

    def __init__(
        self,
        path: Path,
        manifest: Manifest,
        plants: Mapping[str, str],
        *,
        force: bool,
        controllers: Mapping[str, str] | None = None,
        turns: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self._writer = Writer(path, manifest, force=force)
        self._run = run = manifest.run
        self._controllers = controllers or {}
        self._turns = {name: [*map(float, each)] for name, each in (turns or {}).items()}
        self._blocks: list[_Block] = []
        self._first = self._end = 0
        self._schedules = {
            name: scenario_schedule(run, name, member.disturbances, signal_sizes(manifest)[-1])
            for name, member in manifest.members.items()
        }
        self._heard: dict[str, dict[str, int]] = {name: {} for name in manifest.members}
        for column, link in enumerate(manifest.latest.links):
            self._heard[link.receiver][link.sender] = column
        for name, plant in plants.items():
            self._writer.note(Event(0, "plant", name, plant))

    def add(self, signals: Mapping[str, NDArray[Any]]) -> None:
        """Take x, w, u, y and d by agent and entry, or a block by step, agent and entry.

        NaN stands for a state that is not visible, and fills up w. There may also be "sent", the
        samples, filled up likewise, and "missed", a flag for each of the manifest's links.
        """
        single = signals["y"].ndim == 2
        block = {name: np.array(each[None] if single else each) for name, each in signals.items()}
        if self._blocks and _layout(block) != _layout(self._blocks[0]):
            self._write()
        self._blocks.append(block)
        self._end += len(block["y"])
        if self._end - self._first >= max(32, _SIMULATED_ROWS_AT_ONCE // len(self._schedules)):
            self._write()

    def close(self, outcome: Result | BaseException) -> None:
        """Finish the file with the run's result, or with the error that ended it."""
        try:
            self._write()
            if isinstance(outcome, Result):
                self._writer.conclude(outcome)
            else:
                self._writer.note(Event(self._first, "error", "", str(outcome) or "interrupted"))
        finally:
            self._writer.close()

    def _write(self) -> None:
        blocks, first = self._blocks, self._first
        self._blocks, self._first = [], self._end
        if first == self._end:
            return
        block = {name: np.concatenate([each[name] for each in blocks]) for name in blocks[0]}
        for place, name in enumerate(self._schedules):
            for batch in self._batches(block, first, place, name):
                if self._writer.fits(name, batch):
                    self._writer.add(name, batch)
        self._writer.drain()
        self._writer.flush()

    def _batches(self, block: _Block, first: int, place: int, name: str) -> Iterator[Telemetry]:
        """One agent's part of a block, cut wherever the size of a signal changes."""
        own = [block.get(key, block["w"][:, :, :0])[:, place] for key in (*SIGNALS, "sent")]
        sizes = np.column_stack([(~np.isnan(values)).sum(axis=1) for values in own])
        edges = np.flatnonzero(np.diff(sizes, axis=0, prepend=-1, append=-1).any(axis=1))
        for start, stop in pairwise(edges.tolist()):
            widths = sizes[start].tolist()
            *rows, sent = (each[start:stop, :size] for each, size in zip(own, widths, strict=True))
            missed = {
                sender: (first + start + np.flatnonzero(flags)).tolist()
                for sender, column in (self._heard[name].items() if "missed" in block else ())
                if (flags := block["missed"][start:stop, column]).any()
            }
            yield Telemetry(
                run=self._run.id,
                generation=1,
                revision=0,
                step=first + start,
                sizes=tuple(widths[:-1]),
                data=np.hstack(rows).astype("<f8").tobytes(),
                missed=missed,
                disturbances=self._schedules[name].overlapping(first + start, first + stop),
                sent=sent.astype("<f8").tobytes(),
                rule=self._run.missing,
                turns=self._turns.get(name),
                controller=self._controllers.get(name),
            )


def _layout(block: _Block) -> dict[str, tuple[int, ...]]:
    return {name: values.shape[1:] for name, values in block.items()}
