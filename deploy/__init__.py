"""Starting things: the embedded broker, local agent processes, and generated deployments.

`embedded` runs a broker on loopback, and `pool` the agents' processes. Both end when their parent
does, through `child` and `keeper`. `deployment` writes a secured stack into a `folder`, from the
`accounts`, `certificates`, `templates` and `wheel`.
"""

from .embedded import EmbeddedBroker

__all__ = ["EmbeddedBroker"]
