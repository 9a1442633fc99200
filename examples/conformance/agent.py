"""A lockstep agent written from docs/protocol.md alone. It imports nothing from h2sync.

    python agent.py ID [HOST [PORT [NETWORK]]]

It takes the plan's disturbances, limits, offsets and revisions. Of the optional features it has
one-way links and steering of its own, so it can lead or follow, and laws with their goals. It
refuses live disturbances, has no realtime clock, and cannot be restarted, all of which the protocol
allows it to say.
"""

import hashlib
import json
import math
import secrets
import socket
import sys
import time

import msgpack
import numpy as np
import paho.mqtt.client as mqtt

FEATURES = ["one-way", "own-steering", "law", "goal", "signed"]


def normal(seed, agent, number, channel, k):
    digest = hashlib.sha256(f"{seed}/{agent}/{number}/{channel}".encode()).digest()

    def uniform(i):
        z = (int.from_bytes(digest[:8], "big") + i * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ (z >> 27)) * 0x94D049BB133111EB % 2**64
        return (((z ^ (z >> 31)) >> 11) + 1) / 2**53

    return math.sqrt(-2 * math.log(uniform(2 * k + 1))) * math.cos(2 * math.pi * uniform(2 * k + 2))


class Control:
    """The section "The step"."""

    def __init__(self, name, plan):
        self.name, self.run, self.member = name, plan["run"], plan["member"]
        self.revisions = {revision["number"]: revision for revision in plan["revisions"]}
        self.k = self.used = plan["revisions"][0]["step"]
        self.x = np.array(self.member["x0"])
        self.w = {self.k: np.zeros(len(self.x))}
        self.y = np.array(self.run["C1"]) @ self.x
        self.own, self.heard, self.last = {}, {}, None

    def revision(self, k=math.inf):
        return self.revisions[max(n for n, each in self.revisions.items() if each["step"] <= k)]

    def end(self):
        ends = [each["step"] for each in self.revisions.values() if each["action"] != "run"]
        return min([*ends, self.run["steps"] or math.inf])

    def disturbance(self, k, q):
        h, d = self.run["step"], np.zeros(q)
        tables = self.member["disturbances"]
        starts = [(math.floor(each.get("at", 0) / h + 0.5), n) for n, each in enumerate(tables)]
        clears = [at for at in starts if tables[at[1]]["kind"] == "clear" and at[0] <= k]
        for (first, number), table in zip(starts, tables, strict=True):
            steps = max(1, (table.get("duration", 1e30) / h + 0.5) // 1)
            if not first <= k < first + steps or any(at >= (first, number) for at in clears):
                continue
            draws = [normal(self.run["seed"], self.name, number, i, k) for i in range(q)]
            factors = {
                "impulse": (k == first) / h,
                "step": 1,
                "sine": math.sin(2 * math.pi * table.get("frequency", 0) * (k - first) * h),
                "noise": np.array(draws) / math.sqrt(h),
            }
            d += factors[table["kind"]] * np.array(table["value"])
        return d

    def measure(self):
        """Begin step k, and return its s."""
        revision, C1 = self.revision(self.k), np.array(self.run["C1"])
        self.d = self.disturbance(self.k, len(revision["E"][0]))
        self.y = C1 @ self.x + revision["D1"] @ self.d
        return self.y - C1 @ self.member["offset"]

    def move(self, k, u):
        """Apply u with the steering and within the limits, and return what was applied."""
        revision = self.revision(k)
        Phi, S, B, C1 = (np.array(self.run[key]) for key in ("Phi", "S", "B", "C1"))
        for steering in (revision["steering"], revision.get("own_steering", {}).get(self.name, [])):
            u = u + [0, *(value for first, value in steering if first <= k)][-1]
        for key, clip in (("u_min", np.fmax), ("u_max", np.fmin)):
            u = clip(u, np.array(self.member[key], dtype=float))
        x = self.x - self.member["offset"]
        self.last = {"x": x.tolist(), "y": (C1 @ x).tolist(), "u": u.tolist()}
        self.x = Phi @ self.x + S @ (B @ u + revision["E"] @ self.d)
        return u

    def act(self):
        k, s = self.k, self.measure()
        u = self.move(k, self.revision(k)["F"] @ self.w.get(k - self.run["delay"], 0 * self.x))
        self.own[k], self.k = np.concatenate([s, u]).astype("<f8"), k + 1
        return self.own[k]

    def state(self):
        return self.w[self.used]

    def sums(self):
        """Σ a_j (s − s_j) and Σ a_j s_j over whole samples, for the oldest step that has none."""
        own, pulls = self.own[self.used], self.revision(self.used)["neighbours"]
        theirs = [(a, self.heard.pop((j, self.used))[: len(own)]) for j, a in pulls]
        self.used += 1
        diff = sum((a * (own - sample) for a, sample in theirs), 0 * own)
        return diff, sum((a * sample for a, sample in theirs), 0 * own)

    def lacking(self):
        if self.used == self.k:
            return []
        names = [name for name, _ in self.revision(self.used)["neighbours"]]
        return [name for name in names if (name, self.used) not in self.heard]

    def observe(self):
        k, revision = self.used, self.revision(self.used)
        Phi, S, B, C1 = (np.array(self.run[key]) for key in ("Phi", "S", "B", "C1"))
        s, u = np.split(self.sums()[0], [len(C1)])
        self.w[k + 1] = Phi @ self.w[k] + S @ (B @ u + revision["G"] @ (s - C1 @ self.w[k]))
        self.w.pop(k - self.run["delay"] - 1, None)


class LawControl(Control):
    """The section "Laws". A step stays open until the sums that it takes are there."""

    def __init__(self, name, plan):
        super().__init__(name, plan)
        self.first, self.m = self.k, len(self.run["B"][0])
        self.v, self.stored = np.array(self.revision()["law"]["initial"]), {}

    def state(self):
        return self.v

    def act(self):
        k, revision = self.k, self.revision(self.k)
        law, x = revision["law"], self.x - self.member["offset"]
        self.s, self.u = self.measure(), np.zeros(self.m)
        sizes = [size for _, size in law["states"]]
        states = dict(zip(dict(law["states"]), np.split(self.v, np.cumsum(sizes)), strict=False))
        shared = np.concatenate([[], *(states[name] for name in law["shared"])])
        nothing = np.zeros(len(self.s) + self.m + len(shared))
        if not law["same_step"]:
            self.u = self.move(k, law["input"] @ self.signals(k, nothing, nothing))
        if law.get("offered") and not revision["neighbours"]:
            shared = law["offered"] @ np.concatenate([x, self.s, self.u])
        self.own[k], self.k = np.concatenate([self.s, self.u, shared]).astype("<f8"), k + 1
        if k - self.run["delay"] < self.first:
            self.close(k, nothing, nothing)
        return self.own[k]

    def observe(self):
        k = self.used + self.run["delay"]
        diff, heard = self.sums()
        if k < self.k:
            self.close(k, diff, heard)

    def signals(self, k, diff, heard):
        """z(k). Nothing is lost here, so `sensed` is `diff`."""
        law, p = self.revision(k)["law"], len(self.s)
        if law["same_step"]:
            diff, heard = (np.delete(each, slice(p, p + self.m)) for each in (diff, heard))
        lags = enumerate(law.get("lags", []))
        past = [self.stored[k - lag][i] if k - lag in self.stored else 0 for i, lag in lags]
        return np.concatenate([self.s, self.u, self.v, diff, heard, diff, past])

    def close(self, k, diff, heard):
        law = self.revision(k)["law"]
        if law["same_step"]:
            self.u = self.move(k, law["input"] @ self.signals(k, diff, heard))
        z = self.signals(k, diff, heard)
        self.v, self.stored[k] = (
            np.reshape(law.get(key, []), (-1, len(z))) @ z for key in ("next", "stored")
        )
        self.stored.pop(k - max(law.get("lags", [0])), None)


class Agent:
    """The section "An agent's life"."""

    def __init__(self, name, network):
        self.name, self.root = name, f"h2sync/{network}/"
        self.instance = secrets.token_hex(8)
        self.coordinator, self.beacon_at, self.serial = None, -math.inf, 0
        self.control = self.proposal = self.proposed_listeners = self.start = self.exit = None
        self.stable = self.statuses = self.checkpoints = self.saved = 0
        self.final, self.spoke = False, set()
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_connect, self.client.on_message = self.on_connect, self.on_message
        self.offline = json.dumps({"v": 1, "instance": self.instance, "phase": "offline"})
        self.client.will_set(f"{self.root}status/{name}", self.offline)

    def send(self, kind, encode, retain=False, **fields):
        self.client.publish(f"{self.root}{kind}/{self.name}", encode({"v": 1, **fields}), 0, retain)

    def sample(self, **fields):
        self.send("sample", msgpack.packb, run=self.control.run["id"], **fields)

    def on_connect(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        own = [f"{kind}/{self.name}" for kind in ("plan", "ack", "disturb")]
        client.subscribe([(self.root + topic, 0) for topic in ("coordinator", "disturb/all", *own)])

    def on_message(self, client, _, message):
        kind, _, sender = message.topic.removeprefix(self.root).partition("/")
        decode = msgpack.unpackb if kind in ("plan", "sample", "call") else json.loads
        try:
            if not message.retain:
                getattr(self, f"on_{kind}")(decode(message.payload), sender)
        except (ValueError, KeyError, TypeError):
            return
        self.advance()

    def on_coordinator(self, beacon, _):
        if beacon["instance"] != self.coordinator:
            if time.monotonic() < self.beacon_at + 3 or beacon["phase"] == "offline":
                return
            self.coordinator, self.serial, self.saved = beacon["instance"], 0, 0
        self.beacon_at = -math.inf if beacon["phase"] == "offline" else time.monotonic()
        if self.control and beacon["run"] == self.control.run["id"]:
            self.stable = max(self.stable, beacon["stable"])
            if beacon["phase"] == "running":
                self.start = beacon["start"]
            self.exit = {"done": 0, "failed": beacon["reason"]}.get(beacon["phase"])

    def on_plan(self, plan, _):
        if (plan["instance"], plan["coordinator"]) != (self.instance, self.coordinator):
            return
        if plan["run"]["clock"] != "lockstep" or not plan["revisions"]:
            self.exit = "this agent only takes part in lockstep runs, from their start"
        elif not set(plan.get("needs", [])) <= set(FEATURES):
            self.exit = f"this agent lacks one of {plan['needs']}"
        elif plan["serial"] > self.serial:
            self.proposed_listeners = plan.get("proposed_listeners")
            self.serial, self.proposal = plan["serial"], plan["proposal"]
            if self.control is None or self.control.run["id"] != plan["run"]["id"]:
                kind = LawControl if "law" in plan["revisions"][0] else Control
                self.control = kind(self.name, plan)
                self.start, self.stable, self.final, self.spoke = None, 0, False, set()
            self.control.revisions |= {each["number"]: each for each in plan["revisions"]}
            for topic in self.peers():
                self.client.subscribe(self.root + topic)
            self.checkpoint()

    def on_ack(self, ack, _):
        if ack["instance"] == self.instance and ack["saved"]:
            self.saved = max(self.saved, ack["saved"][1])

    def on_disturb(self, request, _):
        token = request.get("id") if isinstance(request, dict) else None
        self.send("event", json.dumps, accepted=False, reason="not supported", id=token)

    def on_call(self, message, caller):
        if message["run"] == self.control.run["id"]:
            self.spoke.add(f"call/{caller}")
            self.answer(message)

    def on_sample(self, message, sender):
        control = self.control
        width = message.get("size") or len(control.run["C1"]) + len(control.run["B"][0])
        rows = np.frombuffer(message.get("data", b""), "<f8").reshape(-1, width)
        if message["run"] != control.run["id"] or not np.isfinite(rows).all():
            return
        self.spoke.add(f"sample/{sender}")
        for k, row in enumerate(rows, message.get("step", 0)):
            if control.used <= k <= control.used + control.run["window"]:
                control.heard[sender, k] = row
        self.answer(message)

    def answer(self, message):
        control = self.control
        if (first := (message.get("need") or {}).get(self.name)) in control.own:
            steps = range(first, min(control.k, first + 8192 // len(control.own[first])))
            data = b"".join(control.own[k].tobytes() for k in steps)
            self.sample(step=first, data=data, size=len(control.own[first]))

    def links(self):
        """Whom we hear and who hears us: in each revision, and then as proposed."""
        for _, revision in sorted(self.control.revisions.items()):
            senders = {name for name, _ in revision["neighbours"]}
            given = revision.get("listeners")
            listeners = senders if given is None else {name for name, _ in given}
            yield senders, listeners
        if self.proposal is not None:
            added = self.proposal if self.proposed_listeners is None else self.proposed_listeners
            yield senders | set(self.proposal), listeners | set(added)

    def peers(self):
        samples = {f"sample/{name}" for senders, _ in self.links() for name in senders}
        return samples | {f"call/{name}" for ins, outs in self.links() for name in outs - ins}

    def advance(self):
        control = self.control
        while self.start is not None and not self.final and self.exit is None:
            run, ended = control.run, control.k >= control.end()
            if control.k - control.used > (0 if ended else run["delay"]):
                if control.lacking():
                    return
                control.observe()
            elif ended:
                self.final, control.y = True, run["C1"] @ control.x
                self.checkpoint()
            elif self.proposal is not None or control.k >= self.stable + run["window"]:
                return
            elif np.linalg.norm(row := control.act()) < run["limit"]:
                self.sample(step=control.k - 1, data=row.tobytes(), size=len(row))
                if control.k % run["checkpoint_every"] == 0:
                    self.checkpoint()
            else:
                self.exit = "y or u passed the limit"
                self.status(phase="failed", diverged=True, reason=self.exit)

    def checkpoint(self):
        control = self.control
        control.own = {k: row for k, row in control.own.items() if k >= self.stable}
        self.checkpoints += 1
        self.send(
            "checkpoint",
            msgpack.packb,
            retain=True,
            run=control.run["id"],
            instance=self.instance,
            serial=[1, self.checkpoints],
            at=control.k,
            step=control.used,
            final=self.final,
            x=control.x.tolist(),
            w=control.state().tolist(),
            y=control.y.tolist(),
            missed=0,
            revision=control.revision(),
            **({"last": control.last} if self.final and control.last else {}),
        )

    def status(self, **fields):
        self.statuses += 1
        own = {"instance": self.instance, "coordinator": self.coordinator, "plan": self.serial}
        self.send("status", json.dumps, count=self.statuses, features=FEATURES, **own, **fields)

    def heartbeat(self):
        if (control := self.control) is None:
            return self.status(phase="idle")
        need = dict.fromkeys(control.lacking(), control.used)
        self.sample(need=need)
        if any(senders - listeners for senders, listeners in self.links()):
            self.send("call", msgpack.packb, run=control.run["id"], need=need)
        if self.saved < self.checkpoints:
            self.checkpoint()
        unheard = sorted({topic.partition("/")[2] for topic in self.peers() - self.spoke})
        newest = control.revision()
        before = "checking" if unheard else "ready"
        if self.final and newest["action"] == "leave" and self.stable >= control.k:
            self.exit = 0
        return self.status(
            phase="done" if self.final else before if self.start is None else "running",
            run=control.run["id"],
            revision=newest["number"],
            fingerprints=[control.run["fingerprint"], newest["fingerprint"]],
            step=control.k,
            earliest=control.k,
            start=self.start,
            stable=self.stable,
            unheard=unheard,
        )

    def serve(self, host, port):
        self.client.connect(host, port)
        beat_at = 0
        while self.exit is None:
            if self.client.loop(0.02) != mqtt.MQTT_ERR_SUCCESS:
                return "the broker has gone"
            if time.monotonic() >= beat_at:
                beat_at = time.monotonic() + 0.1
                self.heartbeat()
        self.client.publish(f"{self.root}checkpoint/{self.name}", b"", retain=True)
        self.client.publish(f"{self.root}status/{self.name}", self.offline)
        self.client.disconnect()
        return self.exit


if __name__ == "__main__":
    given = sys.argv[1:]
    name, host, port, network = given + ["1", "localhost", "1883", "demo"][len(given) :]
    sys.exit(Agent(name, network).serve(host, int(port)))
