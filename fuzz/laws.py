"""Fuzzes the language of laws and goals: `python fuzz/laws.py -max_total_time=600`.

Any text must give a law or a goal that an agent accepts from the network, or be refused as bad
input. What is said of a law before its step and gains are known must hold once they are.
"""

import contextlib
import sys

import atheris
import msgspec
import numpy as np

with atheris.instrument_imports(include=["h2sync.scenario.laws", "h2sync.scenario.formats"]):
    from h2sync.scenario.laws.compiler import (
        LawSettings,
        compile_goal,
        compile_law,
        goal_mentions,
        law_mentions,
        outline_goal,
        outline_law,
    )
    from h2sync.scenario.laws.scope import Scope

from h2sync.common.errors import ScenarioError
from h2sync.common.laws import Law, check_goal, check_law
from h2sync.design import Plant

# Each byte from 128 up stands for one of these, so that short inputs reach far.
WORDS = (
    *("diff(", "heard(", "sensed(", "past(", "mean(", "leader(", "eye(", "ones(", "kron(", "sqrt("),
    *("diff(y)", "heard(u)", "sensed(v)", "diff(w)", "past(y, 0.2)", "past(u, h)", "mean(x)"),
    *("u = ", "\nu = ", "\nv' = ", "\nv+ = ", "\nw' = ", "\nw+ = ", "e = ", "\na = ", "e", "a"),
    *("y", "u", "v", "w", "x", "K*", "A*", "B*", "Phi", "S*", "F*", "G*", "C", "T", "h", "degree"),
    *("y(1)", "(1:2)", "(end)", "(:)", "([2 1])", ".speed", ".u1", "[y; u]", "[1 2; 3 4]", "K'"),
    *("0", "1", "2", "0.1", ", 0.3)", "1e49", "1e308", "2000", "ones(40)", "zeros(2, 1)", "pi"),
    *("%{\n", "%}\n", "...\n", ".*", "./", ".^", ".'", "²", "٣", "\u2212", "\xa0", "\u2028", "τ"),
    *("[", "]", "(", ")", ")", ",", ";", " ", "\n", "'", "*", " + ", " - ", ":"),
)
PARAMETERS = {"K": np.array([[0.2, 0.7]]), "T": np.array([[0.7]])}
PLANT = Plant.from_matrices([[0, 1], [0, 0]], [0, 1], np.eye(2), states=["position", "speed"])
EARLY = Scope.of(PLANT).for_agent(PARAMETERS)
LATE = EARLY.at(0.1, (np.array([[-1.0, -2.0]]), np.eye(2))).for_agent(PARAMETERS, degree=2.0)


def try_law(settings):
    law_mentions(settings, "controller")
    outline = outline_law(settings, EARLY, "controller")
    law = compile_law(settings, LATE, "controller")
    check_law(msgspec.msgpack.decode(msgspec.msgpack.encode(law), type=Law), 2, 2, 1)
    assert law.shared == outline.summed_states
    # A time of past that depends on the step may turn out to be 0.
    assert law.same_step == outline.same_step or "past" in settings.law


def test_one(data):
    text = "".join(chr(byte) if byte < 128 else WORDS[byte % len(WORDS)] for byte in data)
    states = tuple(state for state in (("v", (0.0,)), ("w", (1.0, 2.0))) if state[0] in text)
    for settings in (
        LawSettings(text, states),
        LawSettings(f"u = v; v' = {text}", (("v", (0.0,)),)),
        LawSettings("u = K*w; w+ = diff(w)", (("w", (1.0, 2.0)),), (("w", text),)),
    ):
        with contextlib.suppress(ScenarioError):
            try_law(settings)
    with contextlib.suppress(ScenarioError):
        goal_mentions(text)
        outline_goal(text, EARLY)
        check_goal(compile_goal(text, LATE), 2, 2, 1)


if __name__ == "__main__":
    limits = ["-max_len=64", "-len_control=0", "-timeout=20", "-rss_limit_mb=1500"]
    atheris.Setup([sys.argv[0], *limits, *sys.argv[1:]], test_one)
    atheris.Fuzz()
