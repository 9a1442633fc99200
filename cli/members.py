"""`broker`, `coordinator`, `agent` and `world`: the parts of a network, one by one."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import (
    broker_options,
    health_option,
    json_option,
    load_scenario,
    run_options,
    scenario_argument,
    state_option,
)

if TYPE_CHECKING:
    from h2sync.api import Broker, Result


@click.command()
@click.option("--port", type=click.IntRange(0, 65535), default=1883, show_default=True)
@click.option(
    "--kind", type=click.Choice(["mosquitto", "amqtt"]), help="Mosquitto where installed."
)
def broker(port: int, kind: str | None) -> None:
    """Run an MQTT broker for this machine alone, until interrupted."""
    from h2sync.deploy import EmbeddedBroker
    from h2sync.wire.transport.runner import run_main

    async def main() -> None:
        async with EmbeddedBroker(port, kind=kind) as embedded:
            click.echo(f"{embedded.kind} is listening on {embedded.broker}")
            await embedded.watch()

    run_main(main())


@click.command()
@scenario_argument
@run_options
@state_option
@json_option
@broker_options()
@health_option
def coordinator(
    path: Path,
    overrides: dict[str, Any],
    state: Path | None,
    as_json: bool,
    broker: "Broker",
    network: str | None,
    health_file: Path | None,
) -> None:
    """Design, hand out the plans, and print the result.

    It adopts a running network of the same scenario. Interrupting it leaves the agents running:
    `h2sync stop` ends a run.
    """
    from h2sync.api.coordination import LocalCoordinator, PreparedRun
    from h2sync.wire.transport.runner import run_main

    from .display import check_stopped, live_progress, show_design, show_disturb_line, show_result

    scenario = load_scenario(path, network, overrides)
    plan = show_design(scenario, as_json=as_json)
    run = PreparedRun(plan)

    async def main() -> "Result":
        local = LocalCoordinator(run, broker, health_file=health_file)
        async with live_progress(local.progress):
            return await local.serve_others()

    with run.kept_in(state):
        if scenario.run.clock == "realtime":
            show_disturb_line(scenario, broker)
        result = run_main(main())
    if result is not None:
        show_result(result, as_json=as_json, names=scenario.plant)
        check_stopped(result)


@click.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@click.option("--stay", is_flag=True, help="When a run ends, wait for the next.")
@click.option(
    "--plant",
    "use",
    metavar="WHAT",
    help="file.py:Name, module:Name, model.fmu, linear, device or ros2; or a scenario file, "
    "for the plant under its [agents.ID].",
)
@click.option(
    "--plant-option",
    "-o",
    "options",
    metavar="KEY=VALUE",
    multiple=True,
    help="A key of the plant's table, such as u0=[9.81] or parameters.mass=1.2.",
)
@click.option(
    "--controller",
    metavar="WHAT",
    help="file.py:Name, module:Name or static; or a scenario file, for the controller under its "
    "[agents.ID].",
)
@click.option(
    "--controller-option",
    "controller_options",
    metavar="KEY=VALUE",
    multiple=True,
    help="A key of the controller's table, such as gain=[0.5] or parameters.gain=2.",
)
@broker_options()
@health_option
def agent(
    ids: tuple[str, ...],
    stay: bool,
    use: str | None,
    options: tuple[str, ...],
    controller: str | None,
    controller_options: tuple[str, ...],
    broker: "Broker",
    network: str | None,
    health_file: Path | None,
) -> None:
    """Be one or more agents. All but their own code arrives in the coordinator's plan."""
    from h2sync.agents.serving import serve
    from h2sync.wire.messages.topics import Topics, chosen_network
    from h2sync.wire.transport.runner import run_main

    from .own_code import chosen_controllers, chosen_plants

    if len(set(ids)) < len(ids):
        raise click.UsageError("an agent id is given twice")
    topics = Topics(chosen_network(network))
    plants = chosen_plants(ids, use, options, broker, topics)
    laws = chosen_controllers(ids, controller, controller_options)
    run_main(
        serve(plants, broker, topics, controllers=laws, stay=stay, health_file=health_file),
        fast=True,
    )


@click.command()
@scenario_argument
@click.option("--stay", is_flag=True, help="When a run ends, wait for the next.")
@broker_options()
@health_option
def world(
    path: Path, stay: bool, broker: "Broker", network: str | None, health_file: Path | None
) -> None:
    """Be the scenario's [world], which holds the plants of all agents."""
    from h2sync.agents.serving import serve
    from h2sync.api.prepare import local_world
    from h2sync.common.errors import ScenarioError
    from h2sync.wire.messages.topics import Topics
    from h2sync.wire.messages.world import WORLD
    from h2sync.wire.transport.runner import run_main

    scenario = load_scenario(path, network, {})
    if (own := local_world(scenario)) is None:
        raise ScenarioError(f"{path} has no [world]: its agents run their plants themselves")
    topics = Topics(scenario.name)
    run_main(serve({WORLD: own}, broker, topics, stay=stay, health_file=health_file), fast=True)
