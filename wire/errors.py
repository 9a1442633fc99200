"""What can go wrong on the wire. A peer's mistake and a broker's refusal are different errors."""


class MessageError(ValueError):
    """A message, or a name meant for a topic, breaks the protocol."""


class SettingsError(ValueError):
    """The broker's URL, a credential or a certificate file cannot be used."""


class RunError(Exception):
    """A run, or one member's part in it, cannot go on."""


class BrokerError(RunError):
    """The broker cannot be reached, or refuses this client."""
