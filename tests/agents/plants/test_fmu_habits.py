"""FMUs as tools export them, which may run without an error and still mislead."""

import math
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from h2sync.agents import PlantError
from h2sync.api import InputError, run, simulate
from helpers.support import paper, program, write

LAG = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Real

class Lag(Fmi2Slave):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.u = self.y = self.clock = 0.0
        self.register_variable(Real("u", causality=Fmi2Causality.input))
        self.register_variable(Real("y", causality=Fmi2Causality.output))

    def do_step(self, now, step):
        import constants
        self.y = {level} + constants.EXTRA
        return now < 1.95
"""


@pytest.fixture(scope="session")
def quirks(build_fmi3):
    return build_fmi3("quirks")


def edited(fmu, path, change):
    """A copy of the FMU, with `change(name, content)` for each file's content."""
    with zipfile.ZipFile(fmu) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, change(name, source.read(name)))
    return str(path)


def outputs(scenario):
    seen = []
    simulate(scenario, on_step=lambda step, signals: seen.append(signals["y"][0].copy()))
    return np.array(seen)


def test_aliases_count_once_and_a_sound_fmu_gets_no_warning(quirks, alone, caplog):
    result = simulate(alone({"use": quirks, "x": "level"}, [2]))
    assert result.y["1"] == pytest.approx([2 * math.exp(-1)])
    assert not caplog.records


def test_structural_parameters_size_the_arrays(quirks, alone):
    scenario = alone({"use": quirks, "x": "x", "parameters": {"lags": 2}}, [2, 3])
    scenario["plant"] = {"A": "-eye(2)", "B": [1, 1], "C": "eye(2)"}
    assert simulate(scenario).x["1"] == pytest.approx(np.array([2, 3]) * math.exp(-1))


@pytest.mark.parametrize(
    ("mapping", "message"),
    [({"x": "x"}, "[2], but starts at x = [0]"), ({"start": "x"}, "y = [0], but C1·x0 is [2]")],
)
def test_an_fmu_that_ignores_its_start_values_is_reported_once(
    mapping, message, quirks, alone, caplog
):
    simulate(alone({"use": quirks, "parameters": {"deaf": 1}, **mapping}, [2]))
    assert caplog.text.count(message) == 1


@pytest.mark.parametrize("how", [simulate, run])
def test_an_fmus_warning_is_in_the_result(how, quirks, alone):
    result = how(alone({"use": quirks, "x": "x", "parameters": {"deaf": 1}}, [2]))
    assert "but starts at x = [0]" in result.warnings[0]


def test_an_fmu_is_initialised_with_u0(quirks, alone):
    plant = {"use": quirks, "parameters": {"steady": 1}, "u0": 4}
    assert outputs(alone(plant, [0])) == pytest.approx(np.full((10, 1), 4))


def test_an_fmus_own_start_time_is_reported_until_the_table_settles_it(
    quirks, alone, caplog, tmp_path
):
    late = edited(
        quirks, tmp_path / "late.fmu", lambda _, data: data.replace(b'Time="0"', b'Time="100"')
    )
    assert outputs(alone({"use": late, "y": "time"}, [0]))[0] == 0
    assert caplog.text.count("give its plant start_time = 100") == 1
    caplog.clear()
    times = outputs(alone({"use": late, "y": "time", "start_time": 100}, [0]))
    assert times[:, 0] == pytest.approx(100 + 0.1 * np.arange(10))
    assert not caplog.records


def test_an_fmu_gets_the_tolerance(quirks, alone):
    assert outputs(alone({"use": quirks, "y": "tolerance", "tolerance": 1e-7}, [0]))[0] == 1e-7


@pytest.mark.parametrize(("inner", "reached"), [(0.03, "0.09"), (0.25, "0"), (0.02, None)])
def test_an_fmu_that_stops_short_of_the_step_is_reported(inner, reached, quirks, alone, caplog):
    simulate(alone({"use": quirks, "parameters": {"inner": inner}}, [0]))
    assert len(caplog.records) == (reached is not None)
    assert reached is None or f"at t = {reached} s after the step to 0.1 s" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "run"])
async def test_printf_and_chdir_spoil_neither_json_nor_recording(
    command, quirks, alone, h2sync, tmp_path
):
    path = write(tmp_path / "talks.json", alone({"use": quirks, "parameters": {"talks": 1}}, [1]))
    started = h2sync(command, path.name, "--json", "--out", "talks.mcap")
    assert (await started.json())["steps"] == 10
    assert started.stderr.count("the FMU steps") == 20
    assert (tmp_path / "talks.mcap").stat().st_size


def test_a_library_that_fails_to_load_leaves_the_caller_in_its_folder(quirks, alone, tmp_path):
    broken = edited(
        quirks, tmp_path / "broken.fmu", lambda name, data: b"?" if "binaries" in name else data
    )
    before = Path.cwd()
    with pytest.raises(PlantError, match=r"broken\.fmu of agent 1 failed in its start: .*to load"):
        simulate(alone(broken, [0]))
    assert Path.cwd() == before


def test_two_libraries_of_one_name_are_a_named_clash(build_fmi3, alone, tmp_path):
    scenario = alone(None, [0])
    for agent in "12":
        (tmp_path / agent).mkdir()
        source, library = tmp_path / agent / "helper.c", tmp_path / agent / "libhelper.so"
        source.write_text(f"double helper(void) {{ return {agent}; }}")
        flags = ["-shared", "-fPIC", "-Wl,-soname,libhelper.so"]
        subprocess.run([program("gcc"), *flags, source, "-o", library], check=True)
        fmu = build_fmi3("quirks", "-DHELPER", "-Wl,-rpath,$ORIGIN", libraries=[library])
        scenario["agents"][agent] = {"plant": fmu}
    with pytest.raises(PlantError, match=r"agent 2 .* libhelper\.so, and quirks\.fmu has brought"):
        simulate(scenario)


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    """Two FMUs from files of the same names, whose y becomes 11 and 22."""
    pytest.importorskip("pythonfmu")
    folder = tmp_path_factory.mktemp("twins")
    (folder / "lag.py").write_text(LAG.format(level="10.0"))
    (folder / "constants.py").write_text("EXTRA = 1")
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", "lag.py", "constants.py"]
    subprocess.run(build, cwd=folder, check=True)

    def second(name, data):
        own = name in ("resources/lag.py", "resources/constants.py")
        return data.replace(b"= 1", b"= 2") if own else data

    return str(folder / "Lag.fmu"), edited(folder / "Lag.fmu", folder / "other.fmu", second)


def test_fmus_from_files_of_the_same_names_each_run_their_own(twins, alone):
    scenario = alone(None, [0])
    scenario["agents"] |= {"1": {"plant": twins[0]}, "2": {"plant": twins[1]}}
    assert simulate(scenario).y == {"1": [11], "2": [22]}
    assert not {"lag", "constants"} & sys.modules.keys()


def test_a_discarded_step_names_its_time(twins, alone):
    with pytest.raises(PlantError, match=r"could not finish the step of 0\.1 s from t = 2 s"):
        simulate(alone(twins[0], [0]) | {"run": {"step": 0.1, "duration": 3}})


def test_an_fmi_3_binary_is_looked_for_in_the_folder_of_this_architecture(
    fmi3, monkeypatch, tmp_path
):
    import fmpy

    with zipfile.ZipFile(fmi3["use"]) as built, zipfile.ZipFile(tmp_path / "a.fmu", "w") as moved:
        for name in built.namelist():
            moved.writestr(name.replace(fmpy.platform_tuple, "riscv64-linux"), built.read(name))
    scenario = paper(duration=0.1)
    scenario["agents"]["1"]["plant"] = fmi3 | {"use": str(tmp_path / "a.fmu")}
    with pytest.raises(InputError, match=f"no binary for {fmpy.platform_tuple}.*riscv64-linux"):
        simulate(scenario)
    for module in (fmpy, fmpy.fmi3):
        monkeypatch.setattr(module, "platform_tuple", "riscv64-linux")
    assert simulate(scenario).steps == 10
