"""What commands show of a run: its design, its progress and its result."""

import asyncio
import contextlib
import itertools
import json
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, NoReturn

from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TextColumn
from rich.progress import Progress as Bar
from rich.table import Table

from h2sync.api import Broker, Progress, Result, Scenario
from h2sync.api.prepare import plan_quietly
from h2sync.common import shell
from h2sync.common.errors import RunError
from h2sync.common.wording import counted, listing
from h2sync.design import Plant
from h2sync.monitor.names import Names
from h2sync.plan.compile import RunPlan
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.broker import published

from .design import design_progress, print_design

_MOST_ROWS = 12


def console(*, stderr: bool = False) -> Console:
    """A console that takes users' text as it is."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def print_json(table: dict[str, Any]) -> None:
    """Print the one object that --json promises."""
    print(json.dumps(table, allow_nan=False))


@contextlib.contextmanager
def stdout_aside(as_json: bool) -> Iterator[None]:
    """With --json, send what users' plants print to standard error."""
    with contextlib.redirect_stdout(sys.stderr) if as_json else contextlib.nullcontext():
        yield


def exit_interrupted() -> NoReturn:
    """End a command that a signal has left without a result."""
    sys.exit("Interrupted before there was a result.")


def show_design(scenario: Scenario, *, as_json: bool) -> RunPlan:
    """Design and plan, print the certificate, and raise if it may not run."""
    with stdout_aside(as_json), design_progress(console(stderr=True)) as progress:
        plan = plan_quietly(scenario, progress=progress)
    print_design(plan.design, console(stderr=as_json))
    plan.design.require()
    return plan


def show_result(
    result: Result,
    *,
    as_json: bool,
    names: Plant | Names | None = None,
    with_warnings: bool = False,
) -> None:
    """Print how a run ended. Whoever ran it has seen its warnings as they arose."""
    if as_json:
        return print_json(result.to_dict())
    out = console()
    out.print()
    if len(result.x) <= _MOST_ROWS:
        visible = all(x is not None for x in result.x.values())
        widest = max(9 if result.reference else 5, *map(len, result.x))
        fit = max(1, min(6, (out.width - widest - 3) // 14))
        heading = "final x" if visible else "final y"
        if names is not None and names.named:
            entries = names.states if visible else names.outputs
            heading += "\n" + "  ".join(f"{name[:12]:>12}" for name in entries[:fit])
        table = Table("agent", heading, box=None, pad_edge=False)
        reference = {"reference": result.reference} if visible and result.reference else {}
        for name, x in (result.x | reference).items():
            values = x if visible and x is not None else result.y[name]
            shown = "  ".join(f"{value:12.6g}" for value in values[:fit])
            table.add_row(name, shown + "  …" * (len(values) > fit))
        out.print(table)
    out.print(
        f"After {result.steps:,} steps, {len(result.x):,} agents are within "
        f"{result.disagreement:.3g} of {'the goal' if result.has_goal else 'their mean'}.",
        style="bold",
    )
    if result.tracking_error is not None and not result.has_goal:
        followed = "leader" if result.reference is None else "reference"
        out.print(f"Their outputs are within {result.tracking_error:.3g} of the {followed}'s.")
    if result.run_cost is not None:
        out.print(f"The cost of this run is {result.run_cost:.6g}.")
    if result.closest is not None:
        out.print(f"At their closest, {_printable(str(result.closest))}.", soft_wrap=True)
    if result.resumed_at is not None:
        out.print(f"It went on from the state on disk at step {result.resumed_at:,}.")
    out.print(
        f"{result.rounds_per_second:,.0f} rounds per second, {result.missed:,} samples missed."
    )
    if result.absent:
        out.print(f"The run ended without {listing(result.absent, 'agent')}.", style="yellow")
    for caveat in result.caveats:
        out.print(f"Note: {caveat}.", style="yellow", soft_wrap=True)
    for warning in result.warnings if with_warnings else ():
        out.print(f"Warning: {_printable(warning)}.", style="yellow", soft_wrap=True)
    return None


def check_stopped(result: Result) -> None:
    """Raise, and so exit with 1, if the run ended without an agent whose signals went wild."""
    if result.stopped:
        reasons = (f"agent {name} stopped: {reason}" for name, reason in result.stopped.items())
        raise RunError("; ".join(itertools.islice(reasons, _MOST_ROWS)))


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def show_disturb_line(scenario: Scenario, broker: Broker) -> None:
    """Print a command that disturbs the first agent."""
    agent, broker = next(iter(scenario.agents)), published(broker)
    value = json.dumps([1] + [0] * (scenario.plant.E.shape[1] - 1))
    secured = broker.username or broker.cert or broker.query
    ours = ["h2sync", "disturb", "--broker", str(broker), "--network", scenario.name]
    ours += [word for each in broker.fallbacks for word in ("--fallback", str(each))]
    ours += ["--ca", broker.ca] if broker.ca else []
    lines = [ours + ["--"] * agent.startswith("-") + [agent, value]]
    # mosquitto_pub would take a password as an argument, and lacks WebSockets before 2.1.
    if not secured and broker.scheme == "mqtt":
        theirs = ["mosquitto_pub", "-h", broker.host, "-p", str(broker.port)]
        lines.append([*theirs, "-t", Topics(scenario.name).of("disturb", agent), "-m", value])
    how = " and an operator's credentials" if secured else ""
    which = "either line" if len(lines) > 1 else "this line"
    text = [f"Disturb an agent with {which}{how}:", *(f"  {shell.join(each)}" for each in lines)]
    console(stderr=True).print("\n".join(text), soft_wrap=True)


@contextlib.asynccontextmanager
async def live_progress(progress: Callable[[], Progress]) -> AsyncIterator[None]:
    """Show a bar on a terminal, and otherwise a line now and then.

    Steps are reported once a heartbeat, and the disagreement once a checkpoint. The spinner and
    the seconds show life in between.
    """
    out = console(stderr=True)
    text = TextColumn("{task.description}", markup=False)
    bar = Bar(
        SpinnerColumn("line"),
        BarColumn(20),
        text,
        console=out,
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    )
    row = bar.add_task("")

    async def show() -> None:
        began = printed = time.monotonic()
        while True:
            state, now = progress(), time.monotonic()
            if out.is_terminal:
                bar.update(
                    row,
                    description=_describe(state, now - began),
                    completed=state.step,
                    total=state.steps,
                    refresh=True,
                )
            elif state.phase == "running" and now - printed > min(30, max(1, (now - began) / 4)):
                printed = now
                out.print(_describe(state, now - began), soft_wrap=True)
            await asyncio.sleep(0.2)

    with bar if out.is_terminal else contextlib.nullcontext():
        task = asyncio.create_task(show())
        try:
            yield
        finally:
            task.cancel()


def _describe(state: Progress, seconds: float) -> str:
    clock = f"{int(seconds) // 60}:{int(seconds) % 60:02}"
    if state.phase not in ("running", "done"):
        waiting = f", waiting for {counted(len(state.offline), 'agent')}" * bool(state.offline)
        return f"{clock} {state.phase}{waiting}"
    parts = [f"{clock} step {state.step:,}" + (f" of {state.steps:,}" if state.steps else "")]
    # That of step 0 would stand unchanged until the first checkpoint, as if the run were stuck.
    if state.disagreement is not None and not (state.step and state.measured_at == 0):
        old = state.measured_at is not None and state.measured_at < state.step
        when = f" at step {state.measured_at:,}" if old else ""
        parts.append(f"disagreement {state.disagreement:.2e}{when}")
    if state.missed:
        parts.append(f"{state.missed:,} missed")
    if state.offline:
        parts.append(f"offline: {listing(list(state.offline), 'agent')}")
    return ", ".join(parts)
