"""Every error that h2sync raises on purpose. Each class carries its command's exit code."""

from typing import Any


class H2SyncError(Exception):
    """The base of all of h2sync's errors.

    Attributes
    ----------
    exit_code : int
        What a command exits with: 1 if the run failed, 2 for bad input, and 3 if the
        specification cannot be met.
    """

    exit_code = 1


class InputError(H2SyncError, ValueError):
    """Something that the user gave cannot be used. The message names the cause and the cure."""

    exit_code = 2


class ScenarioError(InputError):
    """A scenario, or a file that it names, cannot be used. The message says where and why."""


class DesignError(InputError):
    """The input is wrong. The message names the scenario key, the cause and the cure."""


class MessageError(InputError):
    """A message, or a name meant for a topic, breaks the protocol."""


class SettingsError(InputError):
    """The broker's URL, a credential, a certificate or an agent's own settings cannot be used."""


class RecordingError(InputError):
    """A recording cannot be read, or a file cannot be written where it was asked for."""


class SpecificationError(H2SyncError):
    """The input is sound, but γ, the step or the delay cannot be met."""

    exit_code = 3


class RunError(H2SyncError):
    """A run, or one member's part in it, cannot go on.

    Attributes
    ----------
    result : Result or None
        The run's result, where only its recording has failed.
    """

    result: Any = None


class BrokerError(RunError):
    """The broker cannot be reached, or refuses this client."""


class PlantError(RunError):
    """A plant raised, blocked, or gave a value that cannot be used."""


class ControllerError(RunError):
    """A controller raised, blocked, or gave a value that cannot be used."""
