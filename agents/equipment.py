"""The plant and the controller that an agent was started with."""

from dataclasses import dataclass
from functools import cached_property

from .controllers.base import ControllerFactory
from .plants.base import PlantFactory
from .plants.own import identity

H2 = "the H2 controller"


@dataclass(frozen=True)
class Equipment:
    """None stands for the nominal model, or for the H2 controller.

    Both are chosen where the agent runs. Nothing that arrives over the broker has a say in them.
    """

    plant: PlantFactory | None = None
    controller: ControllerFactory | None = None

    @cached_property
    def plant_identity(self) -> tuple[str, str]:
        """The plant's name with its settings, and the digest of its code if that is known."""
        return _split(identity(self.plant))

    @cached_property
    def controller_identity(self) -> tuple[str, str]:
        """The same for the controller."""
        if self.controller is None:
            return H2, ""
        return _split(getattr(self.controller, "identity", "a controller from Python"))

    def other_plant(self, saved: tuple[str, str]) -> str | None:
        """Why the state of that plant is not ours to go on from, if it is not."""
        return _difference("plant", saved, self.plant_identity)

    def other_controller(self, saved: tuple[str, str]) -> str | None:
        """The same for a controller."""
        return _difference("controller", saved, self.controller_identity)


def _difference(what: str, saved: tuple[str, str], ours: tuple[str, str]) -> str | None:
    if saved[0] != ours[0]:
        return (
            f"has run {saved[0]} so far, and cannot give the same numbers with {ours[0]}: "
            f"start it again with the {what} that it had"
        )
    # Version 0.1.0 saved no digest of the code.
    if saved[1] and ours[1] and saved[1] != ours[1]:
        return (
            f"has run {saved[0]} so far, but its code has changed since, so it cannot give the "
            f"same numbers: start it again with the {what} that it had"
        )
    return None


def _split(identity: str) -> tuple[str, str]:
    """A checkpoint keeps the two apart, so that an agent that knows no digests can read it."""
    words, found, code = identity.rpartition(", code ")
    return (words + ")", code.removesuffix(")")) if found else (identity, "")
