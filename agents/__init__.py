"""One agent: its plant, its controller, the exchange with its neighbours, and its clock."""

from h2sync.common.errors import PlantError

from .plants.base import LocalPlant, PlantSetup

__all__ = ["LocalPlant", "PlantError", "PlantSetup"]
