"""What the kinds of plant have in common."""

from abc import ABC, abstractmethod
from typing import ClassVar

from .base import LocalPlant, PlantSetup


class Recipe(ABC):
    """How to make one kind of plant. It is checked, and can be sent to another process.

    Bad settings raise `SettingsError`, from the constructor or from `check`.
    """

    keys: ClassVar[tuple[str, ...]]

    @abstractmethod
    def check(self, setup: PlantSetup) -> None:
        """Refuse a run whose sizes or clock do not fit, without starting the plant."""

    @abstractmethod
    def open(self, setup: PlantSetup) -> LocalPlant:
        """Start the plant."""

    def fingerprint(self) -> str:
        """A digest of the user's code behind the plant, or "" if there is none."""
        return ""
