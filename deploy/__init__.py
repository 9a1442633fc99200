"""Starting things: the embedded broker, local agent processes, and generated deployments."""

from .embedded import EmbeddedBroker

__all__ = ["EmbeddedBroker"]
