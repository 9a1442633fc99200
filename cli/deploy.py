"""`h2sync deploy`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from h2sync.common import shell

from .options import load_scenario, network_option, run_options, scenario_argument

if TYPE_CHECKING:
    from h2sync.deploy.deployment import Deployment
    from h2sync.scenario import Scenario


@click.command()
@scenario_argument
@click.option(
    "--out",
    metavar="DIR",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="A new folder, or a deployment to update.",
)
@click.option(
    "--host",
    "hosts",
    metavar="NAME",
    multiple=True,
    help="A name or address by which other machines reach the broker.",
)
@click.option("--port", type=click.IntRange(1024, 65535), help="The broker's port; 8883 at first.")
@click.option(
    "--remote", metavar="ID", multiple=True, help="Leave this agent, or all, out of Compose."
)
@click.option(
    "--device",
    "devices",
    metavar="ID",
    multiple=True,
    help="Add a credential for this agent's device.",
)
@click.option("--prune", is_flag=True, help="Revoke what only earlier scenarios needed.")
@network_option
@run_options
def deploy(
    path: Path, out: Path, network: str | None, overrides: dict[str, Any], **options: Any
) -> None:
    """Write a Compose file, certificates, passwords and an ACL for a scenario.

    Run it again after a change: it keeps all credentials. --host, --remote and --device may be
    repeated. They and --port are remembered until given again; an empty name clears a list.
    """
    from h2sync.api import design
    from h2sync.deploy.deployment import write_deployment

    scenario = load_scenario(path, network, overrides)
    design(scenario).require()
    deployment = write_deployment(scenario, out, **options)
    verb = "Wrote" if deployment.first else "Updated"
    click.echo(
        f"{verb} {click.format_filename(out)}: network {scenario.name!r}, "
        f"{len(scenario.agents)} agents, {scenario.run.clock}, {scenario.run.duration:g} s."
    )
    sections = [
        _starting(deployment, out, path, scenario.name, overrides)
        if deployment.first
        else _updating(deployment, out, path, options["prune"]),
        _agents(deployment, scenario, out, path),
        _world(deployment, scenario, out, path),
        _devices(deployment, out),
        _operating(deployment, scenario, out),
    ]
    for section in sections:
        if text := "\n".join(section):
            click.echo(f"\n{text}")


def _starting(
    deployment: "Deployment", out: Path, path: Path, network: str, overrides: dict[str, Any]
) -> Iterator[str]:
    local = len(deployment.remote) < len(deployment.agents)
    rest = ", the dashboard and this machine's agents" if local else " and the dashboard"
    yield f"Start the broker, the coordinator{rest}:"
    yield f"  (cd {_path(out)} && docker compose up --build -d)"
    yield "It goes on with an unfinished run, unless `docker compose down --volumes` came first."
    if not local:
        home = out / "members" / "coordinator"
        yield "Or without Docker, each in a terminal of its own:"
        yield f"  (cd {_path(out / 'broker')} && mosquitto -c mosquitto.conf)"
        words = ["--broker", f"mqtts://localhost:{deployment.broker.port}", f"--network={network}"]
        words += [f"--{key}={value}" for key, value in overrides.items() if value is not None]
        yield (
            f"  h2sync coordinator {_path(path)} {shell.join(words)} --username coordinator"
            f" --password-file {_path(home / 'password')} --ca {_path(home / 'ca.crt')}"
        )


def _updating(deployment: "Deployment", out: Path, path: Path, pruned: bool) -> Iterator[str]:
    if deployment.created:
        yield f"New passwords: {', '.join(deployment.created)}. All others are unchanged."
    reload = f"  (cd {_path(out)} && docker compose kill -s HUP broker)  # or SIGHUP to mosquitto"
    if pruned:
        yield from ("Reload the broker, so that the revoked rights end:", reload)
        return
    yield "To change the running network, reload the broker, start any new agents, and apply:"
    yield reload
    yield f"  (cd {_path(out)} && docker compose up -d)"
    yield f"  h2sync apply {_path(path)}"
    if deployment.kept:
        yield f"Rights that only an earlier scenario needs remain for {', '.join(deployment.kept)}."
        yield "After the apply, deploy again with --prune and reload the broker to revoke them."


def _agents(deployment: "Deployment", scenario: "Scenario", out: Path, path: Path) -> Iterator[str]:
    from h2sync.deploy.deployment import own_parts

    members, wheel = _path(out / "members"), _path(out / "image" / deployment.wheel)
    if deployment.remote:
        yield "These agents are not in the Compose file, and the run waits for them."
    else:
        yield "All agents are in the Compose file. --remote ID leaves one out, to run elsewhere."
    if not deployment.public:
        yield "Only this machine can reach the broker: --host NAME opens it to others."
    yield f"On an agent's machine, install {wheel} with pip,"
    yield f"copy the agent's own folder from {members}, and run beside that folder:"
    own = [agent for agent in deployment.remote if own_parts(scenario.agents[agent])]
    for agent in deployment.remote or deployment.agents:
        user = deployment.agents[agent]
        words = ["h2sync", "agent", "--broker", str(deployment.broker), "--network", scenario.name]
        words += ["--username", user, "--password-file", f"{user}/password"]
        words += ["--ca", f"{user}/ca.crt"]
        for part in own_parts(scenario.agents[agent]):
            words += [f"--{part}", click.format_filename(path.name)]
        yield "  " + shell.join([*words, *["--"] * agent.startswith("-"), agent])
    if own:
        yield "An agent with its own plant or controller also needs the scenario and its files."


def _world(deployment: "Deployment", scenario: "Scenario", out: Path, path: Path) -> Iterator[str]:
    if scenario.world is None:
        return
    if scenario.world.coupling is None:
        yield "The image lacks the world's code, so the run waits until it is started by hand:"
    else:
        yield "The world is in the Compose file. Without Docker, start it with:"
    home = out / "members" / "world"
    yield (
        f"  h2sync world {_path(path)} --broker {deployment.broker} "
        f"--network={shell.quote(scenario.name)} --username world "
        f"--password-file {_path(home / 'password')} --ca {_path(home / 'ca.crt')}"
    )


def _devices(deployment: "Deployment", out: Path) -> Iterator[str]:
    for agent, user in deployment.devices.items():
        yield (
            f"The device of agent {agent} connects to {deployment.broker} as {user}, with the "
            f"password and ca.crt in {_path(out / 'members' / user)}."
        )


def _operating(deployment: "Deployment", scenario: "Scenario", out: Path) -> Iterator[str]:
    home = out.absolute() / "members" / "operator"
    yield "For status, disturb, steer, goto, apply, stop and halt on this machine:"
    variables = {
        "BROKER": f"mqtts://localhost:{deployment.broker.port}",
        "NETWORK": scenario.name,
        "USERNAME": "operator",
        "PASSWORD_FILE": click.format_filename(home / "password"),
        "CA": click.format_filename(home / "ca.crt"),
    }
    for name, value in variables.items():
        yield "  " + shell.set_variable(f"H2SYNC_{name}", value)
    yield f"Compose's dashboard is on 127.0.0.1:8765. Its token: {_path(home / 'dashboard-token')}"


def _path(path: Path) -> str:
    text = click.format_filename(path)
    return shell.quote(f"./{text}" if text.startswith("-") else text)
