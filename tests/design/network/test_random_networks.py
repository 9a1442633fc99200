"""The certificate of random networks, against second moments that a plain loop steps through."""

import numpy as np
import pytest
from scipy import linalg

from h2sync.api import design

STEP, LAG = 0.2, 2
PLANTS = [[[0, 1], [0, 0]], [[0, 1], [0, -1]], [[0, 1], [-1, 0]], [[-0.5, 1], [-1, -1]]]
GOALS = [None, None, "diff(x)", "x - mean(x)", "[diff(y(1)); 0.5*u]", "degree*x(2) - heard(x(2))"]
LAW = f"""
u = local*y + own*v - now*diff(y) - late*past(diff(y), {LAG * STEP})
v+ = keep*v - slow*diff(y) + mix*heard(v) - radar*sensed(y) + back*u
"""


class Case:
    """A random law on a random graph, as a scenario and as a plain loop."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        pick = lambda options: options[random.integers(len(options))]  # noqa: E731
        some = lambda value: value * random.uniform(0.3, 1) * (random.random() < 0.55)  # noqa: E731
        self.A, self.goal, self.delay = np.array(pick(PLANTS), float), pick(GOALS), pick([0, 0, 1])
        self.count, self.directed, self.leaders = pick([3, 4]), pick([0, 0, 1]), pick([0, 0, 1, 2])
        pd = np.array([0.25, 0.7])
        self.gains = {
            "local": pick([0, 0, 1]) * some(np.array([0.0, -0.5])),
            **{"own": 1.0, "keep": pick([0, 0.3, 0.3, 1]), "mix": some(0.1), "back": some(0.1)},
            **{"now": some(pd), "late": some(pd / 3), "slow": some(pd), "radar": some(pd / 2)},
        }
        size = self.count if pick([0, 1]) else self.count - 1
        self.edges = [(k, (k + 1) % self.count, pick([1, 1, 1, 0.6])) for k in range(size)]
        chain = self.directed and size < self.count
        self.leading = [0, self.count - 1][: self.leaders or chain]
        links = self.edges + [(b, a, w) for a, b, w in self.edges] * (not self.directed)
        self.links = [link for link in links if link[1] not in self.leading]
        self.loss, self.rule = pick([0, 0, 0.2, 0.6]), pick(["hold", "zero"])
        self.odd = pick([None, None, {"loss": 0.4}, {"delay": 2}])
        self.goal = self.goal or ("diff(x)" if self.leaders == 2 else None)

    def scenario(self):
        a, b, _ = self.links[0]
        overrides = [{"from": str(a), "to": str(b), **self.odd}] if self.odd else []
        graph = {"edges": [[str(a), str(b), w] for a, b, w in self.edges]}
        graph |= {"directed": bool(self.directed)}
        graph |= {"leaders": [str(k) for k in self.leading]} if self.leading else {}
        controller = {"states": {"v": 0}, "law": LAW, "leader": {"v": "u"}}
        return {
            "plant": {"A": self.A, "B": [0, 1], "C": "eye(2)", "E": [0, 1], "sensor_noise": 0.04},
            "graph": graph,
            "run": {"step": STEP, "delay": self.delay},
            "links": {"loss": self.loss, "missing": self.rule, "override": overrides},
            "parameters": self.gains,
            "agents": {"all": {"controller": controller}},
        } | ({"goal": {"error": self.goal}} if self.goal else {})

    def step(self, lost):
        """The next state, z and the error as matrices on (state, d), if link `lost` misses."""
        N, g, depth = self.count, self.gains, self.delay + 2
        shapes = [(N, 2), (N,), (depth, N, 3), (LAG, N, 2), (len(self.links), 3), (N, 3)]
        sizes = [int(np.prod(shape)) for shape in shapes]
        parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        x, v, old, stored, held, d = (p.reshape(*s, -1) for p, s in zip(parts, shapes, strict=True))
        follows = np.array([k not in self.leading for k in range(N)], float)
        d, v = d * follows[:, None, None], v * follows[:, None]
        y = x + 0.2 * d[:, 1:]
        samples = np.concatenate([np.concatenate([y, v[:, None]], axis=1)[None], old])
        sums, sensed, terms = np.zeros_like(samples[0]), np.zeros_like(y), []
        for k, (j, i, weight) in enumerate(self.links):
            then = samples[self.delay + (self.odd or {}).get("delay", 0) * (k == 0)]
            term = np.concatenate([then[i, :2] - then[j, :2], then[j, 2:]])
            terms.append(term if k != lost else held[k] * (self.rule == "hold"))
            sums[i] += weight * terms[-1]
            sensed[i] += weight * (samples[self.delay, i, :2] - samples[self.delay, j, :2])
        diff = sums[:, :2]
        u = g["local"] @ y + g["own"] * v - g["now"] @ diff - g["late"] @ stored[-1]
        u = u * follows[:, None]
        after = g["keep"] * v - g["slow"] @ diff + g["mix"] * sums[:, 2] - g["radar"] @ sensed
        both = linalg.expm(np.block([[self.A, np.array([[0], [1]])], [np.zeros((1, 3))]]) * STEP)
        moved = both[:2, :2] @ x + both[:2, 2:] * (u + d[:, 0])[:, None]
        state = moved, after + g["back"] * u, samples[:-1], [diff, *stored[:-1]], terms
        rows = [state, *self.outputs(x, u)]
        return [np.vstack([np.reshape(each, (-1, sum(sizes))) for each in part]) for part in rows]

    def outputs(self, x, u):
        apart = np.zeros_like(x)
        for j, i, weight in self.links:
            apart[i] += weight * (x[i] - x[j])
        if self.goal is None:
            z = np.concatenate([x, u[:, None]], axis=1)
            return [w**0.5 * (z[a] - z[b]) for a, b, w in self.pairs()], [x - x[0]]
        error = {
            "diff(x)": apart,
            "x - mean(x)": x - x.mean(axis=0),
            "[diff(y(1)); 0.5*u]": np.stack([apart[:, 0], 0.5 * u], axis=1),
            "degree*x(2) - heard(x(2))": apart[:, 1],
        }[self.goal]
        return 2 * [[error[k] for k in range(self.count) if k not in self.leading]]

    def pairs(self):
        return [e for e in self.edges if not self.directed or e[1] not in self.leading]

    def moments(self, steps):
        """E|z|² of the impulse responses summed, and E|error|² at half time and at the end."""
        fresh = self.step(None)
        losses = [self.loss] * len(self.links)
        losses[0] = (self.odd or {}).get("loss", self.loss)
        kicks = [
            (p, [b - a for a, b in zip(fresh, self.step(k), strict=True)])
            for k, p in enumerate(losses)
            if p
        ]
        means = [fresh[k] + sum(p * kick[k] for p, kick in kicks) for k in range(3)]
        maps = [
            np.array([means[k], *((p * (1 - p)) ** 0.5 * kick[k] for p, kick in kicks)])
            for k in range(3)
        ]
        size, states = fresh[0].shape[1], len(fresh[0])
        X = np.zeros((2, 1, size, size))
        X[0, 0, states:, states:] = np.eye(size - states)
        X[1, 0, : 3 * self.count, : 3 * self.count] = np.eye(3 * self.count)
        weights, energies = [np.sum(M.mT @ M, axis=0) for M in maps[1:]], []
        for _ in range(steps):
            energies.append([np.sum(weights[k] * X[k]) for k in range(2)])
            if energies[-1][1] > 1e12:
                return np.inf, 1.0, np.inf
            following = np.sum(maps[0] @ X @ maps[0].mT, axis=1)
            X = np.zeros_like(X)
            X[:, 0, :states, :states] = following
        costs, errors = np.array(energies).T
        return (
            costs.sum() / STEP,
            errors[steps // 4 : steps // 2].max(),
            errors[-steps // 4 :].max(),
        )


def agrees(seed):
    """Check one case, and say what kind it was."""
    case = Case(seed)
    actual = design(case.scenario()).actual
    assert actual.stable is not None, seed
    if actual.stable and actual.figures.lossless.growth > 0:
        return "grows unseen"
    cost, before, after = case.moments(400)
    if not actual.stable:
        assert after > 1e-3 * before > 1e-12, seed
        return "not stable"
    if after > 1e-9:
        assert after < before or actual.time_constant > 20, seed
        return "slow"
    assert actual.sampled_cost == pytest.approx(cost, rel=1e-6), seed
    return "stable"


def test_the_cost_is_the_summed_impulse_responses_and_what_is_not_stable_does_not_settle():
    kinds = [agrees(seed) for seed in range(16)]
    assert min(kinds.count("stable"), kinds.count("not stable")) >= 3


@pytest.mark.slow
def test_many_more_networks_agree():
    assert [agrees(seed) for seed in range(16, 80)].count("stable") >= 10
