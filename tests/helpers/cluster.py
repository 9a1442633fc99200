"""NATS servers and Mosquitto bridges on loopback, configured as the manual says."""

import contextlib
import re
import subprocess
import time

from helpers.support import DEADLINE, ROOT, Mosquitto, free_port, program, wait_for_port


def manual_block(language):
    page = (ROOT / "docs" / "cluster.md").read_text()
    return re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1]


def bridged(folder, hub):
    """A second Mosquitto, with the manual's bridge to `hub`."""
    bridge = manual_block("ini").replace("hub.local:1883", f"127.0.0.1:{hub.port}")
    return Mosquitto(folder, f"allow_anonymous true\n{bridge}")


class Nats:
    """One server, inside `with`. By default it stands alone."""

    def __init__(self, folder, port=None, settings=None):
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.log = folder / f"nats-{self.port}.log"
        self._file = self.log.with_suffix(".conf")
        self._file.write_text(
            settings
            or f'server_name: test\nlisten: "127.0.0.1:-1"\njetstream {{store_dir: "{folder}"}}\n'
            f'mqtt {{listen: "127.0.0.1:{self.port}"}}\n'
        )

    def __enter__(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen([program("nats-server"), "-c", self._file], stderr=log)
        wait_for_port(self.port, self.process, self.log)
        return self

    def kill(self, *exception):
        self.process.kill()
        self.process.wait()

    __exit__ = kill


@contextlib.contextmanager
def cluster(folder):
    """Three nodes, once they have a leader. Only addresses and folders differ from the manual."""
    routes = [free_port() for _ in range(3)]
    with contextlib.ExitStack() as stack:
        nodes = []
        for number, route in enumerate(routes, 1):
            port, text = free_port(), manual_block("nats")
            for index, each in enumerate(routes, 1):
                text = text.replace(f"node{index}.local:6222", f"127.0.0.1:{each}")
            for written, here in {
                "server_name: node1": f"server_name: node{number}",
                "/var/lib/nats": str(folder / f"node{number}"),
                "127.0.0.1:4222": "127.0.0.1:-1",
                "0.0.0.0:6222": f"127.0.0.1:{route}",
                "0.0.0.0:1883": f"127.0.0.1:{port}",
            }.items():
                assert written in text
                text = text.replace(written, here)
            nodes.append(stack.enter_context(Nats(folder, port, text)))
        deadline = time.monotonic() + DEADLINE
        while not any("metadata leader" in node.log.read_text() for node in nodes):
            assert time.monotonic() < deadline, nodes[0].log.read_text()
            time.sleep(0.05)
        yield nodes


def reaching(nodes, first):
    """The options of a member that works on one node, and falls back on the others."""
    urls = [node.url for node in nodes[first:] + nodes[:first]]
    return ["--broker", urls[0], *(f"--fallback={url}" for url in urls[1:])]
