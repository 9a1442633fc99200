"""The rules for a whole law or goal, and the matrices that they come to."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.laws import LAW_ENTRIES, SUMS, Goal, Law, Layout, Rows, consecutive, layout
from h2sync.common.limits import MAGNITUDE
from h2sync.common.wording import brief, listing, suggest
from h2sync.design.solvers.linear_algebra import exponentials

from ..checks import check_count
from ..formats.expressions import Call, Equation, ExpressionError, Name, Node, Span, children
from .evaluator import Delayed, Evaluator
from .scope import GOAL_SUMS, PAST, RESERVED, Scope
from .signals import OWN, Signal, Source, as_signal, entries
from .source import equations_of, expression_of, marked, names_in

GOAL_KEY = "goal.error"
_NOT_IN_LAWS = {
    "x": "a law sees only the measurement y: use that, or estimate x with a state",
    **{
        name: f"{name} is for [goal] alone, as an agent knows only those that it hears: use diff"
        for name in ("mean", "leader")
    },
}
_NOT_IN_GOALS = {
    "sensed": "a goal has no links to lose anything: use diff in place of sensed",
    PAST: "a goal's error is that of the present step, so it cannot use past",
}
_NOT_IN_OFFERS = {
    name: f"a leader hears nobody and keeps nothing, so it cannot use {name}: use its x, y and u"
    for name in (*SUMS, PAST)
}


@dataclass(frozen=True)
class LawSettings:
    """A controller's table with `law`: the equations as they were typed."""

    law: str
    states: tuple[tuple[str, tuple[float, ...]], ...] = ()
    """Each state's name and initial value."""
    leader: tuple[tuple[str, str], ...] = ()
    """What a leader offers in place of each of these states."""
    key: str = field(default="", compare=False)
    """Where the table stands in the scenario, for messages."""


class Outline(NamedTuple):
    """What is known of a law before the step and the gains are."""

    sum_in_input: Span | None
    """Where u's equation takes a sum, and so acts within the step."""
    summed: Mapping[str, Span]
    """Those of y, u and the states of which it takes a sum, and where."""

    @property
    def same_step(self) -> bool:
        return self.sum_in_input is not None

    @property
    def summed_states(self) -> list[str]:
        return sorted(self.summed.keys() - {"y", "u"})


class Mentions(NamedTuple):
    """The names that a text takes from its scope, whether the scope has them or not."""

    everywhere: frozenset[str]
    in_sums: frozenset[str]


class _Forms(NamedTuple):
    """A law's equations, evaluated."""

    outline: Outline
    signals: dict[str, Signal]
    """The right sides for u and for each state."""
    derivatives: dict[str, Name]
    """The states that are given by their derivative, and where."""
    delayed: list[Delayed]


def law_mentions(settings: LawSettings, key: str) -> Mentions:
    """The names in a law and in its leader's offers. `key` is that of the controller's table."""
    with marked(f"{key}.law", settings.law):
        equations = equations_of(settings.law)
    shorthands: dict[str, set[str]] = {name: set() for name, _ in settings.states}
    everywhere, in_sums = set[str](), set[str]()

    def through_shorthands(nodes: Iterable[Node]) -> set[str]:
        names = {each.name for node in nodes for each in names_in(node)}
        return set[str]().union(*(shorthands.get(name, {name}) for name in names))

    for target, mark, value in equations:
        everywhere |= (found := through_shorthands([value]))
        in_sums |= through_shorthands(_summands(value))
        if not mark and target.name != "u":
            shorthands[target.name] = found
    for state, text in settings.leader:
        with marked(f"{key}.leader.{state}", text):
            everywhere |= {each.name for each in names_in(expression_of(text))}
    return Mentions(frozenset(everywhere), frozenset(in_sums))


def goal_mentions(error: str) -> Mentions:
    """The names in a goal's error."""
    with marked(GOAL_KEY, error):
        tree = expression_of(error)
    in_sums = (each.name for node in _summands(tree) for each in names_in(node))
    return Mentions(frozenset(each.name for each in names_in(tree)), frozenset(in_sums))


def outline_law(settings: LawSettings, scope: Scope, key: str) -> Outline:
    """Check all of a law that the scope allows: its step and gains may be unknown."""
    with marked(f"{key}.law", settings.law):
        outline = _evaluate(settings, scope).outline
    for state, _ in settings.leader:
        if state not in (shared := outline.summed_states):
            raise ScenarioError(
                f"{key}.leader has {brief(state)}, which is no state of which the law takes a "
                f"sum: {suggest(state, shared) if shared else 'leave it out'}"
            )
    _offers(settings, scope, key)
    return outline


def compile_law(
    settings: LawSettings, scope: Scope, key: str, wanted: Mapping[str, int] | None = None
) -> Law:
    """A law's matrices, in a scope that knows all that it names.

    It shares the states of which it takes a sum, and those `wanted` by the laws linked to it.
    `wanted` gives their sizes. Those that this law lacks are added, and stay zero.
    """
    wanted, initials = wanted or {}, dict(settings.states)
    initials |= {name: (0.0,) * size for name, size in wanted.items() if name not in initials}
    with marked(f"{key}.law", settings.law):
        forms = _evaluate(settings, scope)
        states = [(name, len(initial)) for name, initial in initials.items()]
        law = Law(
            states=states,
            initial=[entry for initial in initials.values() for entry in initial],
            # By name, so that the order in which laws declare their states does not matter.
            shared=sorted({name for name, _ in states} & {*forms.outline.summed, *wanted}),
            same_step=forms.outline.same_step,
            input=[],
            next=[],
            lags=[each.steps for each in forms.delayed for _ in range(each.signal.size)],
        )
        at = layout(law, scope.sizes["y"], scope.sizes["u"])
        height = scope.sizes["u"] + len(law.initial) + len(law.lags)
        check_count(height * at.width, LAW_ENTRIES, "entries in the law's matrices")
        places = _places(at, forms.delayed)
        sides = [forms.signals.get(name, Signal(size, {})) for name, size in states]
        following = _dense(sides, places, at.width)
        law = replace(
            law,
            input=_rows(_dense([forms.signals["u"]], places, at.width)),
            next=_rows(_integrated(following, forms.derivatives, at, scope.step)),
            stored=_rows(_dense([each.signal for each in forms.delayed], places, at.width)),
        )
    if not (offers := _offers(settings, scope, key)):
        return law
    sizes = dict(states)
    offered = [offers.get(name, Signal(sizes[name], {})) for name in law.shared]
    with marked(f"{key}.leader", ""):
        return replace(law, offered=_on_plant(offered, OWN, scope))


def outline_goal(error: str, scope: Scope) -> frozenset[Source]:
    """Check a goal in a scope whose step and gains may be unknown, and say what it is made of."""
    return frozenset(_error(error, scope).terms)


def compile_goal(error: str, scope: Scope) -> Goal:
    """A goal's matrices, in a scope that knows all that it names."""
    signal = _error(error, scope)
    with marked(GOAL_KEY, error):
        kinds = {source.kind for source in signal.terms}
        return Goal(**{kind: _on_plant([signal], kind, scope) for kind in kinds})


def _summands(node: Node) -> Iterator[Node]:
    if isinstance(node, Call) and node.function.name in (*SUMS, *GOAL_SUMS):
        yield from node.arguments
    else:
        for child in children(node):
            yield from _summands(child)


def _evaluate(settings: LawSettings, scope: Scope) -> _Forms:
    equations = equations_of(settings.law)
    sizes = {name: len(initial) for name, initial in settings.states}
    _check_targets(equations, sizes, scope)
    _check_order(equations)
    own = {name: (scope.sizes[name], scope.labels[name]) for name in ("y", "u")}
    own |= {name: (size, scope.labels_for(size)) for name, size in sizes.items()}
    evaluator = Evaluator(scope, own, (*SUMS, PAST), _NOT_IN_LAWS)
    signals = {}
    for target, _, value in equations:
        if target.name in own:
            signals[target.name] = _sized(evaluator, value, target.name, own[target.name][0])
        else:
            evaluator.define(target.name, value)

    terms = signals["u"].terms
    if itself := terms.get(Source(OWN, "u")):
        raise ExpressionError(
            "u depends on itself here: solve the equation for u, or take the input of the step "
            "before, which is past(u, h)",
            itself.span,
        )
    in_input = next((term.span for source, term in terms.items() if source.kind in SUMS), None)
    for source, span in evaluator.summed.items():
        if in_input and source.name == "u":
            raise ExpressionError(
                "u's equation takes a sum over neighbours, so u is not known yet when the sample "
                "leaves, and no sum can be taken of it. Keep it in a state, as v+ = u, and take "
                f"{source.kind}(v), which is one step older",
                span,
            )
    outline = Outline(in_input, {source.name: span for source, span in evaluator.summed.items()})
    derivatives = {each.target.name: each.target for each in equations if each.mark == "'"}
    return _Forms(outline, signals, derivatives, evaluator.delayed)


def _check_targets(equations: Sequence[Equation], states: Collection[str], scope: Scope) -> None:
    """u and each state have one equation of their kind, and each shorthand has a free name."""
    seen = set()
    for (name, span), mark, _ in equations:
        fault = ""
        if name in seen:
            fault = f"{name} has two equations: keep one, or give the other a name of its own"
        elif name == "u":
            fault = (
                mark and f"u is no state: write v{mark} = … and u = v, with states = {{ v = 0 }}"
            )
        elif name in RESERVED:
            fault = f"{name} has a meaning of its own, and cannot be given another: rename this"
        elif mark and name not in states:
            fault = (
                f"{name} is no state: give its initial value beside the law, as in "
                f"states = {{ {name} = 0 }}{f', or {suggest(name, states)}' if states else ''}"
            )
        elif not mark and name in states:
            fault = (
                f"{name} is a state: write {name}' = … for its derivative, or {name}+ = … for "
                "its value at the next step"
            )
        elif name in scope.parameters:
            fault = f"{name} is a parameter too: rename one of the two"
        if fault:
            raise ExpressionError(fault, span)
        seen.add(name)
    if "u" not in seen:
        raise ScenarioError("no equation gives the input: add a line u = …")
    if missing := [name for name in states if name not in seen]:
        message = (
            f"the state {missing[0]} has no equation: add {missing[0]}' = … for its derivative, "
            f"or {missing[0]}+ = … for its value at the next step"
        )
        for mention in (each for equation in equations for each in names_in(equation.value)):
            if mention.name == missing[0]:
                raise ExpressionError(message, mention.span)
        raise ScenarioError(message)


def _check_order(equations: Sequence[Equation]) -> None:
    """A shorthand serves only the lines below it."""
    below = {each.target.name: each.value for each in equations if not each.mark}
    del below["u"]
    for target, _, value in equations:
        for name, span in names_in(value):
            if name not in below:
                continue
            circle = _path(name, target.name, below)
            if not circle:
                raise ExpressionError(
                    f"{name} is used above its equation: move the line {name} = … up", span
                )
            fault = "depend on each other" if circle[1:] else "depends on itself"
            raise ExpressionError(
                f"the {listing(sorted(circle), 'shorthand')} {fault}: solve for one, or make it "
                "a state, with an equation such as v+ = …",
                span,
            )
        below.pop(target.name, None)


def _path(start: str, end: str, shorthands: Mapping[str, Node]) -> list[str]:
    """The shorthands through which `start` depends on `end`, with both; or none."""
    before, queue = {start: ""}, [start]
    for name in queue:
        for mention in names_in(shorthands[name]):
            if mention.name in shorthands and mention.name not in before:
                before[mention.name] = name
                queue.append(mention.name)
    path = []
    while end in before:
        path.append(end)
        end = before[end]
    return path


def _sized(evaluator: Evaluator, node: Node, name: str, size: int) -> Signal:
    signal = as_signal(evaluator.value(node), node.span, size)
    if signal.size != size:
        cure = "" if name == "u" else f", or give {name} an initial value of that size in states"
        raise ExpressionError(
            f"this has {entries(signal.size)}, but {name} has {size}: pick entries, as in y(1), "
            f"or multiply by a {size}×{signal.size} matrix{cure}",
            node.span,
        )
    return signal


def _on_plant_signals(
    scope: Scope, operators: Collection[str], absent: dict[str, str]
) -> Evaluator:
    own = {name: (size, scope.labels[name]) for name, size in scope.sizes.items()}
    return Evaluator(scope, own, operators, absent)


def _offers(settings: LawSettings, scope: Scope, key: str) -> dict[str, Signal]:
    states, offers = dict(settings.states), {}
    evaluator = _on_plant_signals(scope, (), _NOT_IN_OFFERS)
    for name, text in settings.leader:
        with marked(f"{key}.leader.{name}", text):
            offers[name] = _sized(evaluator, expression_of(text), name, len(states[name]))
    return offers


def _error(error: str, scope: Scope) -> Signal:
    with marked(GOAL_KEY, error):
        tree = expression_of(error)
        value = _on_plant_signals(scope, GOAL_SUMS, _NOT_IN_GOALS).value(tree)
        if not isinstance(value, Signal):
            raise ExpressionError("the error must depend on x, y or u, as diff(x) does", tree.span)
        return value


def _places(at: Layout, delayed: Sequence[Delayed]) -> dict[Source, int]:
    """The first column in z of each source."""
    pasts = consecutive((str(index), each.signal.size) for index, each in enumerate(delayed))
    blocks = [(OWN, 0, at.own), (PAST, at.past.start, pasts)]
    blocks += [(kind, getattr(at, kind).start, at.sample) for kind in SUMS]
    return {
        Source(kind, name): start + part.start
        for kind, start, parts in blocks
        for name, part in parts.items()
    }


def _dense(signals: Sequence[Signal], places: Mapping[Source, int], width: int) -> Array:
    """The signals one below the other, as a matrix on the sources that have `places`."""
    dense, row = np.zeros((sum(signal.size for signal in signals), width)), 0
    for signal in signals:
        for source, (matrix, _) in signal.terms.items():
            if (column := places.get(source)) is not None:
                dense[row : row + signal.size, column : column + matrix.shape[1]] = matrix
        row += signal.size
    return dense


def _on_plant(signals: Sequence[Signal], kind: str, scope: Scope) -> Rows:
    """The signals' terms of one kind, as a matrix on (x, y, u)."""
    parts = consecutive(scope.widths.items())
    places = {Source(kind, name): part.start for name, part in parts.items()}
    return _rows(_dense(signals, places, sum(scope.widths.values())))


def _integrated(sides: Array, derivatives: Mapping[str, Name], at: Layout, step: float) -> Array:
    """The states' next values from their equations' right sides.

    With w for those that have a derivative, w' = M w + N r and r is held over the step. So the
    next w is e^{Mh} w + ∫₀ʰ e^{Ms} ds N r.
    """
    if not derivatives:
        return sides
    columns = np.concatenate([np.arange(at.width)[at.own[name]] for name in derivatives])
    rows = columns - at.v.start
    Phi, S = exponentials(sides[np.ix_(rows, columns)], step)
    following = sides.copy()
    with np.errstate(all="ignore"):
        following[rows] = S @ sides[rows]
    following[np.ix_(rows, columns)] = Phi
    for name, target in derivatives.items():
        part = at.own[name]
        if not (
            abs(following[part.start - at.v.start : part.stop - at.v.start]) <= MAGNITUDE
        ).all():
            raise ExpressionError(
                f"{name} grows by more than {MAGNITUDE:g} in one step of {step:g} s: check the "
                "signs and the sizes of its coefficients",
                target.span,
            )
    return following


def _rows(matrix: Array) -> Rows:
    if not (np.abs(matrix) <= MAGNITUDE).all():
        raise ScenarioError(f"its matrices must hold real numbers, at most {MAGNITUDE:g} in size")
    # Adding 0 turns -0 into 0, so that equal laws are equal bytes.
    rows: Rows = (matrix + 0.0).tolist()
    return rows
