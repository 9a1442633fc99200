"""`measure`: the H2 cost of real agent processes, beside the predicted one."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import broker_options, json_option, load_scenario, processes_option, scenario_argument

if TYPE_CHECKING:
    from h2sync.api import Broker, Measurement


@click.command()
@scenario_argument
@click.option("--step", type=float, metavar="SECONDS", help="Overrides run.step.")
@click.option("--delay", type=int, metavar="STEPS", help="Overrides run.delay.")
@click.option(
    "--duration",
    type=float,
    metavar="SECONDS",
    help="Of each experiment; by default until its response has died away.",
)
@processes_option
@json_option
@broker_options(embedded=True)
def measure(
    path: Path,
    duration: float | None,
    processes: int | None,
    as_json: bool,
    broker: "Broker | None",
    network: str | None,
    **overrides: Any,
) -> None:
    """Measure the H2 cost with impulses on real agent processes.

    There is one lockstep run of the nominal model for each agent and each column of E.
    """
    from h2sync.api.measurement import CostMeasurement
    from h2sync.wire.transport.runner import run_main

    from .display import exit_interrupted, print_json, show_design
    from .progress_bar import show_fraction

    scenario = load_scenario(path, network, overrides)
    design = show_design(scenario, as_json=as_json).design
    # Every experiment would announce its start.
    logging.getLogger("h2sync.coordinator").setLevel(logging.WARNING)
    with show_fraction("measuring") as progress:
        found = run_main(
            CostMeasurement(scenario, design, duration, progress).measure(broker, processes)
        )
    if found is None:
        exit_interrupted()
    if as_json:
        print_json(found.to_dict())
    else:
        _print(found)
    for caveat in found.caveats:
        click.echo(f"Note: {caveat}.", err=as_json)


def _print(found: "Measurement") -> None:
    error = found.measured_cost / found.sampled_cost - 1 if found.sampled_cost else 0.0
    rows = [
        ("measured", found.measured_cost, f"{found.experiments:,} runs of {found.steps:,} steps"),
        ("predicted", found.sampled_cost, f"the sampled cost; relative difference {error:.1e}"),
        ("J", found.cost, "in continuous time"),
        ("bound", found.bound, "on J"),
        ("floor", found.floor, "on J, for any linear controller"),
    ]
    click.echo()
    for name, value, remark in rows:
        if value is not None:
            click.echo(f"{name:<10}{value:#13.8g}  {remark}")
