"""The baselines: six processes on a ring in lockstep, with no control law.

Each member sends two numbers to both neighbours, and waits for theirs. Run as a script, this file
is one member: `rings.py KIND INDEX PORT ROUNDS`.
"""

import asyncio
import contextlib
import logging
import queue
import shutil
import socket
import statistics
import struct
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

SIZE = 6
WARM_UP = 200


def neighbours(index):
    return (index - 1) % SIZE, (index + 1) % SIZE


def wait_for_the_others():
    print("ready", flush=True)
    sys.stdin.readline()


def bare(index, port, rounds):
    """A blocking socket that speaks just enough MQTT: the limit for Python on this broker."""

    def text(value):
        return struct.pack("!H", len(value)) + value.encode()

    def frame(kind, body):
        return bytes([kind, len(body)]) + body

    link = socket.create_connection(("127.0.0.1", port))
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    link.sendall(frame(0x10, text("MQTT") + b"\x04\x02\x00\x00" + text(f"bare{index}")))
    link.recv(4, socket.MSG_WAITALL)
    filters = b"".join(text(f"ring/{other}") + b"\x00" for other in neighbours(index))
    link.sendall(frame(0x82, b"\x00\x01" + filters))
    link.recv(6, socket.MSG_WAITALL)
    wait_for_the_others()
    body = struct.Struct("<q2d")
    head = frame(0x30, text(f"ring/{index}") + bytes(body.size))[: -body.size]
    size, data, arrived = len(head) + body.size, b"", [0, 0]
    for step in range(WARM_UP + rounds):
        if step == WARM_UP:
            began = time.perf_counter()
        link.send(head + body.pack(step, 0.1, 0.2))
        while arrived[step & 1] < 2:
            data += link.recv(4096)
            while len(data) >= size:
                arrived[data[len(head)] & 1] += 1
                data = data[size:]
        arrived[step & 1] = 0
    return time.perf_counter() - began


def mango(index, port, rounds):
    """mango-agents over MQTT: one publication per step, QoS 0, and Nagle's algorithm off."""
    import mango

    class Member(mango.Agent):
        def __init__(self):
            super().__init__()
            self.step, self.arrived, self.done = None, Counter(), asyncio.Event()

        def begin(self, step):
            self.step = step
            if step == WARM_UP:
                self.began = time.perf_counter()
            if step == WARM_UP + rounds:
                return self.done.set()
            address = mango.AgentAddress(f"ring/{index}", None)
            # Quicker than schedule_instant_message, which goes through mango's scheduler.
            self.sending = asyncio.create_task(self.send_message([step, 0.1, 0.2], address))
            return None

        def handle_message(self, content, meta):
            self.arrived[content[0]] += 1
            while self.arrived[self.step] == 2:
                del self.arrived[self.step]
                self.begin(self.step + 1)

    async def main():
        container = mango.create_mqtt_container(("127.0.0.1", port, 60), f"mango{index}")
        member = container.register(Member())
        async with mango.activate(container):
            container.mqtt_client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for other in neighbours(index):
                await container.subscribe_for_agent(aid=member.aid, topic=f"ring/{other}", qos=0)
            await asyncio.to_thread(wait_for_the_others)
            member.begin(0)
            await member.done.wait()
            elapsed = time.perf_counter() - member.began
            await asyncio.sleep(0.2)
        return elapsed

    return asyncio.run(main())


def agentlib(index, port, rounds):
    """AgentLib's MQTT communicator: one shared variable per step, QoS 0, Nagle's algorithm off."""
    from agentlib import Agent, AgentVariable, Environment

    communicator = {
        "module_id": "link",
        "type": "mqtt",
        "url": f"mqtt://127.0.0.1:{port}",
        "client_id": f"agentlib{index}",
        "subscriptions": [f"member{other}" for other in neighbours(index)],
    }
    logging.disable(logging.ERROR)
    # Of its ways to pass variables to callbacks, the direct one needs no further thread.
    config = {"id": f"member{index}", "use_direct_callback_databroker": True}
    agent = Agent(config=config | {"modules": [communicator]}, env=Environment())
    link = agent.get_module("link")._mqttc.socket()
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    heard, arrived = queue.SimpleQueue(), Counter()
    for other in neighbours(index):
        agent.data_broker.register_callback(
            lambda variable: heard.put(variable.value[0]), alias=f"sample{other}"
        )
    wait_for_the_others()
    sample = AgentVariable(name=f"sample{index}", shared=True)
    for step in range(WARM_UP + rounds):
        if step == WARM_UP:
            began = time.perf_counter()
        agent.data_broker.send_variable(sample.copy(update={"value": [step, 0.1, 0.2]}))
        while arrived[step] < 2:
            arrived[heard.get(timeout=30)] += 1
        del arrived[step]
    elapsed = time.perf_counter() - began
    time.sleep(0.2)
    return elapsed


def helics(index, port, rounds):
    """HELICS value federates on its default ZeroMQ core, with a fixed period."""
    import helics as h

    if index == 0:
        broker = h.helicsCreateBroker("zmq", "", f"-f {SIZE} --port={port} --loglevel=error")
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    h.helicsFederateInfoSetCoreInitString(info, f"-f 1 --brokerport={port} --loglevel=error")
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = h.helicsCreateValueFederate(f"member{index}", info)
    output = h.helicsFederateRegisterGlobalTypePublication(federate, f"ring/{index}", "vector", "")
    inputs = [
        h.helicsFederateRegisterSubscription(federate, f"ring/{other}", "")
        for other in neighbours(index)
    ]
    wait_for_the_others()
    h.helicsFederateEnterExecutingMode(federate)
    for step in range(WARM_UP + rounds):
        if step == WARM_UP:
            began = time.perf_counter()
        h.helicsPublicationPublishVector(output, [step, 0.2])
        h.helicsFederateRequestTime(federate, step + 1)
        assert [h.helicsInputGetVector(each)[0] for each in inputs] == [step, step]
    elapsed = time.perf_counter() - began
    h.helicsFederateDisconnect(federate)
    if index == 0:
        h.helicsBrokerWaitForDisconnect(broker, 5000)
    return elapsed


def free_ports(count):
    """The first of a free block. HELICS counts up from its port, so ephemeral ones would clash."""
    for first in range(24_000, 32_000, count):
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first
    raise RuntimeError(f"no {count} ports in a row are free")


def compile_c(folder):
    """The program that ring.c makes, or None where there is no compiler."""
    if (compiler := shutil.which("cc")) is None:
        return None
    program = Path(folder, "ring")
    subprocess.run([compiler, "-O2", "-o", program, Path(__file__).with_name("ring.c")], check=True)
    return program


def rate(kind, port, rounds):
    """Rounds per second of one whole ring. `kind` names a function here, or is a program."""
    start = [kind] if isinstance(kind, Path) else [sys.executable, __file__, kind]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    members = [
        subprocess.Popen([*start, str(index), str(port), str(rounds)], **pipes)
        for index in range(SIZE)
    ]
    try:
        for member in members:
            if (line := member.stdout.readline()) != "ready\n":
                raise RuntimeError(f"a {kind} member did not start: {line}")
        for member in members:
            print(file=member.stdin, flush=True)
        return rounds / statistics.median(
            float(member.communicate(timeout=120)[0]) for member in members
        )
    finally:
        for member in members:
            member.kill()
            member.wait()


if __name__ == "__main__":
    kinds = {each.__name__: each for each in (bare, mango, agentlib, helics)}
    print(kinds[sys.argv[1]](*map(int, sys.argv[2:])))
