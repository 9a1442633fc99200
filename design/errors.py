"""The two ways in which a design can fail."""


class DesignError(ValueError):
    """The input is wrong. The message names the scenario key, the cause and the cure."""


class SpecificationError(Exception):
    """The input is sound, but γ, the step or the delay cannot be met."""
