"""Topics, messages and the MQTT connection."""

from h2sync.common.errors import BrokerError, MessageError, RunError, SettingsError

from .messages.disturbance import Disturbance
from .messages.result import Result
from .transport.broker import Broker

__all__ = [
    "Broker",
    "BrokerError",
    "Disturbance",
    "MessageError",
    "Result",
    "RunError",
    "SettingsError",
]
