"""`run`, `demo` and `simulate`: a whole network from one command."""

import atexit
import contextlib
import gc
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from h2sync.common.errors import RunError

from .dashboard import Companion, dashboard_options
from .options import (
    Command,
    broker_options,
    json_option,
    load_scenario,
    out_options,
    processes_option,
    run_options,
    scenario_argument,
    state_option,
)

if TYPE_CHECKING:
    from h2sync.api import Broker, Result, Scenario


def _network_options(command: Command) -> Command:
    options = (
        json_option,
        dashboard_options,
        out_options(),
        state_option,
        processes_option,
        run_options,
    )
    for option in (broker_options(embedded=True), *options):
        command = option(command)
    return command


@click.command()
@_network_options
def demo(**options: Any) -> None:
    """Run the paper's six agents over a real broker."""
    _run_network(None, **options)


@click.command()
@scenario_argument
@_network_options
def run(path: Path, **options: Any) -> None:
    """Start a broker, the coordinator and one process per agent.

    Ctrl-C stops all agents at one step and prints the result. A second Ctrl-C ends at once.
    With --state, SIGTERM keeps the run for the next start.
    """
    _run_network(path, **options)


@click.command()
@scenario_argument
@run_options
@out_options()
@json_option
def simulate(
    path: Path, overrides: dict[str, Any], out: Path | None, force: bool, as_json: bool
) -> None:
    """Compute the same run in one process, with no broker."""
    from .. import api
    from .display import show_design, show_result, stdout_aside
    from .progress_bar import show_fraction

    scenario = load_scenario(path, None, overrides)
    _check_out(out, force)
    plan = show_design(scenario, as_json=as_json)
    with (
        _keeping_result(as_json, scenario),
        stdout_aside(as_json),
        show_fraction("simulating") as progress,
    ):
        result = api.simulate(plan, out=out, force=force, progress=progress)
    show_result(result, as_json=as_json, names=scenario.plant)


@contextlib.contextmanager
def _keeping_result(as_json: bool, scenario: "Scenario") -> Iterator[None]:
    """Print the result of a run whose recording has failed, before the error."""
    from .display import show_result

    try:
        yield
    except RunError as error:
        if error.result is not None:
            show_result(error.result, as_json=as_json, names=scenario.plant)
        raise


def _check_out(out: Path | None, force: bool) -> None:
    """Before the design, which may take long."""
    from h2sync.monitor.files import check_recording

    if out is not None:
        check_recording(out, force)


def _run_network(
    path: Path | None,
    *,
    overrides: dict[str, Any],
    processes: int | None,
    state: Path | None,
    out: Path | None,
    force: bool,
    dashboard: bool,
    dashboard_port: int | None,
    as_json: bool,
    broker: "Broker | None",
    network: str | None,
) -> None:
    from h2sync.api import Network
    from h2sync.api.network import check_capacity
    from h2sync.coordinator.state_folder import holds_run
    from h2sync.wire.transport.runner import run_main

    from .display import (
        check_stopped,
        exit_interrupted,
        live_progress,
        show_design,
        show_disturb_line,
        show_result,
        stdout_aside,
    )

    scenario = load_scenario(path, network, overrides)
    _check_out(out, force or holds_run(state))
    check_capacity(scenario, processes, embedded=broker is None)
    plan = show_design(scenario, as_json=as_json)
    page = Companion(dashboard, dashboard_port)
    started: list[Network] = []
    results: list[Result] = []
    interrupted = False

    async def conduct() -> "Result":
        running = Network(
            plan,
            broker=broker,
            processes=processes,
            hold=page.wanted,
            out=out,
            force=force,
            state=state,
        )
        async with running, page.watching(running):
            started.append(running)
            if scenario.run.clock == "realtime":
                show_disturb_line(scenario, running.broker)
            async with live_progress(lambda: running.progress):
                return await running.result()

    async def main() -> None:
        async with page:
            with _keeping_result(as_json, scenario), stdout_aside(as_json):
                result = await conduct()
            show_result(result, as_json=as_json, names=scenario.plant)
            started.clear()
            results.append(result)
            if not interrupted and not as_json:
                await page.linger()

    def on_signal(number: int) -> bool:
        nonlocal interrupted
        interrupted = True
        # A reboot or a batch system sends SIGTERM. To stop the run would empty its state folder.
        if number == signal.SIGTERM and state is not None:
            return False
        for running in started:
            running.request_stop()
        return bool(started)

    # Python's last search for garbage would take a second over a large network's records.
    atexit.register(gc.freeze)
    run_main(main(), on_signal)
    if not results and holds_run(state):
        sys.exit(f"Interrupted. The run is kept in {state}, and the same command goes on with it.")
    if not results:
        exit_interrupted()
    check_stopped(results[0])
