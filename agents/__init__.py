"""One agent: its plant, its controller, the exchange with its neighbours, and its clock."""

from .plants.base import LocalPlant, PlantError, PlantSetup

__all__ = ["LocalPlant", "PlantError", "PlantSetup"]
