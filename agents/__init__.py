"""One agent: its plant, its controller, the exchange with its neighbours, and its clock."""

from h2sync.common.errors import ControllerError, PlantError

from .controllers.base import Controller, ControllerSetup
from .plants.base import LocalPlant, PlantSetup

__all__ = [
    "Controller",
    "ControllerError",
    "ControllerSetup",
    "LocalPlant",
    "PlantError",
    "PlantSetup",
]
