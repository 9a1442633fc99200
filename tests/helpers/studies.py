"""Scenarios with leaders, moves and lossy links, and a plain loop that follows the manual."""

import hashlib
import math

import numpy as np
from scipy.linalg import block_diag, expm

from h2sync.agents import Controller

CAR = {
    "A": [[0, 1, 0], [0, 0, 1], [0, 0, -4]],
    "B": [[0], [0], [4]],
    "C1": [[1, 0, 0], [0, 1, 0]],
    "E": [[0], [1], [0]],
    "sensor_noise": 0.01,
    "state_weight": [4, 4, 0],
    "states": ["position", "speed", "acceleration"],
    "inputs": ["throttle"],
}
CAR_GAINS = {"F": [[-2, -3, -0.6]], "G": [[1, 1], [1, 10], [0, 0]]}
PENDULUM = {
    "A": [[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]],
    "B": [[0], [1.8], [0], [4.5]],
    "C1": [[1, 0, 0, 0], [0, 0, 1, 0]],
    "sensor_noise": 0.01,
    "states": ["position", "speed", "angle", "rate"],
}
CHAIN = {"family": "path", "size": 5, "directed": True}


def cars(graph=CHAIN, gains=CAR_GAINS, **run):
    """Five cars from random states, each of which hears the one ahead unless `graph` is given."""
    run = {"step": 0.02, "delay": 1, "duration": 8} | run
    return {"plant": CAR, "graph": graph, "design": gains, "run": run}


def platoon(**run):
    """The cars go from 20 to 25 m/s, close their gaps from 20 to 10 m, and meet a slope."""
    return cars(gains={"integral": True}, **{"duration": 70} | run) | {
        "reference": {"pinned": ["1"], "x0": {"speed": 20}},
        "agents": {
            car: {"offset": {"position": -20 * car}, "x0": {"position": -20 * car, "speed": 20}}
            for car in range(1, 6)
        },
        "targets": [{"at": 1, "within": 4, "value": {"speed": 25}}],
        "formations": [
            {"at": 6, "within": 8, "offsets": {c: {"position": -10 * c} for c in range(1, 6)}}
        ],
        "disturbances": [
            {"agent": "all", "kind": "step", "value": {"process: speed": -0.5}, "at": 15}
        ],
    }


class Consensus(Controller):
    """Pulls on the first output, and shows its input as its state."""

    def __init__(self, setup, gain=1.0):
        self.weights, self.gain, self.u = setup.neighbours, gain, np.zeros(1)

    def act(self, y):
        return self.u

    def receive(self, own, heard):
        pulls = [self.weights[j] * (s[0] - own[0]) for j, s in heard.items() if s is not None]
        self.u = np.array([self.gain * sum(pulls)])

    def state(self):
        return self.u


def drag(t, x, u, d, c=0.4):
    """A cart with quadratic drag, and a push that depends on the time."""
    return [x[1], u[0] + np.sin(t) - c * x[1] * np.abs(x[1])]


def sampled(A, B, h):
    """Φ, S and Γ."""
    n = len(A)
    both = expm(np.block([[np.array(A, float), np.eye(n)], [np.zeros((n, 2 * n))]]) * h)
    return both[:n, :n], both[:n, n:], both[:n, n:] @ np.array(B, float)


def uniform(stream, index):
    """The protocol's generator, in Python's own integers."""
    key = int.from_bytes(hashlib.sha256(stream.encode()).digest()[:8])
    z = (key + index * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return (((z ^ z >> 31) >> 11) + 1) / 2**53


def normal(stream, step):
    radius, angle = uniform(stream, 2 * step + 1), uniform(stream, 2 * step + 2)
    return math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)


def losses(scenario, sender, receiver, steps):
    """Whether loss or an outage takes each sample of a link."""
    p, b, h = scenario.links.loss, scenario.links.burst, scenario.run.step
    lost = []
    for k in range(steps):
        chance = p if not (b and k) else 1 - 1 / b if lost[-1] else p / (b * (1 - p))
        lost.append(uniform(f"loss/{scenario.run.seed}/{sender}/{receiver}", k + 1) <= chance)
    for outage in scenario.outages:
        if {outage.agent, outage.other or outage.agent} <= {sender, receiver}:
            for first in range(round(outage.at / h), steps, round((outage.every or 1e6) / h)):
                for k in range(first, min(steps, first + round(outage.duration / h))):
                    lost[k] = True
    return lost


def plain_loop(scenario, design, shared=None, moves=None, consensus=None):
    """The run, one agent and one link at a time. w is the weighted sum of the links' estimates.

    `shared` and `moves[agent]` are inputs by step, in place of the scenario's shared steering,
    targets and formations. `consensus` has the gain of each agent that runs `Consensus`.
    """
    plant, graph, h, delay = scenario.plant, scenario.graph, design.step, design.delay
    (n, m), p, steps = plant.B.shape, len(plant.C1), round(scenario.run.duration / h)
    Phi, S, Gamma = sampled(plant.A, plant.B, h)
    Pw, Sw, Bw, Cw = Phi, S, plant.B, plant.C1
    if design.integral:
        Pw = np.block([[Phi, Gamma], [np.zeros((m, n)), np.eye(m)]])
        Sw, Bw = block_diag(S, h * np.eye(m)), block_diag(plant.B, np.eye(m))
        Cw = np.hstack([plant.C1, np.zeros((p, m))])
    weights = {(to, sender): weight for sender, to, weight in graph.node_links}
    lost = {(i, j): losses(scenario, j, i, steps) for i, j in weights}
    timeout = round(scenario.run.link_timeout / h)
    moves, consensus = moves or {}, consensus or {}

    def steering(agent, k):
        given = [e.value for e in scenario.steering if e.agent == agent and round(e.at / h) <= k]
        return np.array(given[-1]) if given else np.zeros(m)

    def disturbance(agent, k):
        d = np.zeros(plant.E.shape[1])
        for number, each in enumerate(scenario.agents[agent].disturbances):
            streams = [f"{scenario.run.seed}/{agent}/{number}/{c}" for c in range(len(d))]
            if k >= round((each.at or 0) / h):
                size = [normal(s, k) / h**0.5 for s in streams] if each.kind == "noise" else 1
                d += np.array(each.value) * size
        return d

    x = {i: each.x0 for i, each in scenario.agents.items()}
    offset = {i: each.offset for i, each in scenario.agents.items()}
    if scenario.reference:
        x["reference"], offset["reference"] = scenario.reference.x0, np.zeros(n)
    mu = {i: np.zeros(m) for i in x}
    e = {link: np.zeros(len(Pw)) for link in weights}
    held = {link: np.zeros(p + len(design.F)) for link in weights}
    streak = dict.fromkeys(weights, 0)
    commands = {i: [np.zeros(len(design.F))] * (delay + 1) for i in x}
    rows, cost, missed = [], 0.0, 0
    for k in range(steps):
        common = steering(None, k) if shared is None else shared[k]
        sample, z = {}, {}
        rows.append([x[i] for i in scenario.agents])
        for i in x:
            settings = scenario.agents.get(i)
            d = disturbance(i, k) if settings else np.zeros(plant.E.shape[1])
            push = moves[i][k] if i in moves else np.zeros(m)
            v, r = commands[i][k][:m] + common + steering(i, k), commands[i][k][m:]
            u = wanted = v + mu[i] + push
            if settings and settings.u_max is not None:
                u = np.clip(wanted, settings.u_min, settings.u_max)
                v = u - mu[i] - push
                r = np.where((wanted - u) * r > 0, 0, r) if design.integral else r
            y = plant.C1 @ (x[i] - offset[i]) + plant.D1 @ d
            sample[i] = np.concatenate([y, v, r])
            z[i] = plant.C2 @ (x[i] - offset[i]) + plant.D2 @ u
            x[i] = Phi @ x[i] + Gamma @ u + S @ plant.E @ d
            offset[i] = Phi @ offset[i] + Gamma @ push if i in moves else offset[i]
            mu[i] = mu[i] + h * r if design.integral else mu[i]
        cost += h * sum(a * np.sum((z[i] - z[j]) ** 2) for i, j, a in graph.pairs)
        pulls = dict.fromkeys(x, 0.0)
        for (i, j), weight in weights.items():
            used = sample[i] - sample[j]
            far = (np.abs(used[:p]) > (scenario.links.max_difference or np.inf)).any()
            missing = j != "reference" and (lost[i, j][k] or far)
            streak[i, j] = (streak[i, j] + 1) * missing
            missed += missing
            pulls[i] -= 0 if missing else weight * used[0]
            if missing and design.missing == "hold" and streak[i, j] <= timeout:
                used = held[i, j]
            elif missing and design.missing == "predict" and streak[i, j] <= 10 * timeout:
                du = sample[i][p:] + weights.get((j, i), 0) * design.F @ e[i, j]
                du[:m] -= common
                used = np.concatenate([Cw @ e[i, j], du])
            elif missing:
                used = 0 * used
            held[i, j] = used
            e[i, j] = Pw @ e[i, j] + Sw @ (Bw @ used[p:] + design.G @ (used[:p] - Cw @ e[i, j]))
        for i in x:
            w = sum((a * e[link] for link, a in weights.items() if link[0] == i), 0 * Pw[0])
            commands[i].append(consensus[i] * np.r_[pulls[i]] if i in consensus else design.F @ w)
    return {"x": x, "rows": np.array(rows), "cost": cost, "missed": missed, "offset": offset}


def least_norm(Phi, Gamma, x0, conditions, steps):
    """The inputs of least Σ|u|² with rows·x(k) = values for each (k, rows, values), by step."""
    m, equations, wanted = Gamma.shape[1], [], []
    reach, free = np.zeros((len(Phi), steps * m)), np.array(x0, float)
    for k in range(steps):
        reach, free = Phi @ reach, Phi @ free
        reach[:, k * m : (k + 1) * m] = Gamma
        for at, rows, values in conditions:
            if at == k + 1:
                equations.append(rows @ reach)
                wanted.append(values - rows @ free)
    return np.linalg.lstsq(np.vstack(equations), np.concatenate(wanted))[0].reshape(steps, m)
