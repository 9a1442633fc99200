"""Has a release write its fixtures: `cd tests; python -m promises.write_fixtures COMMIT`.

A failing promise test is never a reason to run this. It serves to add a release or a fixture.
After the commit it takes the names of the `WRITERS` to run, by default all.
"""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from helpers.support import H2SYNC, Command, Mosquitto, eventually, listener

from . import keys, outcomes, surface
from .release import RELEASES, unpack


def save(release, name, table):
    """Write JSON with one line for each key."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
    path = release.fixtures / f"{name}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_surface(release, folder):
    save(release, "names", surface.names())
    save(release, "flags", surface.flags())


def write_scenarios(release, folder):
    found = {name: outcomes.outcome(release.scenario(name), folder) for name in release.scenarios}
    for outcome in found.values():
        # These differ from run to run, or may be worded anew.
        for key in ("run", "rounds_per_second", "caveats", "warnings"):
            del outcome["result"][key]
    save(release, "scenarios", found)


def write_keys(release, folder):
    """Keep what several runs have in common, since some keys come only with a late sample."""

    async def observe(network):
        with Mosquitto(folder) as broker:
            return await keys.observe(network, broker, folder)

    async def thrice(network):
        return await asyncio.gather(*(observe(network) for _ in range(3)))

    for network in release.networks:
        first, *others = asyncio.run(thrice(network))
        common = {
            source: {
                path: kind for path, kind in shape.items() if all(path in o[source] for o in others)
            }
            for source, shape in sorted(first.items())
        }
        save(release, f"keys/{network}", common)


def write_recordings(release, folder):
    from h2sync.api import replay, simulate

    asyncio.run(_record(keys.NETWORKS[release.networks[-1]], release.fixtures / "recording.mcap"))
    for name in release.simulated:
        simulate(release.scenario(name), out=release.fixtures / f"{name}.mcap", force=True)
    for path in release.fixtures.glob("*.mcap"):
        checked = {"checked": replay(path).checked} if path.stem in release.simulated else {}
        (exports := folder / path.stem).mkdir()
        save(release, path.stem, outcomes.contents(path, exports) | checked)


async def _record(scenario, path):
    from h2sync.api import Network

    first, second = (scenario(size, step=0.2, delay=1) for size in (3, 4))
    async with Network(first, out=path, force=True) as network:
        await network.disturb("2", [0.2, 0, 0.1], kind="noise")
        await network.until(lambda progress: progress.step > 2)
        os.kill(network.pids["3"], signal.SIGSTOP)
        await asyncio.sleep(1)
        os.kill(network.pids["3"], signal.SIGCONT)
        steered = await network.steer([0.1])
        if "reference" in first:
            await network.until(lambda progress: progress.step > steered)
            await network.goto({"speed": 1}, within=1)
            second["agents"] = {"2": {"offset": [-1, 0]}}
        switch = await network.apply(second)
        await network.until(lambda progress: progress.step > switch)
        assert (await network.stop()).missed


def write_states(release, folder):
    """Keep each folder as `kill -9` left it, and the step at which the release goes on from it."""
    steps = {}
    for name in release.interrupted:
        state, kept = folder / name, release.fixtures / "state" / name
        with Mosquitto(folder) as broker:
            asyncio.run(_interrupt(release, name, state, broker))
        shutil.rmtree(kept, ignore_errors=True)
        shutil.copytree(state, kept)
        command = [*H2SYNC, "run", release.scenario(name), "--state", state, "--json"]
        result = json.loads(subprocess.check_output([*command, "--processes", "1"]))
        assert 0 < result["resumed_at"] < result["steps"]
        steps[name] = {key: result[key] for key in ("run", "resumed_at")}
    save(release, "state", steps)


async def _interrupt(release, name, state, broker):
    scenario, variables = release.scenario(name), {"H2SYNC_BROKER": broker.url}
    ids = release.stored("scenarios")[name]["result"]["x"]
    own = ["--plant", scenario, "--controller", scenario]
    own *= "controller =" in scenario.read_text("utf-8")
    async with listener(broker.port, "h2sync/+/coordinator") as client:
        agents = Command(["agent", *ids, *own], state.with_name("agents"), variables)
        coordinator = Command(["coordinator", scenario, "--state", state], state, variables)
        try:
            await eventually(
                lambda: any(json.loads(m.payload).get("stable", 0) > 400 for m in client.heard),
                why=lambda: agents.stderr + coordinator.stderr,
            )
            # The agents stand still while the coordinator writes their checkpoints to its disk.
            agents.process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(1.5)
        finally:
            coordinator.kill()
            agents.kill()


def write_deployment(release, folder):
    """Keep the files that hold no secret, and only the names of the others."""
    lab, kept = folder / "lab", release.fixtures / "deployment"
    options = "--host", "lab.example", "--port", "8884", "--remote", "Bern", "--device", "Zürich"
    scenario = release.scenario("signals")
    subprocess.run([*H2SYNC, "deploy", scenario, "--out", lab, *options], check=True)
    names = sorted(path.relative_to(lab).as_posix() for path in lab.rglob("*") if path.is_file())
    for name in _NO_SECRETS:
        (kept / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(lab / name, kept / name)
    save(release, "deployment", {"files": names})


_NO_SECRETS = [
    *("deployment.json", "docker-compose.yml", "image/Dockerfile"),
    *("broker/acl", "broker/mosquitto.conf", "members/coordinator/scenario.json"),
]
WRITERS = {
    "surface": write_surface,
    "scenarios": write_scenarios,
    "keys": write_keys,
    "recordings": write_recordings,
    "states": write_states,
    "deployment": write_deployment,
}


def main(commit, *chosen):
    release = {each.commit: each for each in RELEASES}[commit]
    if folder := os.environ.get("RELEASE_FOLDER"):
        import h2sync.api

        assert Path(h2sync.api.__file__).is_relative_to(folder)
        for name in chosen or WRITERS:
            WRITERS[name](release, Path(tempfile.mkdtemp(dir=folder)))
        return
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | unpack(Path(folder), release) | {"RELEASE_FOLDER": folder}
        command = [sys.executable, "-m", __spec__.name, commit, *chosen]
        subprocess.run(command, env=variables, check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
