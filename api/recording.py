"""Recording a run, of a live network or of a simulation."""

import contextlib
import os
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from h2sync.common.arrays import Array
from h2sync.coordinator.coordinator import Coordinator
from h2sync.coordinator.planning import make_manifest
from h2sync.design import Design
from h2sync.monitor.recording.live import LiveRecorder
from h2sync.monitor.recording.simulated import SimulationRecorder
from h2sync.monitor.recording.writer import cannot_write
from h2sync.scenario import Scenario
from h2sync.wire import Broker, Result
from h2sync.wire.messages.topics import chosen_network

from .prepare import own_plants

Out = str | os.PathLike[str]
OnStep = Callable[[int, dict[str, Array]], None]


async def record(
    out: Out,
    *,
    network: str | None = None,
    broker: str | Broker | None = None,
    force: bool = False,
) -> None:
    """Record a network's present or next run to an MCAP file, until it ends or this is cancelled.

    `network` and `broker` default to H2SYNC_NETWORK and H2SYNC_BROKER. `force` overwrites.
    """
    name = chosen_network(network)
    async with LiveRecorder(out, Broker.from_url(broker), name, force=force, timeout=None) as tap:
        await tap.ended()


@contextlib.asynccontextmanager
async def recording(
    out: Path, broker: Broker, network: str, force: bool, coordinator: Coordinator
) -> AsyncIterator[None]:
    """Record this coordinator's run, whose last messages may still be on their way at the end."""
    async with LiveRecorder(out, broker, network, force=force, only=coordinator.leads) as tap:
        try:
            yield
        finally:
            await tap.ended(10.0 if coordinator.result is not None else 0.3)


def transcribe(
    out: Path,
    force: bool,
    scenario: Scenario,
    design: Design,
    run_id: str,
    compute: Callable[[OnStep], Result],
    on_step: OnStep | None,
) -> Result:
    """Record the steps that `compute` reports. One that fails before its first leaves no file."""
    transcript: SimulationRecorder | None = None

    def add(step: int, signals: dict[str, Array]) -> None:
        nonlocal transcript
        try:
            if transcript is None:
                plants = {name: str(each) for name, each in own_plants(scenario, None).items()}
                manifest = make_manifest(scenario, design, run_id)
                transcript = SimulationRecorder(out, manifest, plants, force=force)
            transcript.add(signals)
        except OSError as error:
            raise cannot_write(out, error) from None
        if on_step is not None:
            on_step(step, signals)

    def close(outcome: Result | BaseException) -> None:
        try:
            if transcript is not None:
                transcript.close(outcome)
        except OSError as error:
            raise cannot_write(out, error) from None

    try:
        result = compute(add)
    except BaseException as error:
        close(error)
        raise
    close(result)
    return result
