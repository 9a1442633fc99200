"""A generated deployment, and its broker and members as processes on loopback."""

import asyncio
import contextlib
import shlex
import signal
import ssl
import subprocess

import aiomqtt
import pytest

from h2sync import api
from helpers.support import H2SYNC, eventually, free_port, program, wait_for_port, write


def shell(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


class Deployed:
    """A folder that `h2sync deploy` writes, and what the command printed last."""

    def __init__(self, folder):
        self.folder, self.file = folder / "deployment", folder / "scenario.json"

    def write(self, scenario, *options):
        write(self.file, scenario)
        self.printed = shell(*H2SYNC, "deploy", self.file, "--out", self.folder, *options)
        return self

    def password(self, user):
        return (self.folder / "members" / user / "password").read_text().strip()

    def access(self, user):
        """The options that prove to be `user`."""
        home = self.folder / "members" / user
        return ["--username", user, "--password-file", home / "password", "--ca", home / "ca.crt"]

    def agent_commands(self):
        """The arguments of each `h2sync agent` line that was printed, by agent id."""
        lines = [line for line in self.printed.splitlines() if line.startswith("  h2sync agent ")]
        return {words[-1]: words[1:] for words in map(shlex.split, lines)}

    def contents(self):
        files = (path for path in self.folder.rglob("*") if path.is_file())
        return {path.relative_to(self.folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def deployed(tmp_path):
    return Deployed(tmp_path)


class Site:
    """The deployment's broker on loopback, and its members as processes."""

    def __init__(self, deployed, h2sync):
        self.port = free_port()
        self.url = f"mqtts://localhost:{self.port}"
        self.log = deployed.folder.with_name("mosquitto.log")
        self.broker = None
        self._deployed, self._h2sync = deployed, h2sync

    def start(self, scenario, *options):
        self._deployed.write(scenario, "--port", self.port, *options)
        home = self._deployed.folder / "broker"
        settings, listener = (home / "mosquitto.conf").read_text(), f"listener {self.port}"
        (home / "test.conf").write_text(settings.replace(listener, f"{listener} 127.0.0.1"))
        self.restart_broker()

    def restart_broker(self):
        if self.broker is not None:
            self.broker.kill()
            self.broker.wait()
        with self.log.open("wb") as log:
            command, home = (
                [program("mosquitto"), "-c", "test.conf"],
                self._deployed.folder / "broker",
            )
            self.broker = subprocess.Popen(command, cwd=home, stdout=log, stderr=log)
        wait_for_port(self.port, self.broker)

    async def reload(self):
        # It listens a moment before it can take the signal.
        await eventually(lambda: " running" in self.log.read_text())
        before = self.log.read_text().count("Reloading config")
        self.broker.send_signal(signal.SIGHUP)
        await eventually(lambda: self.log.read_text().count("Reloading config") > before)

    def agents(self, *names):
        """Run the very commands that `deploy` printed."""
        commands, members = self._deployed.agent_commands(), self._deployed.folder / "members"
        return [self._h2sync(*commands[name], cwd=members) for name in names or commands]

    def run(self, user, *arguments):
        return self._h2sync(*arguments, "--broker", self.url, *self._deployed.access(user))

    def coordinator(self):
        scenario = self._deployed.folder / "members/coordinator/scenario.json"
        return self.run("coordinator", "coordinator", scenario, "--json")

    def remote(self, user):
        access = {"username": user, "password": self._deployed.password(user)}
        ca = self._deployed.folder / "authority/ca.crt"
        return api.Remote("demo", api.Broker.from_url(self.url, ca=ca, **access))

    async def goes_on(self):
        """Wait until every agent has taken some more steps."""
        async with self.remote("monitor") as monitor:

            async def past(step):
                agents = (await monitor.status())["agents"].values()
                slowest = min((agent["step"] or 0 for agent in agents), default=0)
                return slowest > step and slowest

            reached = await eventually(lambda: past(0))
            await eventually(lambda: past(reached + 10))

    def client(self, user):
        tls = ssl.create_default_context(cafile=self._deployed.folder / "authority/ca.crt")
        tls.verify_flags |= ssl.VERIFY_X509_STRICT
        password = self._deployed.password(user)
        return aiomqtt.Client(
            "localhost", self.port, username=user, password=password, tls_context=tls
        )

    async def deliveries(self, users, topics, prefix="h2sync/demo/"):
        """Everyone publishes on every topic. Return (sender, topic, receiver) of what arrives."""
        async with contextlib.AsyncExitStack() as stack:
            clients = {user: await stack.enter_async_context(self.client(user)) for user in users}
            for client in clients.values():
                await client.subscribe("#")
            for user, client in clients.items():
                await asyncio.gather(*(client.publish(prefix + t, user, 1) for t in topics))
            found = set()
            for user, client in clients.items():
                # The answer comes after all that the broker has passed on.
                await client.unsubscribe("#")
                for _ in range(len(client.messages)):
                    message = await anext(client.messages)
                    topic = str(message.topic).removeprefix(prefix)
                    found.add((message.payload.decode(), topic, user))
            return found


@pytest.fixture
def site(deployed, h2sync):
    site = Site(deployed, h2sync)
    yield site
    if site.broker is not None:
        site.broker.kill()
        site.broker.wait()
