import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from h2sync.common.laws import as_matrix, check_law, layout
from h2sync.design import Plant
from h2sync.scenario import ScenarioError
from h2sync.scenario.laws.compiler import (
    LawSettings,
    compile_goal,
    compile_law,
    law_mentions,
    outline_law,
)
from h2sync.scenario.laws.scope import Scope

CART = Plant.from_matrices([[0, 1], [0, 0]], [0, 1], np.eye(2), states=["position", "speed"])
H = 0.1
F, G = np.array([[-1.0, -2.0]]), np.array([[3.0, 4.0], [5.0, 6.0]])
PARAMETERS = {"K": [[2, 3]], "T": 0.5, "M": [[1, 2], [3, 4]], "zero": 0}


def scope(plant=CART, step=H, **parameters):
    arrays = {name: np.atleast_2d(np.array(each, float)) for name, each in parameters.items()}
    return Scope.of(plant).at(step, (F, G)).for_agent(arrays, degree=4)


def settings(text, leader=(), **states):
    initial = tuple((name, tuple(np.ravel(each))) for name, each in states.items())
    return LawSettings(text, initial, tuple(dict(leader).items()))


def compiled(text, leader=(), **states):
    law = compile_law(settings(text, leader, **states), scope(**PARAMETERS), "controller")
    check_law(law, 2, 2, 1)
    return law


def refusal(text, leader=(), **states):
    """The message, from before the step and the gains are known."""
    early = Scope.of(CART).for_agent(scope(**PARAMETERS).parameters)
    with pytest.raises(ScenarioError) as caught:
        outline_law(settings(text, leader, **states), early, "controller")
    return str(caught.value)


def marked_part(message):
    *_, line, marks = message.split("\n")
    return line[marks.index("^") : len(marks)]


def test_the_classic_protocol_acts_within_the_step():
    law = compiled("u = -K*diff(y)")
    # y, u, then diff, heard and sensed of y alone
    assert law.input == [[0, 0, 0, -2, -3, 0, 0, 0, 0]]
    assert (law.same_step, law.shared, law.next, law.lags) == (True, [], [], [])


def test_the_cruise_control_gives_the_matrices_worked_out_by_hand():
    car = Plant.from_matrices([[0, 1, 0], [0, 0, 1], [0, 0, -10]], [0, 0, 10], np.eye(3))
    text = """
    e  = -sensed(y(1:2)) - T*y(2:3)            % y is position, speed and acceleration
    v' = (K*e + past(heard(u), 0.15) - v)/T
    u  = v
    """
    law = compile_law(settings(text, v=0), scope(car, 0.01, T=0.7, K=[0.2, 0.7]), "controller")
    kept = math.exp(-0.01 / 0.7)
    new = 1 - kept
    y, sensed = [0, -0.14 * new, -0.49 * new], [-0.2 * new, -0.7 * new, 0, 0]
    assert law.next[0] == pytest.approx([*y, 0, kept, *[0] * 8, *sensed, new], rel=1e-12)
    assert law.input == [[0, 0, 0, 0, 1, *[0] * 13]]
    assert law.stored == [[*[0] * 9, 0, 0, 0, 1, *[0] * 5]]
    assert (law.lags, law.same_step, law.shared) == ([15], False, [])


def test_the_papers_protocol_takes_the_model_the_step_and_the_gains():
    law = compiled("w+ = Phi*w + S*(B*diff(u) + G*(diff(y) - C*w)); u = F*w", w=[0, 0])
    Phi, S = np.array([[1, H], [0, 1]]), np.array([[H, H * H / 2], [0, H]])
    expected = np.hstack([np.zeros((2, 3)), Phi - S @ G, S @ G, S[:, 1:], np.zeros((2, 6))])
    np.testing.assert_allclose(law.next, expected, atol=1e-15)
    assert law.input == [[0, 0, 0, -1, -2, *[0] * 9]]


def test_derivatives_are_integrated_together_while_all_else_is_held():
    text = "b+ = a; e = c - y(1); a' = 9*e + u + b; c' = -4*a - c + diff(a); u = a"
    law = compiled(text, a=0, b=0, c=0)
    at = layout(law, 2, 1)
    z = np.random.default_rng(1).normal(size=at.width)
    (y1, _), (u,), (a, b, c), diff_a = z[at.y], z[at.u], z[at.v], z[at.diff][3]

    def rates(_, w):
        return [9 * (w[1] - y1) + u + b, -4 * w[0] - w[1] + diff_a]

    end = solve_ivp(rates, (0, H), [a, c], rtol=1e-12, atol=1e-13).y[:, -1]
    assert np.array(law.next) @ z == pytest.approx([end[0], a, end[1]], abs=1e-10)


@pytest.mark.parametrize(
    ("expression", "on_y"),
    [
        ("y(2)", [0, 1]),
        ("y.speed - y.y1", [-1, 1]),
        ("(2*y - y/4).position", [1.75, 0]),
        ("[y(2); y(1)].position", [1, 0]),
        ("y(end:-1:1)(1)", [0, 1]),
        ("K*y([2 1])", [3, 2]),
        ("K*M*y(:)", [11, 16]),
        ("K*M'*y", [8, 18]),
        ("M(2, :)*y + M(3)*y(1) + K(end)*y(2)", [5, 7]),
        ("M(:, 1)'*y + K(2:-1:1)*y", [4, 5]),
        ("[1 1]*(K'.*y) - [1 0]*(y./K')", [1.5, 3]),
        ("K*(y(1)*[1; 10])", [32, 0]),
        ("K*[y(1) - y(2); 0] + zero", [2, -2]),
        ("[K -1]*[y\n y(1)]", [1, 3]),
        ("-2^2*y(1)*T + --y(2)/degree/h", [-2, 2.5]),
        ("[sqrt (4) cos(pi)]*y", [2, -1]),
        ("y(1) ... the rest is y(2)\n + 1d1*y(2) % + y(1)", [1, 10]),
        ("y(1)\n%{\nu = y(2)\n%}\n# u = 0", [1, 0]),
        ("B'*A'*y − past(y(2), 0)", [1, -1]),
        ("0", [0, 0]),
        ("+".join(["y(1)"] * 1500), [1500, 0]),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_an_expression_means_what_it_does_in_matlab(expression, on_y):
    assert compiled(f"u = {expression}").input[0] == pytest.approx([*on_y, *[0] * 10])


def test_entries_keep_their_names_through_sums_and_states():
    law = compiled("w+ = w; u = diff(y).speed + 2*heard(y.position) + 3*w.speed", w=[0, 0])
    assert law.input == [[0, 0, 0, 0, 3, 0, 1, 2, 0, 0, 0]]


def test_a_parameter_or_a_shorthand_takes_the_place_of_the_models_name():
    law = settings("S = 10; u = S*F*y + h*past(y(1), 0.3)")
    found = compile_law(law, scope(F=[1, 2], h=7), "controller")
    assert (found.input, found.lags) == ([[10, 20, *[0] * 10, 7]], [3])
    assert law_mentions(law, "controller").everywhere == {"F", "h", "y", "past"}


def test_mentions_follow_shorthands_into_sums():
    law = settings("a = k*y; b = a.F; u = T*diff(b) + G*v; v+ = v", {"v": "q*x"}, v=0)
    mentions = law_mentions(law, "controller")
    assert mentions.everywhere == {"k", "y", "T", "diff", "G", "q", "x"}
    assert mentions.in_sums == {"k", "y"}


def test_past_keeps_each_entry_and_may_hold_u_or_another_past():
    law = compiled("u = past(u + K*past(diff(y), 2*h), 0.3)")
    assert (law.lags, law.same_step) == ([2, 2, 3], False)
    at = layout(law, 2, 1)
    stored = as_matrix(law.stored, at.width)
    assert stored[:, at.diff].tolist() == [[1, 0, 0], [0, 1, 0], [0, 0, 0]]
    assert stored[2].tolist() == [0, 0, 1, *[0] * 9, 2, 3, 0]
    assert law.input == [[*[0] * 14, 1]]


def test_a_parameter_of_zero_changes_neither_the_timing_nor_the_sample():
    law = compiled("v+ = y(1); u = zero*diff(v)", v=0)
    assert (law.same_step, law.shared) == (True, ["v"])


def test_states_are_shared_by_name_with_what_listeners_want_and_a_leader_offers():
    text = "w' = diff(w); b+ = 0; a+ = 0; u = 0"
    law = compile_law(
        settings(text, {"w": "[x.speed; y(1) + 2*u]"}, w=[1, 2], b=3, a=4),
        scope(),
        "controller",
        wanted={"a": 1},
    )
    assert (law.shared, law.initial) == (["a", "w"], [1, 2, 3, 4])
    assert layout(law, 2, 1).sampled.tolist() == [0, 1, 2, 6, 3, 4]
    assert law.offered == [[0, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 1, 0, 2]]


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("u = y(1)*y(2)", "*", "product of two signals.*Python class"),
        ("u = 1/y(1)", "/", "not linear.*Python class"),
        ("u = y(1)^2", "^", "power of a signal"),
        ("u = sin(y(1))", "y(1)", "sin takes no signal.*Python class"),
        ("u = tanh(y(1))", "tanh", "unknown.*Python class"),
        ("u = y(1) + 2*T", "2*T", "constant term.*offset.*u0.*class"),
        ("u = 1 + h - y(1)", "1 + h", "constant term"),
        ("u = K*[y(1); 5]", "5", "constant term"),
        ("u = 3", "3", "constant term"),
        ("u = y", "y", "2 entries, but u has 1.*1×2 matrix"),
        ("u = K'*y", "*", "2×1 matrix cannot multiply a signal of 2 entries.*transpose"),
        ("u = y*K", "*", "put the matrix first"),
        ("u = K.*y", ".*", "2×1 column"),
        ("u = K*(y + y(1))", "+", "2 entries and the right side has 1"),
        ("u = K*[y(1) -y(2)]", "-y(2)", "side by side"),
        ("u = y(3)", "3", "from 1 to 2"),
        ("u = K*y(0:1)", "0:1", "from 1 to 2"),
        ("u = y(1:1e40)", "1:1e40", "from 1 to 2"),
        ("u = y(2:1)", "2:1", "empty"),
        ("u = y(degree)", "degree", "whole number"),
        ("u = K(y)", "y", r"write \* before"),
        ("u = y.sped", ".sped", "did you mean 'speed'"),
        ("u = (M*y).speed", ".speed", "no names"),
        ("u = -k*diff(y)", "k", "did you mean 'K'"),
        ("u = -K*dif(y)", "dif", "did you mean 'diff'"),
        ("u = K*x", "x", "only the measurement y"),
        ("u = K*mean(y)", "mean", r"\[goal\]"),
        ("u = y(1)'", "'", "derivative stands only left"),
        ("u = y(1)/zero", "/", "divides by zero"),
        ("u = sqrt(-T)*y(1)", "sqrt(-T)", "must be real"),
        ("u = 1e30*y(1)*1e30", "*", r"at most 1e\+50"),
        ("u = 2y", "y", r"put one of \+ - \*"),
        ("u = K*(y", "(", "never closed"),
        ("u = K*y)", ")", "no matching"),
        ("u = y(1)\n  + y(2)", "+", r"end that with \.\.\."),
        ("u(1) = y(1)", "(", "whole signal"),
        ("u = y(1); u = y(2)", "u", "two equations"),
        ("u' = y(1)", "u", "u is no state"),
        ("q' = y(1); u = q", "q", r"states = \{ q = 0 \}"),
        ("y = 2; u = 0", "y", "meaning of its own"),
        ("T = 2; u = 0", "T", "parameter too"),
        ("a = b; b = c; c = a + y; u = K*a", "b", "shorthands a, b and c depend on each other"),
        ("a = a + y; u = K*a", "a", "shorthand a depends on itself"),
        ("u = K*e; e = y", "e", "move the line e = … up"),
        ("e = y(1) - u\nu = 2*e", "u", r"u depends on itself.*past\(u, h\)"),
        ("u = past(u, 0)", "u", "u depends on itself"),
        ("u = K*diff(y) + past(heard(u), 1)", "heard(u)", r"v\+ = u"),
        ("u = K*diff(heard(y))", "heard(y)", "keep the inner one in a state"),
        ("u = K*diff(past(y, 1))", "past(y, 1)", "put past outside"),
        ("u = diff(T)", "T", "takes a signal"),
        ("u = past(y(1))", "past(y(1))", "time in seconds"),
        ("u = past(y(1), -1)", "-1", "0 or more"),
        ("u = " + "(" * 41 + "0" + ")" * 41, "(", "limit is 40 levels"),
        ("u = kron(ones(2000), ones(9))*y", "kron(ones(2000), ones(9))", "limit"),
    ],
    ids=lambda value: value[:24],
)
def test_a_fault_is_marked_in_its_line_with_the_cure(text, place, words):
    message = refusal(text)
    assert message.startswith("controller.law")
    assert marked_part(message) == place
    assert re.search(words, message)


@pytest.mark.parametrize(
    ("text", "leader", "place", "words"),
    [
        ("u = v", {}, "v", "the state v has no equation"),
        ("v' = y(1); v+ = 0; u = v", {}, "v", "v has two equations"),
        ("v = y(1); u = v", {}, "v", "write v' = …"),
        ("v += y(1); u = v", {}, "+=", "write v+ = …"),
        ("v'' = y(1); u = v", {}, "'", "each derivative a state"),
        ("v' = y; u = v", {}, "y", "initial value of that size"),
        ("v' = diff(v); u = v", {"v": "x"}, "x", "controller.leader.v: this has 2 entries"),
        ("v' = diff(v); u = v", {"v": "K*diff(x)"}, "diff", "a leader hears nobody"),
    ],
)
def test_a_fault_with_a_state_is_marked_too(text, leader, place, words):
    message = refusal(text, leader, v=0)
    assert (marked_part(message), words in message) == (place, True)


def test_the_line_is_shown_as_typed_despite_comments_and_joined_lines():
    text = "% a remark\r\n\te = y ... more\r\n\t  + gian*y  % why\r\nu = K*e"
    first, *shown = refusal(text).split("\n")
    assert first.startswith("controller.law, line 3: 'gian' is unknown")
    assert shown == ["    + gian*y  % why", "      ^^^^"]


def test_a_long_line_is_cut_around_the_fault():
    message = refusal("u = " + "y(1) + " * 100 + "wrong" + " + y(1)" * 100)
    assert marked_part(message) == "wrong"
    assert len(message.split("\n")[1]) < 80


@pytest.mark.parametrize(
    ("text", "leader", "words"),
    [
        ("% nothing", {}, "add a line u = …"),
        ("u = 0" + " " * 20_000, {}, "limit is 20,000"),
        ("u = 0", {"v": "x"}, "leader has 'v', which is no state"),
    ],
    ids=["no input", "too long", "idle offer"],
)
def test_a_fault_of_the_whole_law_is_named(text, leader, words):
    assert words in refusal(text, leader)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("v+ = past(u, 0.15); u = v", r"1\.5 steps of 0\.1 s.*use 0\.1 or 0\.2"),
        ("v+ = past(u, 1e-12); u = v", r"use 0 or 0\.1"),
        ("v+ = past(u, 1e40); u = v", "limit is 100,000"),
        ("v' = 1e5*v; u = v", "v grows by more than"),
        ("v' = v/(degree - 4); u = v", "divides by zero"),
    ],
)
def test_what_depends_on_the_step_or_the_degree_is_refused_once_that_is_known(text, words):
    outline_law(settings(text, v=0), Scope.of(CART), "controller")
    with pytest.raises(ScenarioError, match=rf"(?s){words}.*\^"):
        compiled(text, v=0)


def test_a_goal_has_a_matrix_for_each_sum_that_it_takes():
    goal = compile_goal("[diff(x(1)) + T*x(2); u - leader(y.speed) + mean(u)]", scope(T=0.7))
    assert goal.own == [[0, 0.7, 0, 0, 0], [0, 0, 0, 0, 1]]
    assert goal.diff == [[1, 0, 0, 0, 0], [0, 0, 0, 0, 0]]
    assert goal.leader == [[0, 0, 0, 0, 0], [0, 0, 0, -1, 0]]
    assert goal.mean == [[0, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
    assert goal.heard == []


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("0", "0", "must depend on x, y or u"),
        ("x(1) - 5", "5", "constant term"),
        ("sensed(x)", "sensed", "use diff"),
        ("past(x, 1)", "past", "present step"),
        ("diff(x - mean(x))", "mean(x)", "diff cannot be taken of mean"),
    ],
)
def test_a_fault_in_a_goal_is_marked(text, place, words):
    with pytest.raises(ScenarioError, match=f"goal.error: .*{words}") as caught:
        compile_goal(text, scope())
    assert marked_part(str(caught.value)) == place
