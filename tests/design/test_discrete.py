"""Discrete models as they are, dead time, and defaults that do not depend on coordinates."""

import itertools

import numpy as np
import pytest
from scipy import linalg, signal

import h2sync
from h2sync import api
from h2sync.scenario import Scenario, load
from helpers.memory_network import MemoryNetwork, manifest_of
from helpers.plants import CART, OVEN, PINNED, RING, following, radius, ring_eigenvalues
from helpers.support import assert_same_states

DELAYED = {"num": [0.06, 0.04], "den": [1, -0.9, 0], "dt": 1}
ALTERNATING = {"num": [1], "den": [1, 0.3], "dt": 0.5}


@pytest.mark.parametrize("plant", [DELAYED, ALTERNATING])
def test_a_discrete_model_with_no_continuous_one_is_designed_and_run(plant):
    dt, kick = (
        plant["dt"],
        [{"agent": "1", "kind": "step", "value": {"process: x1": 1}, "duration": 2}],
    )
    tables = {"plant": plant, "graph": RING, "run": {"duration": 200}, "disturbances": kick}
    scenario, found = load(tables), api.design(tables)
    assert Scenario.from_dict(scenario.to_dict()).to_dict() == scenario.to_dict()
    figures = found.to_dict()
    assert [figures[key] for key in ("cost", "floor", "bound", "max_step")] == [None] * 4
    assert (found.method, found.stable, found.warnings) == ("refine", True, ())
    assert "as the model is discrete" in found._repr_html_()
    result = api.simulate(tables, trace=True)
    assert result.disagreement < 1e-6
    assert_same_states(MemoryNetwork(manifest_of(tables)).start_all().result(), result)
    # Every plant obeys the difference equation that was given.
    y, u = result.trace.y[10:40, 2, 0], result.trace.u[10:40, 2, 0]
    sides = np.convolve(y, plant["den"], "valid"), np.convolve(u, [0, *plant["num"]], "valid")
    np.testing.assert_allclose(*sides, atol=1e-12)
    assert found.step == dt


def test_the_sampled_cost_of_a_discrete_model_is_that_of_its_lyapunov_equations():
    A, B, C, h = np.array([[0.5, 1], [0, -0.3]]), np.array([[0], [1.0]]), np.eye(1, 2), 0.5
    found = api.design({"plant": {"A": A, "B": B, "C": C, "dt": h}, "graph": RING})
    F, hG, total = found.F, h * found.G, 0
    for value in ring_eigenvalues(4):
        loop = np.block([[A, B @ F], [value * hG @ C, A + value * B @ F - hG @ C]])
        noise = linalg.block_diag(h * np.eye(2), value * hG)
        z = linalg.block_diag(np.eye(2), F)
        total += value * np.trace(z @ linalg.solve_discrete_lyapunov(loop, noise @ noise.T) @ z.T)
    assert found.sampled_cost == pytest.approx(total / h, rel=1e-9)


def test_growth_goes_by_the_eigenvalues_of_the_discrete_matrix():
    found = api.design({"plant": ALTERNATING | {"den": [1, 1.1]}, "graph": RING})
    assert found.stable
    assert found.growth == pytest.approx(np.log(1.1) / 0.5)


@pytest.mark.parametrize(
    ("plant", "run", "message"),
    [
        (DELAYED, {"step": 0.5}, r"own sample time alone: set run\.step = 1,"),
        (OVEN | {"dead_time": 1}, {}, r"run\.step is missing: plant\.dead_time"),
        (OVEN | {"dead_time": 10}, {"step": 0.01}, r"1,000 steps.*use a longer run\.step"),
        (OVEN | {"dead_time": -1}, {"step": 0.01}, r"plant\.dead_time is -1"),
        (OVEN | {"defaults": "oi"}, {}, r"plant\.defaults"),
        ({"num": [1], "den": [1, 9], "dt": 1}, {}, "grows too fast for eigenvalues from 2 to 4"),
    ],
)
def test_a_model_that_cannot_be_used_names_the_cause(plant, run, message):
    with pytest.raises(h2sync.H2SyncError, match=message):
        api.simulate({"plant": plant, "graph": RING, "run": run})


def test_a_dead_time_that_the_step_distorts_is_warned_of_until_the_step_divides_it():
    scenario = load({"plant": OVEN | {"dead_time": 2.5}, "graph": RING, "run": {"step": 1}})
    assert ["and becomes 2 s: choose a run.step" in text for text in scenario.warnings] == [True]
    finer = scenario.with_run(step=0.5)
    assert not finer.warnings
    assert api.simulate(finer.with_run(duration=200)).disagreement < 1e-6


class LateCart(h2sync.LocalPlant):
    def __init__(self, setup):
        self.x, self.h, self.waiting = setup.x0, setup.step, [0.0] * 3

    def measure(self, d):
        return self.x[:1]

    def advance(self, u, d):
        self.waiting.append(u[0])
        push, (place, speed) = self.waiting.pop(0), self.x
        self.x = np.array([place + self.h * speed + self.h**2 / 2 * push, speed + self.h * push])

    def state(self):
        return self.x


def late_carts(**tables):
    moves = {
        "targets": [{"at": 1, "within": 4, "value": {"position": 3}}],
        "formations": [{"at": 6, "within": 3, "offsets": {"2": {"position": -2}}}],
    }
    run = {"step": 0.1, "duration": 80}
    return {"plant": CART | {"dead_time": 0.3}, "run": run} | PINNED | moves | tables


@pytest.mark.parametrize("integral", [False, True])
def test_a_dead_time_delays_the_input_and_its_states_are_hidden(tmp_path, integral):
    tables = late_carts(design={"integral": integral})
    result = api.simulate(tables, trace=True, out=tmp_path / "run.mcap")
    trace = result.trace
    assert trace.x.shape == trace.offset.shape == trace.errors.shape == (800, 4, 2)
    np.testing.assert_allclose(
        np.diff(trace.x[3:, :, 1], axis=0), 0.1 * trace.u[:-4, :, 0], atol=1e-9
    )
    assert result.reference == pytest.approx([3, 0], abs=1e-9)
    assert result.x["2"] == pytest.approx([1, 0], abs=1e-3)
    assert_same_states(MemoryNetwork(manifest_of(tables)).start_all().result(), result)
    replayed = h2sync.replay(tmp_path / "run.mcap")
    assert replayed.confirmed
    assert_same_states(replayed.to_dict(), result)
    assert replayed.run_cost == pytest.approx(result.run_cost)
    assert [name for name in trace.to_frame() if name[0] == "x"] == ["x_position", "x_speed"]


@pytest.mark.parametrize("own", [{"use": LateCart}, {"use": "linear", "B": [0, 1]}])
def test_an_own_plant_has_its_own_dead_time_and_a_linear_one_keeps_the_models(own):
    result = api.simulate(late_carts(agents={"2": {"plant": own}}))
    assert_same_states(result, api.simulate(late_carts()))


def test_the_certificate_covers_a_linear_plant_with_another_dead_time():
    def late(seconds):
        return late_carts(agents={"all": {"plant": {"use": "linear", "dead_time": seconds}}})

    assert [api.design(late(each)).actual.stable for each in (0.4, 2)] == [True, False]
    assert api.simulate(late(0.4)).tracking_error < 0.01
    assert api.simulate(late(2)).tracking_error > 100


@pytest.mark.parametrize("own", [{}, {"2": {"plant": {"use": "linear"}}}])
def test_a_goal_and_a_law_do_not_see_the_states_of_a_dead_time(own):
    observer = "z' = A*z + B*u + [2; 1]*(y - C*z)\nu = -[0.2 0.5]*diff(z)"
    tables = {
        "plant": {"A": [[0, 1], [0, -1]], "B": [0, 1], "C": [1, 0], "dead_time": 0.2},
        "graph": {"family": "path", "size": 2},
        "run": {"step": 0.1, "duration": 200},
        "agents": {"all": {"x0": [0, 0], "controller": {"states": {"z": [0, 0]}, "law": observer}}},
        "goal": {"error": "diff(x)"},
    }
    tables["agents"] |= own
    energy = 0
    for agent, value in itertools.product("12", np.eye(3).tolist()):
        kick = [{"agent": agent, "kind": "impulse", "value": value}]
        result = api.simulate(tables | {"disturbances": kick}, trace=True)
        apart = result.trace.x[:, 0] - result.trace.x[:, 1]
        assert result.run_cost == pytest.approx(2 * 0.1 * (apart**2).sum())
        energy += result.run_cost
    assert api.design(tables).actual.sampled_cost == pytest.approx(energy)


def test_a_profile_that_starts_in_a_steady_state_holds_it_through_the_dead_time():
    profile = {"t": [0, 100, 160], "temp": [20, 20, 25]}
    result = api.simulate(following(OVEN | {"dead_time": 5}, 1, 200, profile=profile), trace=True)
    np.testing.assert_allclose(result.trace.reference[:100], 20, atol=1e-6)
    assert not result.warnings


SERVO = {"num": [4.983e-5, 4.967e-5], "den": [1, -1.99, 0.99], "dt": 0.01}
LAGS = {"A": [[-10, 10, 0], [0, -20, 20], [0, 0, -100]], "B": [0, 0, 100], "C": [1, 0, 0]}


@pytest.mark.parametrize(
    ("awkward", "plain"),
    [(SERVO, {"num": [1], "den": [1, 1, 0]}), ({"num": [2e4], "den": [1, 130, 3200, 2e4]}, LAGS)],
)
def test_awkward_coordinates_are_warned_of_and_with_io_both_forms_agree(awkward, plain):
    def designed(plant):
        return api.design({"plant": plant, "graph": RING})

    assert 'plant.defaults = "io"' in designed(awkward).warnings[-1]
    assert not designed(plain).warnings
    one, other = (designed(each | {"defaults": "io"}) for each in (awkward, plain))
    assert one.cost == pytest.approx(other.cost, rel=0.01)
    assert one.step >= 0.01
    assert not one.warnings
    resting = load({"plant": awkward | {"defaults": "io"}, "graph": RING})
    assert not resting.with_run(seed=3).agents["1"].x0.any()


@pytest.mark.parametrize("seed", range(4))
def test_with_io_the_cost_is_the_same_in_any_coordinates(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    T = rng.normal(size=(3, 3)) * [[100], [1], [0.01]]
    forms = (
        {"A": A, "B": B, "C": C},
        {"A": T @ A @ linalg.inv(T), "B": T @ B, "C": C @ linalg.inv(T)},
    )
    tables = {"graph": RING, "design": {"sigma": 0.1, "epsilon": 0.1}}
    one, other = (api.design(tables | {"plant": e | {"defaults": "io"}}).cost for e in forms)
    assert one == pytest.approx(other, rel=1e-6)


@pytest.mark.parametrize(
    ("poles", "dt", "digits", "doubted"),
    [
        ([-1, -2, -3, -4, -5], 1e-3, 17, True),
        ([-1, -2, -3, -4, -5], 1e-4, 17, True),
        ([-1, -2, -3], 0.02, 4, True),
        ([-1, -2, -3, -4, -5], 0.1, 17, False),
        ([0, 0, -1], 0.01, 17, False),
        ([-1, -2], 0.5, 4, False),
    ],
)
def test_coefficients_that_cannot_fix_the_poles_are_warned_of(poles, dt, digits, doubted):
    den = [float(f"{each:.{digits}g}") for each in np.poly(np.exp(np.multiply(poles, dt)))]
    plant = {"num": [dt ** len(poles)], "den": den, "dt": dt, "defaults": "io"}
    warnings = load({"plant": plant, "graph": RING}).warnings
    assert ["cannot fix its poles" in text for text in warnings] == [True] * doubted


def fitted(seed):
    """An ARX model of order 1 to 3, by least squares on a noisy record of a stable plant."""
    rng = np.random.default_rng(seed)
    dt, order, late = 10 ** rng.uniform(-2, 1), 1 + seed % 3, int(rng.integers(1, 6)) * (seed % 2)
    den = np.poly(-1 / (dt * 10 ** rng.uniform(0, 1.7, rng.integers(1, 4))))
    top, bottom, _ = signal.cont2discrete(([den[-1] * 10 ** rng.uniform(-1, 1)], den), dt)
    u = np.repeat(rng.choice([-1.0, 1.0], 300), 5)
    y = signal.lfilter(np.append(np.zeros(late), top), bottom, u)
    y += 10 ** rng.uniform(-3, -1) * y.std() * rng.normal(size=len(y))
    now = np.arange(order + late, len(y))[:, None]
    past = now - np.arange(1, order + 1)
    a, b = np.split(np.linalg.lstsq(np.hstack([-y[past], u[past - late]]), y[now[:, 0]])[0], 2)
    # The delay is written either way that people have it.
    if seed % 4 == 1:
        return {"num": b, "den": [1, *a], "dt": dt, "dead_time": late * dt}
    return {"num": b, "den": [1, *a, *[0] * late], "dt": dt}


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 100), marks=pytest.mark.slow)])
def test_every_fitted_arx_model_is_designed_and_synchronises(seeds):
    for seed in seeds:
        plant = fitted(seed) | {"defaults": "io"}
        dt = plant["dt"]
        push = {"agent": "1", "kind": "step", "value": [1, 0], "duration": 20 * dt}
        tables = {"plant": plant, "graph": RING, "design": {"method": "refine"}}
        found = api.design(tables)
        tables |= {"run": {"duration": 50 * dt + 15 * found.time_constant}, "disturbances": [push]}
        y = api.simulate(tables, design=found, trace=True).trace.y[:, :, 0]
        model = found.plant
        assert radius(*model.hold(dt), model.B, model.C1, found.F, found.G, [2, 4]) < 1, seed
        assert np.ptp(y[-1]) < 1e-4 * np.ptp(y, axis=1).max(), seed
