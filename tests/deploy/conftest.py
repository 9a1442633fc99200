"""Generated deployments, and Docker with stand-ins for the official images."""

import contextlib
import hashlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from h2sync.wire.messages.running import Telemetry
from helpers.deployment import deployed, shell, site  # noqa: F401
from helpers.support import ROOT, eventually, free_port, program

SUITE = "bookworm"
PACKAGES = "python3-venv,mosquitto,mosquitto-clients"
# On some storage drivers, each step of a build looks at every file of the image.
UNUSED = ["./var", "./usr/share", "jedi/*", "tzdata/*", "gconv", "perl-base"]
UNUSED += [f"{package}/*tests" for package in ("scipy", "networkx", "matplotlib")]
# The containers cannot cache bytecode, and compiling every module takes longer than all the rest.
COMPILED = "aiohttp.web, aiomqtt, click, mcap.writer, msgspec, rich.progress, scipy.sparse.csgraph"
SETTINGS = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels"


def docker(*arguments):
    return shell("docker", *arguments)


def make_system(root):
    """Debian with Python and Mosquitto. Unpacking is enough for both, and far quicker."""
    options = "--download-only", "--variant=minbase", f"--include={PACKAGES}"
    shell(program("debootstrap"), *options, SUITE, root)
    for package in (root / "var/cache/apt/archives").glob("*.deb"):
        shell("dpkg-deb", "--extract", package, root)
    python = program("chroot"), root, "/usr/bin/python3", "-m"
    shell(*python, "compileall", "-q", "/usr/lib/python3.11")
    shell(*python, "venv", "/usr/local")


def fetch_packages(root, project):
    """What the images' `pip install` would fetch, so that no container needs the internet."""
    pip = sys.executable, "-m", "pip"
    options = "--python-version", "3.11", "--only-binary", ":all:", "-c", ROOT / "constraints.txt"
    shell(*pip, "download", *options, "-d", root / "wheels", *project["build-system"]["requires"])
    target = root / "usr/local/lib/python3.11/site-packages"
    dependencies = project["project"]["dependencies"]
    shell(*pip, "install", *options, "--no-compile", "--target", target, *dependencies)


@pytest.fixture(scope="session")
def stand_ins(tmp_path_factory):
    """The variables that replace both official images with one, which stays for the next run."""
    if subprocess.run([program("docker"), "info"], capture_output=True).returncode:
        pytest.skip("the Docker engine is not running")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    recipe = [SUITE, PACKAGES, UNUSED, COMPILED, SETTINGS, (ROOT / "constraints.txt").read_text()]
    recipe += [project["build-system"], project["project"]["dependencies"]]
    name = f"h2sync-stand-in:{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    if not docker("images", "--quiet", name):
        if os.geteuid():
            pytest.skip("debootstrap needs root")
        folder = tmp_path_factory.mktemp("stand-in")
        with ThreadPoolExecutor() as pool:
            fetched = pool.submit(fetch_packages, folder / "packages", project)
            make_system(folder / "system")
            fetched.result()
        shell("cp", "--archive", "--link", "--force", "packages/.", "system", cwd=folder)
        shell("chroot", folder / "system", "/usr/local/bin/python", "-Ec", f"import {COMPILED}")
        unused = [f"--exclude={pattern}" for pattern in UNUSED]
        shell("tar", "-cf", "all.tar", *unused, "-C", "system", ".", cwd=folder)
        docker("import", "--change", SETTINGS, folder / "all.tar", name)
        shutil.rmtree(folder)
    return {"PYTHON_IMAGE": name, "MOSQUITTO_IMAGE": name}


def compose_program(which):
    """The command of Compose "1.29", or of that of "today"."""
    if which == "1.29":
        if not shell(program("docker-compose"), "version", "--short").startswith("1."):
            pytest.skip("docker-compose 1.29 is not installed")
        return [program("docker-compose")]
    if path := os.environ.get("COMPOSE_TODAY"):
        return [path]
    if subprocess.run(["docker", "compose", "version"], capture_output=True).returncode:
        pytest.skip("install Compose 2 or later, as a plugin or at the path in COMPOSE_TODAY")
    return ["docker", "compose"]


class Stack:
    """The Compose file in `folder`, under a project name, an image name and ports of its own."""

    docker = staticmethod(docker)

    def __init__(self, folder, compose, variables):
        self.port, self.dashboard_port = free_port(), free_port()
        self.image = self._project = f"h2sync-test-{secrets.token_hex(4)}"
        self._folder = folder
        self._variables = variables | {
            "H2SYNC_IMAGE": self.image,
            "H2SYNC_PORT": str(self.port),
            "H2SYNC_DASHBOARD_PORT": str(self.dashboard_port),
        }
        self._program = compose_program(compose)

    def compose(self, *arguments, **variables):
        command = *self._program, "--project-name", self._project, *arguments
        return shell(*command, cwd=self._folder, env=os.environ | self._variables | variables)

    def containers(self):
        """What `docker inspect` says of each service's container."""
        label = f"label=com.docker.compose.project={self._project}"
        ids = docker("ps", "--all", "--quiet", "--filter", label).split()
        found = json.loads(docker("inspect", *ids)) if ids else []
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    async def healthy(self):
        """Wait until every container is healthy, and return them."""

        def check():
            found = self.containers()
            ended = [name for name, each in found.items() if each["State"]["Status"] == "exited"]
            assert not ended, self.compose("logs", *ended)
            states = {each["State"]["Health"]["Status"] for each in found.values()}
            return states == {"healthy"} and found

        return await eventually(check, 120)

    def down(self):
        self.compose("down", "--volumes", "--remove-orphans", "--timeout", "2")


@pytest.fixture(scope="session")
def stacks(stand_ins):
    """Makes a context manager for the stack in a folder, whose first `up` builds its image."""
    images = []

    @contextlib.contextmanager
    def make(folder, compose, **variables):
        stack = Stack(folder, compose, stand_ins | variables)
        images.append(stack.image)
        try:
            yield stack
        finally:
            stack.down()

    yield make
    # Until now, the layers of one image have served as the cache of the next.
    for image in images:
        subprocess.run(["docker", "rmi", image], capture_output=True)


@pytest.fixture
def disagreements():
    """Turns (topic, payload) of telemetry into the disagreement at each step that all reported."""

    def compute(messages, agents):
        states = {}
        for topic, payload in messages:
            telemetry = Telemetry.decode(payload)
            for step, x in enumerate(telemetry.signals()["x"], telemetry.step):
                states.setdefault(step, {})[str(topic)] = x
        whole = {k: np.array(list(x.values())) for k, x in states.items() if len(x) == agents}
        return {step: np.abs(x - x.mean(axis=0)).max() for step, x in sorted(whole.items())}

    return compute
