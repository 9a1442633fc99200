"""A scenario's run in one process, with no broker."""

import contextlib
import secrets
import time
from functools import partial

import numpy as np

from h2sync.agents import LocalPlant, PlantSetup
from h2sync.common.arrays import Array
from h2sync.common.disagreement import spread
from h2sync.common.errors import PlantError, ScenarioError
from h2sync.coordinator.outcome import describe_departures, diverged
from h2sync.coordinator.planning import signal_limit, step_count
from h2sync.design import Design
from h2sync.design.simulation import Simulation
from h2sync.monitor.files import check_recording
from h2sync.scenario import Scenario, load
from h2sync.wire import Result

from .inputs import Inputs
from .prepare import Source, certified, own_plants
from .recording import OnStep, Out, transcribe


def simulate(
    scenario: Source,
    *,
    design: Design | None = None,
    on_step: OnStep | None = None,
    out: Out | None = None,
    force: bool = False,
) -> Result:
    """Compute what a run without missed samples gives.

    `design` saves computing the scenario's design again. `on_step(step, signals)` gets x, w, u, y
    and d at every step, each with one row per agent in the scenario's order. `out` is an MCAP
    file to record to, which only `force` may overwrite.
    """
    loaded = load(scenario)
    path = None if out is None else check_recording(out, force)
    found, run_id = certified(loaded, design), secrets.token_hex(8)
    compute = partial(run_simulation, loaded, found, run_id)
    if path is None:
        return compute(on_step)
    return transcribe(path, force, loaded, found, run_id, compute, on_step)


def run_simulation(
    scenario: Scenario, design: Design, run_id: str, on_step: OnStep | None
) -> Result:
    """`simulate`, for a design that may run."""
    steps = step_count(scenario, design.step)
    if steps is None:
        raise ScenarioError("run.duration is inf, but a simulation must end: give --duration")
    names = list(scenario.agents)
    offsets = np.array([settings.offset for settings in scenario.agents.values()])
    inputs, limit = Inputs(scenario, design.step), signal_limit(scenario, design)
    with contextlib.ExitStack() as stack:
        others = _open_plants(scenario, design, stack)
        simulation = Simulation(
            scenario.plant,
            scenario.graph,
            design.F,
            design.G,
            step=design.step,
            delay=design.delay,
            x0=np.array([settings.x0 for settings in scenario.agents.values()]),
            offsets=offsets,
            limits=_limits(scenario),
            others=others,
        )
        began, step = time.perf_counter(), 0
        try:
            for step in range(steps):
                d = inputs.disturbance(step)
                x, w, u, y = simulation.step(d, inputs.steering(step))
                if not max(np.abs(y).max(), np.abs(u).max()) < limit:
                    worst = names[int(np.abs(np.hstack([y, u])).max(axis=1).argmax())]
                    departed = bool(others) or bool(simulation.limited.any())
                    raise diverged(
                        worst, f"y or u passed {limit:.3g} at step {step}", design.growth, departed
                    )
                if on_step is not None:
                    on_step(step, {"x": x, "w": w, "u": u, "y": y, "d": d})
            step = steps
            y = simulation.measure(np.zeros_like(d))
        except PlantError as error:
            raise PlantError(f"at step {step}, {error}") from error
    elapsed, x = time.perf_counter() - began, simulation.x
    hidden = np.isnan(x[:, 0])
    return Result(
        run=run_id,
        steps=steps,
        x={
            name: None if unseen else row
            for name, row, unseen in zip(names, x.tolist(), hidden, strict=True)
        },
        w=dict(zip(names, simulation.w.tolist(), strict=True)),
        y=dict(zip(names, y.tolist(), strict=True)),
        disagreement=spread(y - simulation.shift if hidden.any() else x - offsets),
        missed=0,
        rounds_per_second=steps / elapsed,
        caveats=describe_departures(
            [names[row] for row in others],
            [names[row] for row in np.flatnonzero(simulation.limited)],
        ),
    )


def _open_plants(
    scenario: Scenario, design: Design, stack: contextlib.ExitStack
) -> dict[int, LocalPlant]:
    factories, model, plants = own_plants(scenario, None), scenario.plant, {}
    for row, (name, settings) in enumerate(scenario.agents.items()):
        if name in factories:
            matrices = map(np.array, (settings.x0, model.A, model.B, model.C1, model.E, model.D1))
            plants[row] = factories[name](PlantSetup(name, design.step, True, *matrices))
            stack.callback(plants[row].close)
    return plants


def _limits(scenario: Scenario) -> tuple[Array, Array] | None:
    agents = scenario.agents.values()
    if all(each.u_min is None and each.u_max is None for each in agents):
        return None
    free = np.full(scenario.plant.B.shape[1], np.inf)
    return (
        np.array([-free if each.u_min is None else each.u_min for each in agents]),
        np.array([free if each.u_max is None else each.u_max for each in agents]),
    )
