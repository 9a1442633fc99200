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
    def plant_identity(self) -> str:
        """Names the plant with its settings, alike on every machine."""
        return identity(self.plant)

    @cached_property
    def controller_identity(self) -> str:
        """Names the controller likewise."""
        if self.controller is None:
            return H2
        return getattr(self.controller, "identity", "a controller from Python")

    @cached_property
    def code(self) -> tuple[str | None, str | None]:
        """Digests of the plant's code and of the controller's, where those are known."""
        plant, controller = (
            getattr(each, "code_digest", None) for each in (self.plant, self.controller)
        )
        return plant, controller

    def other_plant(self, saved: str, code: str | None) -> str | None:
        """Why the state of that plant is not ours to go on from, if it is not."""
        return _difference("plant", saved, code, self.plant_identity, self.code[0])

    def other_controller(self, saved: str, code: str | None) -> str | None:
        """The same for a controller."""
        return _difference("controller", saved, code, self.controller_identity, self.code[1])


def _difference(
    what: str, saved: str, saved_code: str | None, ours: str, our_code: str | None
) -> str | None:
    if saved != ours:
        return (
            f"has run {saved} so far, and cannot give the same numbers with {ours}: "
            f"start it again with the {what} that it had"
        )
    if saved_code and our_code and saved_code != our_code:
        return (
            f"has run {saved} so far, but its code has changed since, so it cannot give the same "
            "numbers: start it again with the code that it had"
        )
    return None
