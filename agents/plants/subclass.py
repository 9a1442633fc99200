"""A plant that is a user's class."""

import copy

from ..usercode.code import Code
from ..usercode.tables import Table, parameters, unshared
from .base import LocalPlant, PlantSetup
from .recipe import Recipe


class ClassRecipe(Recipe):
    """A subclass of `LocalPlant`, made with `Class(setup, **parameters)`."""

    keys = ("parameters", "timeout")

    def __init__(self, table: Table, code: Code) -> None:
        self._code, self._parameters = code, parameters(table)
        code.check_class(LocalPlant, self._parameters)

    def check(self, setup: PlantSetup) -> None:
        """A class shows its sizes only by running."""

    def open(self, setup: PlantSetup) -> LocalPlant:
        plant: LocalPlant = self._code.enter()(copy.deepcopy(setup), **unshared(self._parameters))
        return plant

    def fingerprint(self) -> str:
        return self._code.fingerprint()
