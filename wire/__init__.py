"""How members talk: what they say, and how it travels.

`messages` has the topics and the records on them, and `transport` the MQTT connection. The agent
and the coordinator are each a `machine`, which has no socket and no clock. `driver` joins one to a
transport with asyncio.
"""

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
