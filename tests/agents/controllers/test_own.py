"""Users' controllers and the static one: their numbers, their faults and their tables."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from h2sync.agents import Controller, ControllerError, ControllerSetup
from h2sync.agents.controllers.own import OwnController
from h2sync.api import RunError, ScenarioError, run, simulate
from helpers.support import write

H, STEPS = 0.05, 40
EDGES = [["1", "2", 1.0], ["2", "3", 2.0], ["3", "1", 0.5]]
X0 = np.array([[1.0, 0.0], [-2.0, 0.5], [4.0, -1.0]])


def carts(controller, **run):
    agents = {str(i): {"x0": x0} for i, x0 in enumerate(X0.tolist(), 1)}
    return {
        "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "C": "eye(2)"},
        "graph": {"edges": EDGES},
        "run": {"step": H, "duration": STEPS * H, **run},
        "agents": {"all": {"controller": controller}, **agents},
    }


def by_hand(K, K0, delay):
    """The final states under u = K Σ a_ij (y_j − y_i) + K0 y_i, from samples 1 + delay old."""
    L = np.array([[1.5, -1, -0.5], [-1, 3, -2], [-0.5, -2, 2.5]])
    past = [X0]
    for k in range(STEPS):
        old = past[k - 1 - delay] if k > delay else 0 * X0
        u = -L @ old @ K + old @ K0
        past.append(past[-1] @ [[1, 0], [H, 1]] + np.outer(u, [H * H / 2, H]))
    return past[-1]


def setup(**changes):
    one = np.ones((1, 1))
    return ControllerSetup("1", H, 0, {"2": 2.0}, {"2": 2.0}, *[one] * 7, **changes)


class Quiet(Controller):
    def __init__(self, setup):
        self.steps = 0

    def act(self, y):
        self.steps += 1
        return [0.0]

    def receive(self, own, heard):
        pass


@pytest.mark.parametrize(("how", "delay"), [(simulate, 0), (simulate, 2), (run, 1)])
def test_the_static_controller_follows_its_formula(how, delay):
    result = how(carts({"use": "static", "gain": "[0.4 0.9]", "local": [0, -0.1]}, delay=delay))
    expected = by_hand([0.4, 0.9], [0, -0.1], delay)
    np.testing.assert_allclose(list(result.x.values()), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("how", [simulate, run])
def test_a_class_that_changes_its_arguments_harms_nobody(how):
    class Scribbler(Controller):
        """The PD law, which then overwrites all that it was given."""

        def __init__(self, setup, gain):
            self.weights, self.gain, self.u = dict(setup.neighbours), np.array(gain), np.zeros(1)
            setup.neighbours.clear()
            setup.B[:] = gain[0] = 99

        def act(self, y):
            y[:] = 99
            return self.u

        def receive(self, own, heard):
            self.u[0] = sum(self.weights[j] * self.gain @ (heard[j] - own)[:2] for j in heard)
            for sample in (own, *heard.values()):
                sample[:] = 99

    result = how(carts({"use": Scribbler, "parameters": {"gain": [0.4, 0.9]}}))
    expected = by_hand([0.4, 0.9], [0, 0], 0)
    np.testing.assert_allclose(list(result.x.values()), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("missing", "expected"), [("hold", [6, 6, 6, 0]), ("zero", [6, 0, 0, 0])])
def test_the_static_controller_holds_a_difference_through_restarts_until_the_link_is_down(
    missing, expected
):
    make = pickle.loads(
        pickle.dumps(OwnController.from_table({"use": "static", "gain": 1}, Path()))
    )
    law, found = make(given := setup(missing=missing, timeout_steps=2)), []
    for step, heard in enumerate([np.array([3.0, 0]), None, None, None]):
        law.receive(np.array([10.0 * step, 0]), {"2": heard})
        saved, law = law.save(), make(given)
        law.restore(saved)
        found.append(law.act(np.zeros(1))[0])
    assert found == expected


def test_only_what_a_class_defines_counts():
    class Full(Quiet):
        def sample(self, y, u):
            return y

        def revise(self, setup):
            pass

    plain, full = (OwnController.from_table({"use": c}, Path())(setup()) for c in (Quiet, Full))
    assert (plain.default_form, plain.revisable) == (True, False)
    assert (full.default_form, full.revisable) == (False, True)
    plain.close()
    full.close()


def faulty(method, value):
    """A class whose method gives `value()` at agent 3, from step 7 on."""

    def replaced(self, *arguments):
        due = self.agent == "3" and self.steps >= 7 + (method != "act")
        return value() if due else getattr(Quiet, method)(self, *arguments)

    def start(self, setup):
        self.agent, self.steps = setup.agent, 0

    return type("Faulty", (Quiet,), {"__init__": start, method: replaced})


@pytest.mark.parametrize(
    ("method", "value", "message"),
    [
        ("act", lambda: 1 / 0, r"failed in act: ZeroDivisionError.*\(test_own.py, line"),
        ("act", lambda: [math.nan], r"gave u = \[nan\]"),
        ("act", lambda: None, "gave u = None, which is not a vector"),
        ("act", lambda: [1, 2], r"gave u with shape \(2,\), but it must have shape \(1,\)"),
        ("receive", lambda: {}["5"], "failed in receive: KeyError: '5'"),
        ("sample", lambda: [1, 2], "gave a sample of size 2 after one of size 3"),
        ("sample", lambda: np.eye(3), r"gave sample with shape \(3, 3\), but it must be a vector"),
        ("sample", lambda: [0, math.inf, 0], r"gave sample = \[0.0, inf, 0.0\]"),
        ("sample", list, "gave an empty sample"),
        ("state", lambda: [1], "gave a state of size 1 after one of size 0"),
    ],
)
@pytest.mark.parametrize("timeout", [5, math.inf])
def test_a_fault_names_the_controller_its_agent_and_the_step(method, value, message, timeout):
    with pytest.raises(
        ControllerError, match=f"^at step 7, the controller Faulty of agent 3 {message}"
    ):
        simulate(carts({"use": faulty(method, value), "timeout": timeout}))


BLOCKS = """
import time
from h2sync.agents import Controller

print("loading")

class Law(Controller):
    def __init__(self, setup, until=7):
        self.left = until if setup.agent == "3" else 10**9

    def act(self, y):
        self.left -= 1
        time.sleep(1000 * (self.left < 0))
        return -y[1]

    def receive(self, own, heard):
        print("heard")
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", [simulate, run])
def test_a_controller_that_blocks_is_named_with_the_step(how, tmp_path):
    (tmp_path / "law.py").write_text(BLOCKS)
    with pytest.raises(
        RunError, match=r"at step 7, .*law\.py:Law of agent 3 has been blocked in act"
    ):
        how(carts({"use": f"{tmp_path / 'law.py'}:Law", "timeout": 1}))


@pytest.mark.slow
async def test_agents_pick_their_controllers_on_the_command_line(h2sync, mosquitto, tmp_path):
    (tmp_path / "law.py").write_text(BLOCKS)
    scenario = carts({"use": "static", "gain": [0.4, 0.9]})
    scenario["agents"]["3"]["controller"] = {"use": "law.py:Law", "parameters": {"until": 99}}
    path, at = write(tmp_path / "carts.json", scenario), ["--broker", mosquitto.url]
    h2sync("agent", "1", "--controller", "static", "--controller-option", "gain=[.4 .9]", *at)
    h2sync("agent", "2", "--controller", path, *at)
    law = ["--controller", "law.py:Law", "--controller-option", "parameters.until=99"]
    h2sync("agent", "3", *law, *at)
    simulated = h2sync("simulate", path, "--json")
    result = await h2sync("coordinator", path, "--json", *at).json()
    expected = (await simulated.json())["x"]
    np.testing.assert_allclose(list(result["x"].values()), list(expected.values()), atol=1e-9)
    assert "loading" in simulated.stderr


class Unfinished(Controller):
    def act(self, y):
        return 0


class Forgetful(Quiet):
    def save(self):
        return b""


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"gain": 1}, "use is missing"),
        ("statik", "use is 'statik', but must be"),
        ("static", "static needs gain"),
        ({"use": "static", "gain": [1, 2], "lokal": 1}, "no key 'lokal': did you mean 'local'"),
        ({"use": "static", "gain": 1}, "gain has 1 number, but must be 1×2"),
        ({"use": "static", "gain": [[1], [2]]}, "gain is 2×1, but must be 1×2"),
        ({"use": "static", "gain": [1, math.inf]}, "finite numbers"),
        ("nowhere.py:Law", "there is no file"),
        (lambda y: y, "must be a subclass of h2sync.agents.Controller"),
        (Quiet(None), "use is one Quiet, but each agent makes its own"),
        (Unfinished, "Unfinished must define receive"),
        (Forgetful, "defines save, so it must define restore too"),
        ({"use": Quiet, "parameters": {"gain": 1}}, "unexpected keyword argument 'gain'"),
        ({"use": Quiet, "gain": 1}, "Quiet has no key 'gain'"),
        ({"use": Quiet, "timeout": -1}, "timeout is -1, but must be a number above zero"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(ScenarioError, match=f"^agents.1.controller: .*{message}"):
        simulate(carts(table))
