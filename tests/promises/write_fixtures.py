"""Has the released code write the fixtures: `cd tests; python -m promises.write_fixtures`.

A failing promise test is never a reason to run this. It serves to add a fixture, and takes
the names of those to write.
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

from support import H2SYNC, Mosquitto

from . import keys, outcomes, release, surface


def save(name, table):
    """Write JSON with one line for each key."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
    (release.FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_surface(folder):
    save("names", surface.names())
    save("flags", surface.flags())


def write_scenarios(folder):
    save("scenarios", {path.stem: outcomes.outcome(path, folder) for path in outcomes.SCENARIOS})


def write_keys(folder):
    """Keep what several runs have in common, since some keys come only with a late sample."""
    with Mosquitto(folder) as broker:
        first, *others = (asyncio.run(keys.observe(broker, folder)) for _ in range(3))
    common = {
        source: {
            path: kind for path, kind in shape.items() if all(path in o[source] for o in others)
        }
        for source, shape in sorted(first.items())
    }
    save("keys", common)


def write_recording(folder):
    path = release.FIXTURES / "recording.mcap"
    asyncio.run(_record(path))
    save("recording", outcomes.contents(path, folder))


async def _record(path):
    from h2sync.api import Network

    async with Network(keys.carts(3, step=0.2, delay=1), out=path, force=True) as network:
        await network.disturb("2", [0.2, 0, 0.1], kind="noise")
        await network.until(lambda progress: progress.step > 2)
        os.kill(network.pids["3"], signal.SIGSTOP)
        await asyncio.sleep(1)
        os.kill(network.pids["3"], signal.SIGCONT)
        await network.steer([0.1])
        switch = await network.apply(keys.carts(4, step=0.2, delay=1))
        await network.until(lambda progress: progress.step > switch)
        assert (await network.stop()).missed


def write_deployment(folder):
    """Keep the files that hold no secret, and only the names of the others."""
    lab, kept = folder / "lab", release.FIXTURES / "deployment"
    options = "--host", "lab.example", "--port", "8884", "--remote", "Bern", "--device", "Zürich"
    scenario = release.FIXTURES / "scenarios" / "signals.toml"
    subprocess.run([*H2SYNC, "deploy", scenario, "--out", lab, *options], check=True)
    names = sorted(path.relative_to(lab).as_posix() for path in lab.rglob("*") if path.is_file())
    for name in _NO_SECRETS:
        (kept / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(lab / name, kept / name)
    save("deployment", {"files": names})


_NO_SECRETS = [
    *("deployment.json", "docker-compose.yml", "image/Dockerfile"),
    *("broker/acl", "broker/mosquitto.conf", "members/coordinator/scenario.json"),
]
WRITERS = {
    "surface": write_surface,
    "scenarios": write_scenarios,
    "keys": write_keys,
    "recording": write_recording,
    "deployment": write_deployment,
}


def main(chosen):
    if folder := os.environ.get("RELEASE_FOLDER"):
        import h2sync.api

        assert Path(h2sync.api.__file__).is_relative_to(folder)
        for name in chosen or WRITERS:
            WRITERS[name](Path(tempfile.mkdtemp(dir=folder)))
        return
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | release.unpack(Path(folder)) | {"RELEASE_FOLDER": folder}
        subprocess.run([sys.executable, "-m", __spec__.name, *chosen], env=variables, check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
