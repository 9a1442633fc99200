"""Times `simulate` with users' code beside the scripts that they would write instead.

The agents are carts with quadratic drag on a cycle. Every script takes the same steps, and each
figure comes with its distance from our final state. The times of `simulate` include the design.
Run it with `python benchmarks/own_code.py`, or with `--cpu` for CPU time on a busy machine.
"""

import contextlib
import gc
import logging
import statistics
import sys
import tempfile
import time
from types import SimpleNamespace

import numpy as np
from scipy import signal
from scipy.integrate import solve_ivp

import h2sync

STEP, DRAG, TOLERANCES = 0.01, 0.1, {"rtol": 1e-8, "atol": 1e-10}
A, B, C = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.eye(2)
PHI, S, *_ = signal.cont2discrete((A, np.eye(2), C, 0), STEP)
STEPS = {6: 3000, 100: 300}
label = "{}, {} agents, {} (steps/s)".format
FUNCTION, VECTORIZED, CLASS = "A plant function", "A vectorized function", "A controller class"
PEERS = "python-control", "jitcode"
RATIOS = {
    f"{case.lower()} to {other}, {agents} agents": (
        label(case, agents, "simulate"),
        label(case, agents, other),
    )
    for case, others in {FUNCTION: (), VECTORIZED: PEERS, CLASS: ()}.items()
    for other in ("a script", *others)
    for agents in STEPS
}


def drag(t, x, u, d):
    return np.array([x[1], u[0] - DRAG * x[1] * abs(x[1])])


class PD(h2sync.Controller):
    def __init__(self, setup):
        self.gain, self.u = np.array([[1.0, 1.5]]), np.zeros(1)

    def act(self, y):
        return self.u

    def receive(self, own, heard):
        self.u = self.gain @ sum(sample[:2] - own[:2] for sample in heard.values())


def scenario(agents, steps, **own):
    return h2sync.load(
        {
            "plant": {"A": A, "B": B, "C": C},
            "graph": {"family": "cycle", "size": agents},
            "design": {"F": [[-0.5, -1]], "G": [[1, 0.5], [0.5, 1]]},
            "run": {"step": STEP, "duration": steps * STEP},
            "agents": {"all": own},
        }
    )


def start(case):
    return np.array([each.x0 for each in case.agents.values()]).T


def observer(case):
    """w⁺ from w and x, with a column for each agent, and F."""
    F, G, L = case.design.F, case.design.G, case.graph.laplacian.toarray()
    own, heard = PHI - S @ G @ C, S @ np.hstack([G @ C, B @ F])
    return lambda w, x: own @ w + heard @ np.vstack([x, w]) @ L, F


def script(case, steps, advance):
    x = start(case)
    w, (observe, F) = np.zeros_like(x), observer(case)
    for _ in range(steps):
        x, w = advance(x, F @ w), observe(w, x)
    return x


def each_agent(x, u):
    ends = [
        solve_ivp(drag, (0, STEP), own, args=(push, None), first_step=STEP, **TOLERANCES).y[:, -1]
        for own, push in zip(x.T, u.T, strict=True)
    ]
    return np.transpose(ends)


def whole_network(x, u):
    def slope(t, flat):
        return drag(t, flat.reshape(x.shape), u, None).ravel()

    solution = solve_ivp(slope, (0, STEP), x.ravel(), first_step=STEP, **TOLERANCES)
    return solution.y[:, -1].reshape(x.shape)


def by_control(agents):
    """python-control has no hybrid loop, so each step is one response to the held input."""
    import control

    def slope(t, x, u, parameters):
        return drag(t, x.reshape(2, -1), u[None], None).ravel()

    plants = control.nlsys(slope, None, states=2 * agents, inputs=agents)

    def advance(x, u):
        held, options = np.vstack([u, u]).T, TOLERANCES | {"first_step": STEP}
        response = control.input_output_response(
            plants, [0, STEP], held, x.ravel(), solve_ivp_kwargs=options
        )
        return response.states[:, -1].reshape(x.shape)

    return advance


def by_jitcode(agents):
    """Compiled to C before the clock starts."""
    from jitcode import jitcode, y
    from symengine import Abs, symbols

    pushes, speeds = symbols(f"u0:{agents}"), [y(agents + i) for i in range(agents)]
    slopes = [*speeds, *(u - DRAG * v * Abs(v) for u, v in zip(pushes, speeds, strict=True))]
    solver = jitcode(slopes, control_pars=pushes, verbose=False)
    solver.generate_f_C(simplify=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver.compile_C()
    solver.set_integrator("dopri5", first_step=STEP, **TOLERANCES)

    def advance(x, u):
        solver.set_parameters(*u[0])
        solver.set_initial_value(x.ravel(), 0.0)
        return solver.integrate(STEP).reshape(x.shape)

    return advance


def plain_loop(case, steps):
    x, names = start(case), list(case.agents)
    laws, SB = [PD(SimpleNamespace()) for _ in names], S @ B
    around = [[(i - 1) % len(names), (i + 1) % len(names)] for i in range(len(names))]
    for _ in range(steps):
        y = (C @ x).T
        u = [law.act(own) for law, own in zip(laws, y, strict=True)]
        samples = [law.sample(own, push) for law, own, push in zip(laws, y, u, strict=True)]
        for law, own, others in zip(laws, samples, around, strict=True):
            law.receive(own, {names[j]: samples[j] for j in others})
        x = PHI @ x + SB @ np.transpose(u)
    return x


def measure(clock=time.perf_counter, peers=True):
    figures, apart = {}, 0.0

    def timed(name, steps, function, *arguments):
        gc.collect()
        began = clock()
        result = function(*arguments)
        figures[name] = steps / (clock() - began)
        return result

    for agents, steps in STEPS.items():
        cases = {
            FUNCTION: (steps, {"plant": drag}),
            VECTORIZED: (3000, {"plant": {"use": drag, "vectorized": True}}),
            CLASS: (3 * steps, {"controller": PD}),
        }
        for name, (count, own) in cases.items():
            case = scenario(agents, count, **own)
            ours = timed(label(name, agents, "simulate"), count, h2sync.simulate, case)
            others = {"a script": each_agent if name == FUNCTION else whole_network}
            if name == VECTORIZED and peers:
                others |= dict(zip(PEERS, (by_control(agents), by_jitcode(agents)), strict=True))
            for other, advance in others.items():
                work = (
                    (plain_loop, case, count) if name == CLASS else (script, case, count, advance)
                )
                x = timed(label(name, agents, other), count, *work)
                apart = max(apart, np.abs(x.T - list(ours.x.values())).max())
    return figures | {"Users' code, largest difference of a final state from ours": apart}


def main():
    logging.getLogger("h2sync").setLevel(logging.ERROR)
    clock = time.process_time if "--cpu" in sys.argv else time.perf_counter
    runs = [measure(clock, peers="--no-peers" not in sys.argv) for _ in range(3)]
    for name in runs[0]:
        print(f"{name}: {statistics.median(run[name] for run in runs):,.3g}")
    for name, (above, below) in RATIOS.items():
        if below in runs[0]:
            print(f"Ratio, {name}: {statistics.median(r[above] / r[below] for r in runs):.3g}")


if __name__ == "__main__":
    main()
