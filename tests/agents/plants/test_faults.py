"""Plants that go wrong, and tables that are wrong."""

import math
import signal
import sys
import zipfile

import numpy as np
import pytest

from h2sync.agents import LocalPlant, PlantError
from h2sync.api import Network, RunError, ScenarioError, run, simulate
from helpers.support import eventually, listener, write


@pytest.fixture
def faulty(code, disturbed):
    def make(fault, **table):
        plant = {"use": code("Faulty"), "parameters": {"fault": fault}, **table}
        return disturbed({"3": plant})

    return make


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raises", r"failed in advance: ZeroDivisionError: the mass is zero \(paper.py, line \d+"),
        ("exits", "failed in advance: SystemExit"),
        ("nan", r"gave y = \[nan\]"),
        ("inf", r"gave y = \[inf\]"),
        ("state", r"gave x = \[0.0, nan\]"),
        ("shape", r"gave y with shape \(2,\), but it must have shape \(1,\)"),
        *((fault, "gave y = .* not a vector") for fault in ("none", "text", "complex", "ragged")),
    ],
)
@pytest.mark.parametrize("timeout", [5, math.inf])
def test_a_fault_names_the_plant_and_the_step(fault, message, timeout, faulty):
    with pytest.raises(
        PlantError, match=f"^at step 7, the plant paper.py:Faulty of agent 3 {message}"
    ):
        simulate(faulty(fault, timeout=timeout))


@pytest.mark.parametrize("how", [simulate, run])
def test_a_plant_that_cannot_start_fails_the_run(how, faulty):
    with pytest.raises(RunError, match="Faulty of agent 3 failed in its start: OSError: no such"):
        how(faulty("start"))


@pytest.mark.parametrize(
    ("slope", "message"),
    [
        (lambda t, x, u, d: [0, np.nan if t > 0.075 else 0], r"at step 7, .* ẋ = \[0.0, nan\]"),
        (lambda t, x, u, d: [0, np.nan], r"at step 0, .* ẋ = \[0.0, nan\]"),
        (lambda t, x, u, d: [0, 0, 0], r"at step 0, .* ẋ with shape \(3,\)"),
        (lambda t, x, u, d: x**2, r"at step 33, .* diverges or is undefined near t = 0.33333"),
    ],
)
def test_a_function_that_cannot_be_integrated_says_where(slope, message, disturbed):
    with pytest.raises(PlantError, match=message):
        simulate(disturbed({"3": slope}))


def test_an_fmus_error_comes_with_its_own_words(fmi3, disturbed, caplog):
    with pytest.raises(PlantError, match=r"at step 7, the plant third\.fmu of agent 3 .*DoStep"):
        simulate(disturbed({"3": fmi3 | {"parameters": {"shaft.life": 0.065}}}))
    assert "the shaft broke" in caplog.text


def test_a_disturbance_that_an_fmu_cannot_feel_is_reported_once(fmi3, disturbed, caplog):
    simulate(disturbed({"3": fmi3 | {"u": "force", "d": []}}))
    assert caplog.text.count("entry 1 of d does not act on agent 3") == 1


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["nan", "blocks"])
async def test_neighbours_never_receive_the_bad_value(
    fault, faulty, samples, h2sync, mosquitto, tmp_path
):
    path = write(tmp_path / "faulty.json", faulty(fault, timeout=1))
    async with listener(mosquitto.port, "h2sync/demo/sample/3") as client:
        command = await h2sync("run", path, "--broker", mosquitto.url).ends(1)
    assert "at step 7, the plant paper.py:Faulty of agent 3" in command.stderr
    sent = samples(client.heard)
    assert sent.keys() == set(range(7))
    assert np.isfinite(list(sent.values())).all()


@pytest.mark.slow
async def test_in_real_time_the_others_go_on_to_the_end(faulty, samples, mosquitto):
    scenario = faulty("nan")
    scenario["run"] |= {"clock": "realtime", "step": 0.05, "delay": 2, "duration": 1}
    async with (
        listener(mosquitto.port, "h2sync/demo/sample/2") as client,
        Network(scenario, broker=mosquitto.url) as network,
    ):
        with pytest.raises(RunError, match="agent 3 stopped: at step 7"):
            await network.result()
    sent = samples(client.heard)
    assert sent.keys() == set(range(20))
    assert np.isfinite(list(sent.values())).all()


async def test_a_blocked_plant_does_not_keep_a_simulation_alive(faulty, h2sync, tmp_path):
    path = write(tmp_path / "faulty.json", faulty("blocks", timeout=0.5))
    command = await h2sync("simulate", path).ends(1)
    assert "at step 7, the plant paper.py:Faulty of agent 3 has been blocked" in command.stderr


@pytest.mark.slow
async def test_sigterm_ends_an_agent_whose_plant_is_blocked(faulty, h2sync, mosquitto, tmp_path):
    path = write(tmp_path / "faulty.json", faulty("blocks", timeout=3000))
    agent = h2sync("agent", *"123456", "--plant", path, "--broker", mosquitto.url)
    h2sync("coordinator", path, "--broker", mosquitto.url)
    await eventually((tmp_path / "blocked").exists)
    agent.process.send_signal(signal.SIGTERM)
    await eventually(lambda: agent.process.poll() is not None)
    assert "Traceback" not in agent.stderr


@pytest.mark.parametrize("how", [simulate, run])
def test_a_run_that_diverges_stops_and_says_so(how, disturbed):
    with pytest.raises(RunError, match=r"diverged: at agent 3, .* own plants differ too much"):
        how(disturbed({"3": {"use": "linear", "A": "30 * eye(2)"}}))


class Unfinished(LocalPlant):
    def measure(self, d):
        return 0


class Forgetful(Unfinished):
    def advance(self, u, d):
        pass

    def save(self):
        return b""


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({}, "use is missing"),
        ("lineal", "use is 'lineal', but must be"),
        (3, "use is 3, but must be"),
        ("nowhere.py:f", "there is no file .*nowhere.py"),
        ("own.py", "names no class or function: write it as file.py:Name"),
        ("own:slope", "No module named 'own'.* write own.py:slope"),
        ("own.py:slop", "has no class or function 'slop': did you mean 'slope'"),
        ("broken.py:f", r"cannot load broken.py: NameError.* \(broken.py, line 2\)"),
        ("unparsed.py:f", r"cannot load unparsed.py: SyntaxError.*line 1"),
        (lambda x, u: x, r"cannot call <lambda>\(t, x, u, d\)"),
        ({"use": "own.py:slope", "parameters": {"mas": 1}}, "unexpected keyword argument 'mas'"),
        ({"use": "own.py:slope", "parameters": [1]}, "parameters must be a table"),
        ({"use": "own.py:slope", "metod": "BDF"}, "no key 'metod': did you mean 'method'"),
        ({"use": "own.py:slope", "method": "Euler"}, "method is 'Euler': use one of RK45"),
        ({"use": "own.py:slope", "timeout": 0}, "timeout is 0, but must be a number above zero"),
        ({"use": "own.py:slope", "x0": [1]}, "x0 has 1 entries, but needs 2"),
        (dict, "must be a subclass of h2sync.agents.LocalPlant"),
        (Unfinished, "Unfinished must define advance"),
        (Forgetful, "defines save, so it must define restore too"),
        ({"use": "linear", "u0": [1, 2]}, "u0 has 2 entries, but needs 1: one per input"),
        ({"use": "linear", "y0": [math.nan]}, "y0 is .* must be a list of finite numbers"),
        ({"use": "linear", "A": "eye(3)"}, "A is 3×3, but must be 2×2"),
        ({"use": "linear", "A": [[1, 2], [3]]}, "A row 2 has 1 entries"),
        ({"use": "linear", "file": "absent.mat"}, "absent.mat"),
        ({"use": "device", "safe_u": 0}, "cannot be simulated"),
    ],
)
def test_a_bad_table_is_refused(plant, message, disturbed, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text("def slope(t, x, u, d, mass=1): return x")
    (tmp_path / "broken.py").write_text("mass = 1\nmas")
    (tmp_path / "unparsed.py").write_text("def f(:")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ScenarioError, match=f"^agents.3.plant: .*{message}"):
        simulate(disturbed({"3": plant}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": "sensr"}, "y: there is no variable 'sensr': did you mean 'sensor'"),
        ({"u": "sensor"}, "u: 'sensor' is not an input. The real inputs are force, push"),
        ({"u": "push"}, "u and d name the same input"),
        ({"d": []}, "u, the list of the FMU's inputs, has 2 entries, but needs 1"),
        ({"d": ["push", "", ""]}, "d has 3 entries, but E has only 2 columns"),
        ({"y": [1]}, "y is .* must list names"),
        ({"y": "parts"}, "'parts' has type Integer, but must be real"),
        ({"x": "first"}, "x has 1 entries, but needs 2"),
        ({"x": ["sensor", "second"]}, "does not let 'sensor' be set at the start"),
        ({"parameters": {"parts": 1.5}}, "'parts' is 1.5, but takes 1 of type Integer"),
        ({"use": "absent.fmu"}, "there is no file"),
        ({"use": "text.fmu"}, "text.fmu is not an FMU that can be read"),
        ({"use": "bare.fmu"}, "bare.fmu has no binary for"),
    ],
)
def test_a_bad_fmu_or_mapping_is_refused(change, message, fmi2, disturbed, tmp_path, monkeypatch):
    (tmp_path / "text.fmu").write_text("not a zip file")
    with zipfile.ZipFile(fmi2["use"]) as real, zipfile.ZipFile(tmp_path / "bare.fmu", "w") as bare:
        bare.writestr("modelDescription.xml", real.read("modelDescription.xml"))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ScenarioError, match=f"^agents.3.plant: .*{message}"):
        simulate(disturbed({"3": fmi2 | change}))


def test_a_missing_fmpy_names_the_extra(disturbed, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    monkeypatch.delitem(sys.modules, "h2sync.agents.plants.fmu", raising=False)
    with pytest.raises(ScenarioError, match="needs FMPy: install h2sync with its fmu extra"):
        simulate(disturbed({"3": "model.fmu"}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "bad.json"], "agents.3.plant: there is no file"),
        (["run", "device.json"], "a device lives in real time"),
        (["agent", "1", "--plant", "nowhere.py:f"], "--plant: there is no file"),
        (["agent", "1", "--plant", "device"], "a device needs safe_u"),
        (["agent", "1", "--plant", "device", "-o", "safe_u"], "must be written KEY=VALUE"),
        (["agent", "1", "-o", "u0=1"], "--plant-option needs --plant"),
        (["agent", "9", "--plant", "bad.json"], "bad.json has no agent '9'"),
    ],
)
async def test_a_bad_plant_is_bad_input(words, message, disturbed, h2sync, mosquitto, tmp_path):
    write(tmp_path / "bad.json", disturbed({"3": "nowhere.py:f"}))
    write(tmp_path / "device.json", disturbed({"3": {"use": "device", "safe_u": 0}}))
    assert message in (await h2sync(*words, "--broker", mosquitto.url).ends(2)).stderr


async def test_a_plant_that_does_not_fit_the_plan_stops_its_agent(
    disturbed, h2sync, mosquitto, tmp_path
):
    plant = ["--plant", "device", "-o", "safe_u=[0, 0]"]
    agent = h2sync("agent", "3", *plant, "--broker", mosquitto.url)
    h2sync("agent", *"12456", "--broker", mosquitto.url)
    h2sync("coordinator", write(tmp_path / "paper.json", disturbed()), "--broker", mosquitto.url)
    assert "does not fit the run: safe_u has 2 entries" in (await agent.ends(1)).stderr
