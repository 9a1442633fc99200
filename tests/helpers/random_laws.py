"""Random linear laws, graphs, goals and links, and a plain loop that runs the laws' matrices."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from h2sync import Controller

H = 0.1


def spelled(matrix):
    return "[" + "; ".join(" ".join(map(repr, row)) for row in matrix.tolist()) + "]"


def sum_of(terms):
    return " + ".join(f"{spelled(gain)}*{signal}" for signal, gain in terms.items())


@dataclass
class Drawn:
    """A scenario's tables, and the matrices from which its law and its goal were written."""

    tables: dict
    weights: np.ndarray
    leaders: list
    input: dict
    rates: dict
    continuous: bool
    lag: int
    initial: np.ndarray
    offer: np.ndarray
    error: dict
    scales: np.ndarray


def random_graph(random, signed=False):
    """A [graph] table, the matrix of a_ij, and the leaders' indices."""
    count, directed = random.integers(3, 6), bool(random.integers(2))
    leaders = [[], [0], [0, count - 1]][random.integers(3)]
    pairs = {(i, i + 1) for i in range(count - 1)} | {(count - 1, 0)}
    pairs |= {
        (i, j) for i in range(count) for j in range(i + 2, count - 1) if random.random() < 0.4
    }
    weights, edges = np.zeros((count, count)), []
    for one, other in sorted(pairs):
        weight = round(random.uniform(0.4, 1.2), 2) * (
            -1 if signed and random.random() < 0.3 else 1
        )
        edges.append([int(one) + 1, int(other) + 1, weight])
        weights[other, one] = weight
        weights[one, other] = 0 if directed else weight
    weights[leaders] = 0
    table = {"agents": list(range(1, count + 1)), "edges": edges, "directed": directed}
    return table | {"leaders": [int(i) + 1 for i in leaders], "signed": signed}, weights, leaders


def random_law(seed):
    """A network of one law with a state v, whose gain k differs from agent to agent."""
    random = np.random.default_rng(seed)
    n, m, p, size = 2, *random.integers(1, 3, 3)

    def small(rows, columns, scale=0.25):
        return np.round(scale * random.normal(size=(rows, columns)), 3)

    def some(sizes, rows):
        return {name: small(rows, width) for name, width in sizes.items() if random.random() < 0.5}

    graph, weights, leaders = random_graph(random, signed=random.random() < 0.25)
    same_step, continuous, lag = random.random() < 0.5, random.random() < 0.5, random.integers(1, 4)
    signals = {"y": p, "v": size} | ({} if same_step else {"u": m})
    sums = {f"{k}({s})": width for k in ("diff", "heard", "sensed") for s, width in signals.items()}
    pasts = {f"past({s}, {lag}*h)": width for s, width in (("u", m), ("diff(y)", p))}
    acts = some({"y": p, **pasts, **(sums if same_step else {})}, m) | {"v": small(m, size, 1)}
    acts |= {"diff(y)": small(m, p, 1)} if same_step else {}
    rates = some({"y": p, "u": m, **sums, **pasts}, size) | {"diff(v)": small(size, size)}
    rates["v"] = small(size, size) - 2 * continuous * np.eye(size)
    initial, offer = small(1, size, 1)[0], small(size, n + p + m, 1)
    on_plant = {"x": n, "y": p, "u": m}
    kinds = ["{}", "diff({})", "heard({})", "mean({})", *["leader({})"] * (len(leaders) == 1)]
    error = some({kind.format(s): width for kind in kinds for s, width in on_plant.items()}, 2)
    error["diff(x)"] = small(2, n, 1)

    scales = np.round(random.uniform(0.5, 1.5, len(weights)), 2) ** random.integers(2)
    mark = "'" if continuous else "+"
    controller = {
        "states": {"v": initial.tolist()},
        "law": f"u = k*({sum_of(acts)})\nv{mark} = {sum_of(rates)}",
        "leader": {"v": f"{spelled(offer)}*[x; y; u]"},
    }
    A = small(n, n, 0.6) - random.uniform(0, 1.6) * np.eye(n)
    plant = {"A": A, "B": small(n, m, 1), "C": small(p, n, 1), "E": small(n, 2, 1)}
    agents = {
        str(i + 1): {"x0": small(1, n, 1)[0].tolist(), "parameters": {"k": float(scale)}}
        for i, scale in enumerate(scales)
    }
    tables = {
        "plant": {key: value.tolist() for key, value in plant.items()}
        | {"D1": small(p, 2).tolist()},
        "graph": graph,
        "agents": {"all": {"controller": controller}, **agents},
        "goal": {"error": sum_of(error)},
        "run": {"step": H, "delay": int(random.integers(3)), "duration": 12, "seed": seed},
    }
    return Drawn(
        tables, weights, leaders, acts, rates, continuous, lag, initial, offer, error, scales
    )


def held(A, h=H):
    """Φ and S."""
    n = len(A)
    both = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * h)
    return both[:n, :n], both[:n, n:]


def plain_loop(drawn, d, steering):
    """x, v, u and the errors by step and agent, for d and the steering by step and agent."""
    A, B, C, E, D1 = (np.array(drawn.tables["plant"][key]) for key in ("A", "B", "C", "E", "D1"))
    (Phi, S), a, delay = held(A), drawn.weights, drawn.tables["run"]["delay"]
    count, follows = len(a), a.any(axis=1)[:, None]
    L = np.diag(a.sum(axis=1)) - a
    x = np.array([drawn.tables["agents"][str(i + 1)]["x0"] for i in range(count)])
    v, samples, history, rows = np.tile(drawn.initial, (count, 1)), [], [], []

    def apply(gains, values, size):
        terms = (values[name] @ gain.T for name, gain in gains.items() if name in values)
        return sum(terms, np.zeros((count, size)))

    def sums(k):
        sample = samples[k - delay] if k >= delay else {}
        return {
            f"{kind}({name})": matrix @ value
            for kind, matrix in (("diff", L), ("heard", a), ("sensed", L))
            for name, value in sample.items()
        }

    for k in range(len(d)):
        now = {"y": x @ C.T + d[k] @ D1.T, "v": v}
        earlier = history[k - drawn.lag] if k >= drawn.lag else {}
        now |= {f"past({name}, {drawn.lag}*h)": value for name, value in earlier.items()}
        scales = drawn.scales[:, None] * follows
        # This is the input of every law that takes no sum for it, and of the leaders in any case.
        u = scales * apply(drawn.input, now, B.shape[1]) + steering[k]
        offered = np.hstack([x, now["y"], u]) @ drawn.offer.T
        samples.append({"y": now["y"], "u": u, "v": np.where(follows, v, offered)})
        now |= sums(k)
        now["u"] = u = scales * apply(drawn.input, now, B.shape[1]) + steering[k]
        history.append({name: now[name] for name in ("u", "diff(y)") if name in now})

        seen = {}
        for name, value in {"x": x, "y": x @ C.T, "u": u}.items():
            seen |= {name: value, f"diff({name})": L @ value, f"heard({name})": a @ value}
            seen[f"mean({name})"] = np.tile(value.mean(axis=0), (count, 1))
            seen[f"leader({name})"] = np.tile(value[0], (count, 1))
        rows.append((x, v * follows, u, apply(drawn.error, seen, 2) * follows))

        if drawn.continuous:
            transition, intake = held(drawn.rates["v"])
            others = {name: gain for name, gain in drawn.rates.items() if name != "v"}
            v = v @ transition.T + apply(others, now, v.shape[1]) @ intake.T
        else:
            v = apply(drawn.rates, now, v.shape[1])
        x = x @ Phi.T + (u @ B.T + d[k] @ E.T) @ S.T
    return [np.array(each) for each in zip(*rows, strict=True)]


class Lagging(Controller):
    """Consensus on the first two entries, with the default sample."""

    def __init__(self, setup):
        self.weights, self.u = setup.neighbours, np.zeros(1)

    def act(self, y):
        return self.u

    def receive(self, own, heard):
        pulls = (self.weights[j] * (s[:2] - own[:2]) for j, s in heard.items() if s is not None)
        self.u = np.array([[0.2, 0.4]]) @ sum(pulls, np.zeros(2))

    def state(self):
        return self.u


class Prompt(Lagging):
    same_step = True


class Taciturn(Lagging):
    """Sends nothing at two steps out of five."""

    steps = 0

    def sample(self, y, u):
        self.steps += 1
        return None if self.steps % 5 in (2, 3) else np.concatenate([y, u])


PD = {"law": "u = -[0.3 0.5]*diff(y)"}
FILTERED = {
    "states": {"v": 0.1},
    "law": "v' = -4*(v + [0.3 0.5]*sensed(y)) + 0.2*past(heard(u), 2*h) - 0.1*diff(y(2))\nu = v",
}
SHARING = {
    "states": {"v": [0.2, -0.1]},
    "law": "u = -[0.2 0.4]*diff(v) + 0.05*heard(y(2))\nv' = 5*(y - v)",
    "leader": {"v": "x"},
}
STATIC = {"use": "static", "gain": [0.2, 0.4], "local": [0, -0.1]}
INTEGRAL = {
    "integral": 0.01,
    "F": [[-0.2, -0.6, -0.4], [0, -0.01, -0.1]],
    "G": [[1, 0], [0, 1], [0, 0.1]],
}
KINDS = {
    "H2": ["h2"],
    "integral H2": ["h2"],
    "PD": [PD],
    "filtered": [FILTERED],
    "sharing": [SHARING],
    "static": [STATIC],
    "class": [Lagging],
    "same_step class": [Prompt],
    "silent class": [Taciturn],
    "lagging mix": ["h2", FILTERED, STATIC, Lagging],
    "prompt mix": [PD, STATIC, Prompt],
}


def random_links(seed, kind):
    """Carts with this kind of controller, under a random choice of all keys for links."""
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    graph, weights, leaders = random_graph(random)
    links = [[int(j) + 1, int(i) + 1] for i, j in np.argwhere(weights)]
    count, choices = len(weights), KINDS[kind]

    def maybe(chance, **entries):
        return entries if random.random() < chance else {}

    def pick(options):
        return options[random.integers(len(options))]

    def ends():
        one, other = pick(links)
        return pick(
            [{"link": [one, other]}, {"from": one, "to": other}, {"agent": one}, {"to": other}]
        )

    def some_links():
        return [link for link in links if random.random() < 0.6]

    rules = ["hold", "zero", *["predict"] * ("h2" in choices)]
    keys = maybe(0.5, loss=0.3) | maybe(0.3, every=int(random.integers(2, 5)))
    keys |= maybe(0.3 * ("loss" in keys), burst=4) | maybe(0.3, latency=[0.02, 0.35])
    keys |= maybe(0.25, threshold=0.05, silence=0.7) | maybe(0.2, quantum=0.0137)
    keys |= (
        maybe(0.2, range=1.1) | maybe(0.5, missing=pick(rules)) | maybe(0.15, max_difference=1.3)
    )
    changes = [
        {"loss": 0.6},
        {"delay": 2},
        {"delay": 1, "latency": [0, 0.5]},
        {"loss": 0.4, "burst": 3},
    ]
    keys |= maybe(0.5, override=[ends() | pick(changes) for _ in range(2)])
    tables = maybe(0.3, switches=[{"at": at, "edges": some_links()} for at in (0.2, 0.7, 1.3)])
    keys |= maybe(0.6 * bool(tables), period=1.7)
    tables |= maybe(0.4, outages=[ends() | {"at": 0.5, "duration": 0.9} | maybe(0.5, every=1.5)])
    tables |= maybe(0.5 * (not leaders), reference={"pinned": [1], "x0": [0.5, 0.2]})
    tables |= maybe(0.3, formations=[{"at": 1, "within": 2, "offsets": {"2": [0.5, 0]}}])
    agents = {str(i + 1): {"controller": pick(choices)} for i in range(count)}
    if len(choices) == 1:
        agents = {"all": {"controller": choices[0]}, "2": {}}
    agents["2"] |= maybe(0.4, u_min=-0.3, u_max=0.25) | maybe(0.5, offset=[0.3, 0])
    plant = {"A": "[0 1; 0 0]", "B": "[0; 1]", "C": "eye(2)", "E": "[0; 1]", "positions": ["y1"]}
    run = {"step": H, "delay": int(random.integers(1, 3)), "duration": 10, "seed": seed}
    return tables | {
        "plant": plant | {"input_weight": 20, "sensor_noise": 1},
        "graph": graph,
        "design": INTEGRAL if kind == "integral H2" else {},
        "links": keys,
        "agents": agents,
        "run": run | {"link_timeout": 0.3},
        "steering": [{"at": 2, "value": [0.1]}, {"at": 3, "value": [-0.1], "agent": 1}],
        "disturbances": [{"agent": "all", "kind": "noise", "value": [0.05, 0.01, 0.01]}],
    }
