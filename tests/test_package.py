"""`import h2sync` gives the API, and costs nothing until a name is used."""

import subprocess
import sys
from importlib import metadata

import cloudpickle
import pytest

import h2sync
import h2sync.api


def loaded_by(code):
    """The modules that a new Python has loaded after running `code`."""
    command = [sys.executable, "-P", "-c", f"{code}\nimport sys; print(*sys.modules)"]
    return set(subprocess.check_output(command, text=True).splitlines()[-1].split())


def test_the_package_has_every_name_of_the_api():
    everything = {}
    exec("from h2sync import *", everything)
    for name in set(h2sync.api.__all__) - {"design"}:
        assert getattr(h2sync, name) is everything[name] is getattr(h2sync.api, name)
    assert {*h2sync.api.__all__, "agents", "__version__"} <= set(dir(h2sync))


def test_the_version_is_that_of_the_installed_package():
    assert h2sync.__version__ == metadata.version("h2sync")


@pytest.mark.parametrize("name", ["simulat", "_private", "__wrapped__", "prepare"])
def test_any_other_name_is_no_attribute(name):
    with pytest.raises(AttributeError, match=f"module 'h2sync' has no attribute '{name}'"):
        getattr(h2sync, name)


def test_importing_the_package_and_asking_for_help_load_no_numpy():
    code = "import h2sync; h2sync.__version__; from h2sync import cli; import sys\n"
    code += "sys.argv[1:] = ['--help']\ntry: cli.main()\nexcept SystemExit: pass"
    loaded = loaded_by(code)
    assert "h2sync.cli" in loaded
    assert "numpy" not in loaded


def test_taking_the_agents_from_the_package_loads_no_scipy():
    loaded = loaded_by("from h2sync import agents")
    assert "h2sync.agents" in loaded
    assert not {"scipy", "h2sync.api"} & loaded


@pytest.mark.parametrize("first", ["", "import h2sync.design", "from h2sync import simulate"])
def test_design_is_the_subpackage_whatever_was_imported_first(first):
    code = f"{first}\nimport h2sync, sys\nassert h2sync.design is sys.modules['h2sync.design']"
    assert "h2sync.design" in loaded_by(f"{code}\nassert callable(h2sync.design)")


def test_calling_the_subpackage_designs_a_scenario():
    assert h2sync.design(h2sync.demo()).to_dict() == h2sync.api.design(h2sync.demo()).to_dict()


@pytest.mark.parametrize("module", [h2sync, h2sync.design])
def test_a_plant_that_names_the_package_can_be_sent_to_its_process(module):
    assert cloudpickle.loads(cloudpickle.dumps(lambda: module))() is module
