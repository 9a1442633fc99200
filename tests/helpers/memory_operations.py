"""The network in memory, with a disk for its coordinator and two brokers to choose from."""

from concurrent.futures import Future

from h2sync.coordinator.snapshot import Snapshot
from h2sync.wire.transport.election import Election
from helpers.memory_network import COORDINATOR, MemoryNetwork


class Disk:
    """A write takes a while. One that the power interrupts has happened wholly or not at all."""

    def __init__(self, net):
        self._net, self._content, self._writing = net, None, None

    def read(self):
        return self._content and Snapshot.decode(self._content)

    def write(self, snapshot):
        self._writing = job = snapshot and snapshot.encode(), Future()
        self._net.after(self._net.random.uniform(0, 0.1), self._finish, job)
        return job[1]

    def interrupt(self):
        if self._writing and self._net.random.random() < 0.5:
            self._content = self._writing[0]
        self._writing = None

    def _finish(self, job):
        if job is self._writing:
            self._content, self._writing = job[0], None
            job[1].set_result(None)


class NetworkWithFallback(MemoryNetwork):
    """Each process has the real `Election`, and is connected to the broker that it chooses."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.brokers = {0: {}, 1: {}}
        """The retained messages of each broker that runs."""

    @property
    def home(self):
        """The broker of the coordinator, which an operator would follow."""
        return getattr(self.nodes.get(COORDINATOR), "home", None)

    def kill_broker(self, broker=None):
        for each in [*self.brokers] if broker is None else [broker]:
            self.brokers.pop(each, None)
            for node in self.everyone:
                if node.home == each:
                    self._disconnect(node, will=False)

    def start_broker(self, broker=None):
        for each in (0, 1) if broker is None else [broker]:
            self.brokers.setdefault(each, {})

    def publish(self, topic, payload, retain=False, sender=None, broker=None):
        if broker is None:
            broker = self.home if sender is None else self.nodes[sender].home
        if broker in self.brokers:
            everyone, self.retained = self.everyone, self.brokers[broker]
            self.everyone = [node for node in everyone if node.home == broker]
            super().publish(topic, payload, retain, sender)
            self.everyone = everyone

    def _connect(self, node):
        if not hasattr(node, "election"):
            token = f"{self.random.getrandbits(64):x}"
            node.election, node.home, node.reached = Election(2, token, self.now), None, {}
            self.after(0, self._choose, node)
        elif node.home in self.brokers:
            self.retained = self.brokers[node.home]
            super()._connect(node)

    def _disconnect(self, node, will):
        connected = node.session is not None
        super()._disconnect(node, will=False)
        if connected and will:
            self.publish(*node.machine.will, broker=node.home)

    def _choose(self, node):
        if not node.alive:
            return
        election = node.election
        for broker in (0, 1):
            there = broker in self.brokers and not node.cut
            # Each process finds out in its own time.
            if there != node.reached.get(broker) and self.random.random() < 0.7:
                node.reached[broker] = there
                (election.reached if there else election.lost)(broker, self.now)
        election.tick(self.now)
        for broker, payload in election.outbox:
            if broker in self.brokers and not node.cut:
                self.after(self.latency, self._deliver, broker, payload)
        election.outbox.clear()
        if election.home != node.home:
            self._disconnect(node, will=False)
            node.home = election.home
        self._connect(node)
        self.after(election.wake - self.now, self._choose, node)

    def _deliver(self, broker, payload):
        for node in self.everyone:
            if node.reached.get(broker) and not node.cut:
                node.election.receive(broker, payload, self.now)
